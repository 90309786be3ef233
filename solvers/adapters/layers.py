"""What one layer of an env does.

A layer is *known* only if it is exactly one of the classes below, with nothing overridden on it. Of any other
layer we can say only what it may change: one thing, if it keeps to a Gymnasium base class that changes one
thing, and otherwise anything.
"""

import enum
import inspect
import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import wrappers as single
from gymnasium.wrappers import vector

from ehdd_gym import encodings
from ehdd_gym import wrappers as ours
from ehdd_gym.envs.nesting import SB3_VECTORS, loaded_classes
from ehdd_gym.envs.single import EHDDEnv
from ehdd_gym.wrappers.dual_ascent import VectorDualAscent

Encoder = Callable[[np.ndarray], np.ndarray]


class Part(enum.Flag):
    """The parts of a problem that a layer can change."""

    NOTHING = 0
    OBSERVATIONS = enum.auto()
    ACTIONS = enum.auto()
    REWARDS = enum.auto()
    DYNAMICS = enum.auto()  # The start too.
    ANYTHING = OBSERVATIONS | ACTIONS | REWARDS | DYNAMICS


@dataclass(frozen=True)
class Layer:
    """A layer that matters to a policy or its score. Equal layers have the same name and the same statistics."""

    name: str
    is_known: bool
    may_change: Part = Part.NOTHING  # in a way that we cannot state
    encodes: Part = Part.NOTHING  # the sides on which a policy trained behind it cannot do without it
    changes_space: bool = False
    statistics: bytes = field(default=b"", repr=False)
    encoder: Encoder | None = field(default=None, compare=False)
    action_encoding: encodings.RawActions | None = field(default=None, compare=False)

    @property
    def is_encoding(self) -> bool:
        """Whether it is one of our encodings or a normaliser, and not just a change of the array's form."""
        return self.is_known and self.name not in _STATELESS

    @property
    def may_change_problem(self) -> bool:
        return bool(self.may_change & ~Part.OBSERVATIONS)


def _classes(module: object, names: str) -> tuple[type, ...]:
    """Those that this version of the library has."""
    return tuple(getattr(module, name) for name in names.split() if hasattr(module, name))


_STATELESS = ("FlattenObservation", "DtypeObservation", "ReshapeObservation", "RescaleObservation")
_RECORDERS = "RecordEpisodeStatistics RecordVideo HumanRendering NormalizeReward"
_REWARD_FUNCTIONS = (single.TransformReward, single.ClipReward, vector.TransformReward, vector.ClipReward)
_NORMALISERS = (single.NormalizeObservation, vector.NormalizeObservation)
# Base classes that let a subclass change one thing, as long as it leaves their `step` and `reset` alone.
_CONTRACTS = {
    gym.ObservationWrapper: Part.OBSERVATIONS,
    gym.ActionWrapper: Part.ACTIONS,
    gym.RewardWrapper: Part.REWARDS,
    gym.vector.VectorObservationWrapper: Part.OBSERVATIONS,
    vector.VectorizeTransformObservation: Part.OBSERVATIONS,
    gym.vector.VectorActionWrapper: Part.ACTIONS,
    gym.vector.VectorRewardWrapper: Part.REWARDS,
}
_PLAYING_METHODS = (
    "step",
    "step_async",
    "step_wait",
    "reset",
    "action",
    "observation",
    "observations",
    "action_masks",
    "normalize_obs",
    "encode",
    "decode",
    "observe",
)
_TRUSTED_PACKAGES = ("ehdd_gym", "gymnasium", "stable_baselines3", "sb3_contrib", "pettingzoo")


def _transparent_classes() -> tuple[type, ...]:
    """Our base envs, the vector envs, and the wrappers that only watch, or shape the reward for learning."""
    return (
        EHDDEnv,
        *loaded_classes("ehdd_gym.envs.vector", "EHDDVectorEnv"),
        *loaded_classes("ehdd_gym.envs.sb3", "EHDDVecEnv"),
        *loaded_classes("ehdd_gym.envs.parallel", "EHDDParallelEnv"),
        *loaded_classes("pettingzoo.utils.conversions", "parallel_to_aec_wrapper", "aec_to_parallel_wrapper"),
        *loaded_classes("pettingzoo.utils.wrappers", "OrderEnforcingWrapper"),
        ours.CentredReward,
        ours.DualAscent,
        VectorDualAscent,
        *loaded_classes("ehdd_gym.wrappers.sb3", "VecDualAscent"),
        gym.vector.SyncVectorEnv,
        gym.vector.AsyncVectorEnv,
        *_classes(single, f"OrderEnforcing PassiveEnvChecker TimeLimit Autoreset RenderCollection {_RECORDERS}"),
        *_classes(vector, f"DictInfoToList {_RECORDERS}"),
        *loaded_classes(SB3_VECTORS, "DummyVecEnv", "SubprocVecEnv", "VecMonitor", "VecCheckNan", "VecVideoRecorder"),
        *loaded_classes("stable_baselines3.common.monitor", "Monitor"),
    )


def _observation_only_classes() -> tuple[type, ...]:
    """Stock wrappers with a `step` of their own that change only what a policy is shown."""
    return (
        *_classes(single, "FrameStackObservation TimeAwareObservation DelayObservation"),
        *loaded_classes(SB3_VECTORS, "VecFrameStack", "VecExtractDictObs", "VecTransposeImage"),
        *loaded_classes("sb3_contrib.common.wrappers", "ActionMasker"),
    )


def _is_trusted(function: object) -> bool:
    # Unlike `__module__`, a function's globals are not copied by `functools.wraps`.
    return getattr(function, "__globals__", {}).get("__name__", "").partition(".")[0] in _TRUSTED_PACKAGES


def is_stock_method(owner: object, name: str) -> bool:
    """Whether the method is absent or a library's own, and not replaced on the object or on its class."""
    if callable(vars(owner).get(name)):
        return False
    method = getattr(type(owner), name, None)
    return method is None or _is_trusted(method)


def _is_untouched(owner: object) -> bool:
    shadowed = [name for name in vars(owner) if inspect.isfunction(getattr(type(owner), name, None))]
    return all(is_stock_method(owner, name) for name in (*_PLAYING_METHODS, *shadowed))


def space_of(env: Any, side: Part) -> Any:
    """One copy's observation space or action space."""
    name = "observation_space" if side is Part.OBSERVATIONS else "action_space"
    return getattr(env, f"single_{name}" if isinstance(env, gym.vector.VectorEnv) else name)


def _normalised(observations: np.ndarray, mean: np.ndarray, deviation: np.ndarray, limit: float) -> np.ndarray:
    return np.clip((observations - mean) / deviation, -limit, limit).astype(np.float32)


def _normaliser_layer(wrapper: Any, limit: float) -> Layer:
    """With the running statistics as they stand now."""
    mean, deviation = wrapper.obs_rms.mean.copy(), np.sqrt(wrapper.obs_rms.var + wrapper.epsilon)
    return Layer(
        type(wrapper).__name__,
        is_known=True,
        encodes=Part.OBSERVATIONS,
        statistics=pickle.dumps((mean.tolist(), deviation.tolist(), limit)),
        encoder=partial(_normalised, mean=mean, deviation=deviation, limit=limit),
    )


def _one_hot(states: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    flat = np.zeros((len(states), sizes.sum()), states.dtype)
    np.put_along_axis(flat, states.astype(np.int64) + (np.cumsum(sizes) - sizes), 1, axis=1)
    return flat


def _stateless_layer(wrapper: Any, inner: gym.Space) -> list[Layer] | None:
    """One of Gymnasium's `_STATELESS` wrappers, with an encoder that takes a whole batch."""
    name, space = type(wrapper).__name__, space_of(wrapper, Part.OBSERVATIONS)
    function = vars(wrapper).get("wrapper", wrapper).func  # A vector wrapper holds a single one.
    if not (_is_trusted(function) and isinstance(inner, gym.spaces.Box | gym.spaces.MultiDiscrete)):
        return None
    sizes = inner.nvec if name == "FlattenObservation" and isinstance(inner, gym.spaces.MultiDiscrete) else None

    def encode(observations: np.ndarray) -> np.ndarray:
        if sizes is not None:
            observations = _one_hot(observations, sizes)
        elif name == "RescaleObservation":
            observations = function(observations)
        return observations.reshape(len(observations), *space.shape).astype(space.dtype)

    settings = repr(space).encode()
    return [Layer(name, True, Part.NOTHING, Part.OBSERVATIONS, space != inner, settings, encode)]


def _encoding_layers(*candidates: Any) -> list[Layer] | None:
    """Named as the wrappers are, so that a native env's encodings equal theirs. None if one is not ours."""
    layers = []
    for encoding in candidates:
        kind = type(encoding)
        if not _is_untouched(encoding):
            return None
        if kind is encodings.BoxObservations:
            layers.append(Layer("ScaledObservations", True, encodes=Part.OBSERVATIONS, encoder=encoding.encode))
        elif kind in (encodings.JointActions, encodings.BoxActions):
            name = "DiscreteActions" if kind is encodings.JointActions else "BoxActions"
            layers.append(Layer(name, True, encodes=Part.ACTIONS, action_encoding=encoding))
        elif kind not in (encodings.RawActions, encodings.RawObservations):
            return None
    return layers


def _known_layers(env: Any, inner_spaces: dict[Part, Any]) -> list[Layer] | None:
    kind = type(env)
    if not _is_untouched(env):
        return None
    if kind in loaded_classes("ehdd_gym.envs.sb3", "EHDDVecEnv"):
        return _encoding_layers(env.action_encoding, env.observation_encoding)
    if kind in (ours.DiscreteActions, ours.BoxActions, ours.ScaledObservations):
        return _encoding_layers(env.encoding)
    if kind in _classes(single, " ".join(_STATELESS)) + _classes(vector, " ".join(_STATELESS)):
        return _stateless_layer(env, inner_spaces[Part.OBSERVATIONS])
    if kind in _NORMALISERS:
        return [_normaliser_layer(env, np.inf)]
    if kind in loaded_classes(SB3_VECTORS, "VecNormalize"):
        if not env.norm_obs:
            return []
        # Over a Dict space it sits on an unknown layer, and has statistics for each key.
        by_key = Layer("VecNormalize", False, Part.OBSERVATIONS, Part.OBSERVATIONS)
        return [by_key if isinstance(env.obs_rms, dict) else _normaliser_layer(env, env.clip_obs)]
    if kind in _REWARD_FUNCTIONS:
        return [Layer(kind.__name__, True, may_change=Part.REWARDS)]
    return [] if kind in _transparent_classes() else None


def _may_change(env: Any) -> Part:
    if type(env) in _observation_only_classes() and _is_untouched(env):
        return Part.OBSERVATIONS
    for base, part in _CONTRACTS.items():
        inherited = (getattr(type(env), name, None) is getattr(base, name) for name in ("step", "reset"))
        if isinstance(env, base) and all(inherited) and not {"step", "reset"} & set(vars(env)):
            return part
    return Part.ANYTHING


def _unknown_layer(env: Any, inner_spaces: dict[Part, Any]) -> Layer:
    may_change, new_spaces = _may_change(env), Part.NOTHING
    for side, inner_space in inner_spaces.items():
        space = space_of(env, side)
        # PettingZoo has a method in place of each space.
        if isinstance(space, gym.Space) and space != inner_space:
            new_spaces |= side
    encodes = new_spaces | (Part.OBSERVATIONS if may_change is Part.OBSERVATIONS else Part.NOTHING)
    kind = type(env)
    # The class's name alone would mislead where it is a library's own.
    is_modified = kind.__module__.partition(".")[0] in _TRUSTED_PACKAGES and not _is_untouched(env)
    name = f"a modified {kind.__name__}" if is_modified else kind.__name__
    return Layer(name, False, may_change, encodes, changes_space=bool(new_spaces))


def describe(env: Any, inner_spaces: dict[Part, Any]) -> list[Layer]:
    """What this one layer adds to those inside it, which have `inner_spaces`. Most add nothing."""
    known = _known_layers(env, inner_spaces)
    return [_unknown_layer(env, inner_spaces)] if known is None else known
