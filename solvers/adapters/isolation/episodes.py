"""Copies a policy and its env for scoring: the env once, and the policy anew for each episode."""

import copy
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, NoReturn

import gymnasium as gym

from ehdd_gym.dynamics import Networks, stream_keys
from ehdd_gym.envs import nesting
from ehdd_gym.envs.nesting import SB3_VECTORS, loaded_classes
from ehdd_gym.errors import InputError
from solvers.adapters.actors import Actor, RowByRowActor
from solvers.adapters.isolation.copying import Copier, CopySettings

# The attributes of a known layer that stay as they are while it is played.
_FIXED_ATTRIBUTE = re.compile(
    r".*(spaces?|encoding|metadata)|_(cached_)?spec.*|_saved_kwargs|_max_episode_steps|class_attributes|render_mode"
    r"|v?env|envs|aec_env|_networks|model|scenario|num_envs|possible_agents|func|obs_rms|epsilon|(clip|norm)_obs.*"
)


class StartAgain(BaseException):
    """The score must be begun again in another way. A policy's `except Exception` lets this by."""

    def __init__(self, reason_to_play: str = "") -> None:
        self.reason_to_play = reason_to_play  # Empty unless the env must now be played.


class OtherEnvWasRead(InputError):
    """A policy asked for the state of an env other than the one that it is scored on."""


def start_again_after(error: Exception, settings: CopySettings) -> None:
    """If the error is a refused write to a shared array, have the score begun again, with copies of those."""
    if settings.shares_large and not isinstance(error, InputError) and re.search("read-?only", str(error)):
        settings.shares_large = False
        raise StartAgain


def _interrupt(*arguments: object) -> NoReturn:
    raise StartAgain("the policy reads the env")


def _moving_attributes(layer: Any) -> list[str]:
    return [name for name in [*vars(layer), "_np_random"] if not _FIXED_ATTRIBUTE.fullmatch(name)]


def _class_without_state(layer: Any, base: type) -> type:
    """A subclass in which any use of the layer's state interrupts the policy."""
    members = dict.fromkeys(_moving_attributes(layer), property(_interrupt, _interrupt))
    return type(type(layer).__name__, (base,), {**members, "__del__": lambda self: None})


class _IdleNetworks(Networks):
    """The simulator of another env that the policy holds. The policy may run it, but nobody else does."""

    def __getattribute__(self, name: str) -> Any:
        if name in ("start_states", "step", "__reduce_ex__"):
            self.__class__ = Networks  # type: ignore[assignment]
        elif name == "states":
            raise OtherEnvWasRead(
                "policy: reads the state of an env that is not the one being scored, and so acts on wherever that "
                "env was left. Pass the env that it reads."
            )
        return object.__getattribute__(self, name)


@contextmanager
def guarding(held: list[Any], env: Any) -> Iterator[None]:
    """For a policy that is not copied: meanwhile, the envs that it holds notice a use of their state, as copies do."""
    scored = set() if env is None else set(map(id, nesting.parts_of(env)))
    classes = [(item, type(item)) for item in held if id(item) in scored or type(item) is Networks]
    try:
        for item, kind in classes:
            item.__class__ = _class_without_state(item, kind) if id(item) in scored else _IdleNetworks
        yield
    finally:
        for item, kind in classes:
            item.__class__ = kind


@contextmanager
def pausing(env: Any) -> Iterator[None]:
    """For an env that is not copied: meanwhile, its normalisers do not learn and its monitors do not write."""
    settings = [(vars(layer), _paused(layer)) for layer in nesting.parts_of(env) if layer is not None]
    before = [(attributes, {name: attributes.get(name) for name in paused}) for attributes, paused in settings]
    try:
        for attributes, paused in settings:
            attributes.update(paused)
        yield
    finally:
        for attributes, values in before:
            attributes.update(values)


def _paused(layer: Any) -> dict[str, Any]:
    """The settings that stop a normaliser from learning, and a monitor from writing."""
    monitors = loaded_classes("stable_baselines3.common.monitor", "Monitor") + loaded_classes(SB3_VECTORS, "VecMonitor")
    no_video = {"recording": False, "recorded_frames": []}
    if isinstance(layer, gym.wrappers.NormalizeObservation | gym.wrappers.vector.NormalizeObservation):
        return {"_update_running_mean": False}
    if isinstance(layer, loaded_classes(SB3_VECTORS, "VecNormalize")):
        return {"training": False}
    if isinstance(layer, monitors):
        return {"results_writer": None, "allow_early_resets": True}
    if isinstance(layer, (gym.wrappers.RecordVideo, *loaded_classes("gymnasium.wrappers.vector", "RecordVideo"))):
        return {"episode_trigger": None, "step_trigger": None, **no_video}
    if isinstance(layer, loaded_classes(SB3_VECTORS, "VecVideoRecorder")):
        return {"record_video_trigger": lambda step: False, **no_video}
    return {}


def _class_listing(layer: Any) -> dict[str, Any]:
    """A wrapper of Stable-Baselines3 keeps a list of its class's members, which needs no copy."""
    return {name: value for name, value in vars(layer).items() if name == "class_attributes"}


def _copy_in_worker(env: gym.Env) -> gym.Env:
    """Its classes travel as copies, since unpickling the originals would write into the parent's."""
    return Isolation(Actor(), env, True, CopySettings(shares_large=False, copies_all_classes=True)).env


class Isolation(Copier):
    """Copies an actor and the env that it is scored on together, which keeps any link between them.

    Unless it `plays`, that env is copied without its state, and a policy that asks for the state raises `StartAgain`.
    """

    def __init__(self, actor: Actor, env: Any, plays: bool, settings: CopySettings) -> None:
        super().__init__(settings)
        self.plays, self.freezes_normalisers = plays, True
        self._actor, self._env, self._is_in_episode = actor, env, False
        self._without_state = set() if plays or env is None else set(map(id, nesting.parts_of(env)))

    @property
    def env(self) -> Any:
        """Its copy, which runs on from one episode to the next as the user's would."""
        return self.copy(self._env)

    @contextmanager
    def episode(self, renews_jax_keys: bool = True, place: int | None = None) -> Iterator[Any]:
        """A new copy of the actor, or of its caller at this place, with its memory as passed and with fresh draws."""
        self.renews_jax_keys, self._is_in_episode = renews_jax_keys, True
        may_remember = [caller.agent for caller in self._actor.callers if not caller.is_stock]
        env_holds_agent = any(id(agent) in self._copies for agent in may_remember)
        if not may_remember:
            self.copy(self._actor)  # One copy then serves every episode.
        # Watching for PyTorch's draws doubles the time of a small network's call.
        may_draw = not all(caller.is_stock and caller.deterministic for caller in self._actor.callers)
        try:
            with self.discarding(), self.generators.in_torch if may_draw else nullcontext():
                yield self.copy(self._actor if place is None else self._actor.callers[place])
        finally:
            self._is_in_episode = False
            if env_holds_agent:
                self._copies.clear()

    @contextmanager
    def episode_for_each_row(self, count: int) -> Iterator[Actor]:
        """For an agent that takes one observation, and so has the memory of one network."""
        with self.episode():
            twins = [copy.copy(self) for _ in range(count)]
            for twin in twins:
                twin._copies = {}
            yield RowByRowActor([twin.copy(self._actor) for twin in twins])

    def _instance(self, item: Any) -> Any:
        if id(item) in self._without_state:
            left_out = dict.fromkeys(_moving_attributes(item)) | _class_listing(item)
            return self._by_attributes(item, _class_without_state(item, self.copy(type(item))), left_out)
        if isinstance(item, Networks):
            return self._simulator(item)
        if nesting.has_workers(item):
            return item if item.closed else self._out_of_workers(item)
        if not (nesting.is_env(item) or isinstance(item, gym.Space)):
            return super()._instance(item)
        settings = _paused(item) | _class_listing(item)
        if not self.freezes_normalisers:
            settings.pop("_update_running_mean", None)
        if isinstance(item, gym.Env | gym.Space) and vars(item).get("_np_random") is None:
            # It would make its generator at the first draw, from the system's entropy.
            settings["_np_random"] = self.generators.for_numpy()
        return self._by_attributes(item, self.copy(type(item)), settings)

    def _simulator(self, networks: Networks) -> Networks:
        own = copy.deepcopy(networks, {id(networks.model): networks.model})
        own.streams[:] = stream_keys(self.generators.seeds, len(own.streams))
        own.__class__ = _IdleNetworks if self._is_in_episode else Networks
        return own

    def _out_of_workers(self, core: Any) -> Any:
        """The same vector env, with its copies in this process."""
        nesting.check_workers(core)
        makers = [partial(self.copy, own) for own in nesting.visit_copies(core, _copy_in_worker)]
        if type(core) is gym.vector.AsyncVectorEnv:
            modes = {name: getattr(core, name) for name in ("observation_mode", "autoreset_mode")}
            return gym.vector.SyncVectorEnv(makers, **modes)
        if type(core) in loaded_classes(SB3_VECTORS, "SubprocVecEnv"):
            return loaded_classes(SB3_VECTORS, "DummyVecEnv")[0](makers)
        raise copy.Error("A subclass has no twin that runs in one process.")
