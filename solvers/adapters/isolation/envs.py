"""What scoring changes about an env: it hides the state that a policy must not read, and pauses what would record."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import gymnasium as gym

from ehdd_gym.dynamics import Networks
from ehdd_gym.envs import nesting
from ehdd_gym.envs.nesting import SB3_VECTORS, loaded_classes
from ehdd_gym.errors import InputError
from solvers.adapters.isolation.restart import StartAgain

# The attributes of a known layer that stay as they are while it is played. All the others count as its state.
_FIXED_ATTRIBUTE = re.compile(
    r"""
    .*(spaces?|encoding|metadata) | _(cached_)?spec.* | _saved_kwargs | _max_episode_steps | render_mode  # its settings
    | v?env | envs | aec_env | _networks | model | scenario | num_envs | possible_agents  # what it wraps
    | func | obs_rms | epsilon | (clip|norm)_obs.*  # how it encodes an observation
    | class_attributes  # Stable-Baselines3's list of its class's members
    """,
    re.VERBOSE,
)


class OtherEnvWasRead(InputError):
    """A policy asked for the state of an env other than the one that it is scored on."""


class IdleNetworks(Networks):
    """The simulator of another env that the policy holds. Its state means nothing unless the policy itself runs it."""

    def __getattribute__(self, name: str) -> Any:
        if name in ("start_states", "step", "__reduce_ex__"):
            self.__class__ = Networks  # type: ignore[assignment]
        elif name == "states":
            raise OtherEnvWasRead(
                "policy: reads the state of an env that is not the one being scored, and so acts on wherever that "
                "env was left. Pass the env that it reads."
            )
        return object.__getattribute__(self, name)


def state_attributes(layer: Any) -> list[str]:
    """Return the names of the layer's attributes that may change as it is played."""
    return [name for name in [*vars(layer), "_np_random"] if not _FIXED_ATTRIBUTE.fullmatch(name)]


def _have_env_played(*arguments: object) -> NoReturn:
    raise StartAgain("the policy reads the env")


def class_without_state(layer: Any, base: type) -> type:
    """Return a subclass of `base` in which any use of the layer's state has the score begun again, by playing."""
    members = dict.fromkeys(state_attributes(layer), property(_have_env_played, _have_env_played))
    return type(type(layer).__name__, (base,), {**members, "__del__": lambda self: None})


def paused_settings(layer: Any) -> dict[str, Any]:
    """Return the attributes that stop a normaliser from learning, and a monitor or a recorder from writing."""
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


@contextmanager
def guarding(held: list[Any], env: Any) -> Iterator[None]:
    """Meanwhile, the envs among the `held` objects notice a use of their state, as their copies would.

    This is for a policy that is not copied. `env` is the one that it is scored on, or None.
    """
    scored = set() if env is None else set(map(id, nesting.parts_of(env)))
    classes = [(item, type(item)) for item in held if id(item) in scored or type(item) is Networks]
    try:
        for item, kind in classes:
            item.__class__ = class_without_state(item, kind) if id(item) in scored else IdleNetworks
        yield
    finally:
        for item, kind in classes:
            item.__class__ = kind


@contextmanager
def pausing(env: Any) -> Iterator[None]:
    """Meanwhile, the layers of an env that is not copied have their `paused_settings`."""
    settings = [(vars(layer), paused_settings(layer)) for layer in nesting.parts_of(env) if layer is not None]
    before = [(attributes, {name: attributes.get(name) for name in paused}) for attributes, paused in settings]
    try:
        for attributes, paused in settings:
            attributes.update(paused)
        yield
    finally:
        for attributes, values in before:
            attributes.update(values)
