"""What one layer of an env does.

A layer is *known* only if it is a library's own class of one of the names below, with nothing overridden on it. A *map*
is an `ObservationWrapper` or `ActionWrapper` with no `step` or `reset` of its own, which we call as a part of the
policy. Any other layer has to be played, and we can say only what it may change.
"""

import enum
import inspect
import pickle
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from ehdd_gym import encodings
from solvers.adapters.arrays import row_by_row


class Part(enum.Flag):
    """The parts of a problem that a layer can change."""

    NOTHING = 0
    OBSERVATIONS = enum.auto()
    ACTIONS = enum.auto()
    REWARDS = enum.auto()
    DYNAMICS = enum.auto()  # The start too.
    ANYTHING = OBSERVATIONS | ACTIONS | REWARDS | DYNAMICS


_LIBRARIES = ("ehdd_gym", "gymnasium", "stable_baselines3", "sb3_contrib", "pettingzoo")
# Our base envs, the vector envs, and the wrappers that only watch, or shape the reward for learning.
_TRANSPARENT = {
    *("EHDDEnv", "EHDDVectorEnv", "EHDDParallelEnv", "SyncVectorEnv", "AsyncVectorEnv", "DummyVecEnv", "SubprocVecEnv"),
    *("parallel_to_aec_wrapper", "aec_to_parallel_wrapper", "OrderEnforcingWrapper"),
    *("OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "Autoreset", "DictInfoToList", "VecCheckNan"),
    *("RecordEpisodeStatistics", "Monitor", "VecMonitor"),
    *("RenderCollection", "RecordVideo", "HumanRendering", "VecVideoRecorder"),
    *("CentredReward", "NormalizeReward", "DualAscent", "VectorDualAscent", "VecDualAscent"),
}
_OUR_ENCODINGS: dict[type, str] = {encodings.JointActions: "DiscreteActions", encodings.BoxActions: "BoxActions"}
_OUR_ENCODINGS |= {encodings.BoxObservations: "ScaledObservations", encodings.OneHotStates: "OneHotObservations"}
# These would do as maps. But we can encode a whole batch at once, which is far quicker, and can decode it.
_STATELESS = {"FlattenObservation", "DtypeObservation", "ReshapeObservation", "RescaleObservation"}
# These have a `step` of their own, but change only what a policy is shown.
_SHOWING = {"FrameStackObservation", "TimeAwareObservation", "DelayObservation", "ActionMasker"}
_SHOWING |= {"VecFrameStack", "VecExtractDictObs", "VecTransposeImage", "VecNormalize"}
# Base classes that let a subclass change one thing, as long as it leaves their `step` and `reset` alone.
_CONTRACTS = {
    gym.ObservationWrapper: Part.OBSERVATIONS,
    gym.ActionWrapper: Part.ACTIONS,
    gym.RewardWrapper: Part.REWARDS,
    gym.vector.VectorObservationWrapper: Part.OBSERVATIONS,
    gym.wrappers.vector.VectorizeTransformObservation: Part.OBSERVATIONS,
    gym.vector.VectorActionWrapper: Part.ACTIONS,
    gym.vector.VectorRewardWrapper: Part.REWARDS,
}
_PLAYING_METHODS = ("step", "step_async", "step_wait", "reset", "action", "action_masks", "encode", "decode")
_PLAYING_METHODS += ("observation", "observations", "observe", "normalize_obs")  # type: ignore[assignment]


@dataclass(frozen=True)
class Layer:
    """A layer that matters to a policy or its score. Equal layers have the same name and the same statistics."""

    name: str
    encodes: Part = Part.NOTHING  # the sides on which a policy trained behind it cannot do without it
    may_change: Part = Part.NOTHING  # in a way that we cannot state
    new_spaces: Part = Part.NOTHING
    statistics: bytes = field(default=b"", repr=False)
    is_known: bool = True
    is_map: bool = False
    has_seen_no_data: bool = False  # of a normaliser
    wrapper: Any = field(default=None, compare=False)  # of a map, unless that lives in another process
    encoder: Callable[[Any], Any] | None = field(default=None, compare=False)  # of a batch of observations
    decoder: Callable[[Any], Any] | None = field(default=None, compare=False)  # of a batch of actions
    action_encoding: encodings.RawActions | None = field(default=None, compare=False)

    @property
    def is_encoding(self) -> bool:
        """Whether it is one of our encodings or a normaliser, and not just a change of the array's form."""
        return self.is_known and self.name not in _STATELESS


def names_of(layers: Iterable[Layer]) -> str:
    return ", ".join(dict.fromkeys(layer.name for layer in layers))


def _is_stock_function(function: object) -> bool:
    # Unlike `__module__`, a function's globals are not copied by `functools.wraps`.
    return getattr(function, "__globals__", {}).get("__name__", "").partition(".")[0] in _LIBRARIES


def is_stock_class(kind: type) -> bool:
    is_at_home = getattr(sys.modules.get(kind.__module__), kind.__name__, None) is kind
    return is_at_home and kind.__module__.partition(".")[0] in _LIBRARIES


def is_stock_method(owner: object, name: str) -> bool:
    """Whether the method is absent or a library's own, and not replaced on the object or on its class."""
    method = getattr(type(owner), name, None)
    return not callable(vars(owner).get(name)) and (method is None or _is_stock_function(method))


def _is_untouched(owner: object) -> bool:
    shadowed = [name for name in vars(owner) if inspect.isfunction(getattr(type(owner), name, None))]
    return is_stock_class(type(owner)) and all(is_stock_method(owner, name) for name in (*_PLAYING_METHODS, *shadowed))


def space_of(env: Any, side: Part) -> Any:
    """One copy's observation space or action space."""
    name = "observation_space" if side is Part.OBSERVATIONS else "action_space"
    return getattr(env, f"single_{name}" if isinstance(env, gym.vector.VectorEnv) else name)


def _has_seen_no_data(wrapper: Any) -> bool:
    statistics = vars(wrapper).get("obs_rms", {})
    by_key = statistics.values() if isinstance(statistics, dict) else [statistics]
    return any(own.count < 1 and not own.mean.any() and (own.var == 1).all() for own in by_key)


def _normaliser_layer(wrapper: Any) -> Layer:
    """With the running statistics as they stand now."""
    mean, deviation = wrapper.obs_rms.mean.copy(), np.sqrt(wrapper.obs_rms.var + wrapper.epsilon)
    limit = vars(wrapper).get("clip_obs", np.inf)

    def encode(observations: np.ndarray) -> np.ndarray:
        return np.clip((observations - mean) / deviation, -limit, limit).astype(np.float32)

    layer = Layer(type(wrapper).__name__, Part.OBSERVATIONS, has_seen_no_data=_has_seen_no_data(wrapper))
    return replace(layer, statistics=pickle.dumps((mean.tolist(), deviation.tolist(), limit)), encoder=encode)


def _stateless_layer(wrapper: Any, inner: gym.Space) -> list[Layer] | None:
    name, space = type(wrapper).__name__, space_of(wrapper, Part.OBSERVATIONS)
    function = vars(wrapper).get("wrapper", wrapper).func  # A vector wrapper holds a single one.
    if not (_is_stock_function(function) and isinstance(inner, gym.spaces.Box | gym.spaces.MultiDiscrete)):
        return None

    def encode(observations: np.ndarray) -> np.ndarray:
        if name == "FlattenObservation" and isinstance(inner, gym.spaces.MultiDiscrete):
            numbers = (observations - inner.start).reshape(len(observations), -1)
            return encodings.one_hot(numbers, inner.nvec.ravel(), space.dtype)
        observations = function(observations) if name == "RescaleObservation" else observations
        return observations.reshape(len(observations), *space.shape).astype(space.dtype)

    new_spaces = Part.NOTHING if space == inner else Part.OBSERVATIONS
    return [Layer(name, Part.OBSERVATIONS, new_spaces=new_spaces, statistics=repr(space).encode(), encoder=encode)]


def _encoding_layers(*candidates: Any) -> list[Layer] | None:
    """Named as the wrappers are, so that a native env's encodings equal theirs. None if one is not ours."""
    layers = []
    for own in candidates:
        if (name := _OUR_ENCODINGS.get(type(own))) and isinstance(own, encodings.RawObservations):
            layers.append(Layer(name, Part.OBSERVATIONS, encoder=own.encode))
        elif name:
            layers.append(Layer(name, Part.ACTIONS, decoder=own.decode, action_encoding=own))
    return layers if all(map(_is_untouched, candidates)) else None


def _known_layers(env: Any, inner_space: gym.Space) -> list[Layer] | None:
    name = type(env).__name__
    if name == "EHDDVecEnv":
        return _encoding_layers(env.action_encoding, env.observation_encoding)
    if name in _OUR_ENCODINGS.values():
        return _encoding_layers(env.encoding)
    if name in _STATELESS:
        return _stateless_layer(env, inner_space)
    if name == "VecNormalize" and not env.norm_obs:
        return [Layer(name)]
    if name in ("NormalizeObservation", "VecNormalize") and not isinstance(env.obs_rms, dict):
        return [_normaliser_layer(env)]
    if name in ("TransformReward", "ClipReward"):
        return [Layer(name, may_change=Part.REWARDS)]
    return [] if name in _TRANSPARENT else None


def _keeps_to(env: Any, base: type) -> bool:
    """Whether it is of this class, and has no `step` or `reset` of its own."""
    methods = (getattr(getattr(env, name), "__func__", None) is getattr(base, name) for name in ("step", "reset"))
    return isinstance(env, base) and all(methods)


def describe(env: Any, inner_spaces: dict[Part, Any]) -> list[Layer]:
    """What this one layer adds to those inside it, which have `inner_spaces`. Most add nothing."""
    name, is_untouched = type(env).__name__, _is_untouched(env)
    if is_untouched and (known := _known_layers(env, inner_spaces[Part.OBSERVATIONS])) is not None:
        return known
    may_change = next((part for base, part in _CONTRACTS.items() if _keeps_to(env, base)), Part.ANYTHING)
    may_change, new_spaces = Part.OBSERVATIONS if is_untouched and name in _SHOWING else may_change, Part.NOTHING
    for side, inner_space in inner_spaces.items():
        # PettingZoo has a method in place of each space.
        if isinstance(space := space_of(env, side), gym.Space) and space != inner_space:
            new_spaces |= side
    # The class's name alone would mislead where it is a library's own.
    name = f"a modified {name}" if is_stock_class(type(env)) and not is_untouched else name
    encodes = new_spaces | (may_change if may_change in inner_spaces else Part.NOTHING)
    layer = Layer(name, encodes, may_change, new_spaces, is_known=False)
    if _keeps_to(env, gym.ObservationWrapper):
        return [replace(layer, is_map=True, wrapper=env, encoder=partial(row_by_row, env.observation))]
    if _keeps_to(env, gym.ActionWrapper):
        return [replace(layer, is_map=True, wrapper=env, decoder=partial(row_by_row, env.action))]
    return [replace(layer, has_seen_no_data=is_untouched and _has_seen_no_data(env))]
