"""Finds the scenario behind whatever a user calls an env, and what its wrappers do to a policy's view."""

import os
import reprlib
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from ehdd_gym import wrappers
from ehdd_gym.dynamics import Networks
from ehdd_gym.errors import InputError
from ehdd_gym.registry import make_scenario
from ehdd_gym.scenario import Scenario
from ehdd_gym.wrappers.encodings import RawActions, RawObservations

# Wrappers that change neither what a policy sees nor what its actions mean, by package and exact class.
_TRANSPARENT = {
    "gymnasium": {
        "OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "Autoreset", "RecordEpisodeStatistics", "RecordVideo",
        "RenderCollection", "HumanRendering", "NormalizeReward", "DictInfoToList",
    },
    "stable_baselines3": {"Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder"},
    "ehdd_gym": {"DualAscent"},
}  # fmt: skip


@dataclass
class Target:
    """`unknown` names the wrappers that can only be simulated through, on `env`."""

    scenario: Scenario
    env: Any = None
    networks: Networks | None = None
    encoders: list[Callable[[np.ndarray], np.ndarray]] = field(default_factory=list)
    action_encoding: RawActions | None = None
    unknown: list[str] = field(default_factory=list)

    @property
    def is_raw(self) -> bool:
        return not (self.encoders or self.action_encoding or self.unknown)

    @property
    def is_geometric(self) -> bool:
        return self.networks is not None and self.networks.lifetime == "geometric"

    @property
    def replay_options(self) -> dict[str, Any]:
        replay = self.networks and self.networks.replay
        return {"replay": replay.trace, "shared_sun": replay.shared_sun} if replay else {}


def scenario_of(env: Any) -> Scenario:
    return inspect(env).scenario


def differing_fields(first: Scenario, second: Scenario) -> str:
    """Empty for equal scenarios."""
    changes = ((name, value, getattr(second, name)) for name, value in first)
    return "; ".join(f"{name} is {reprlib.repr(a)}, not {reprlib.repr(b)}" for name, a, b in changes if a != b)


def is_sb3_vec_env(env: Any) -> bool:
    module = sys.modules.get("stable_baselines3.common.vec_env")
    return module is not None and isinstance(env, module.VecEnv)


def inspect(env: Any) -> Target:
    if isinstance(env, Target):
        return env
    if isinstance(env, Scenario | Mapping | str | os.PathLike):
        return Target(make_scenario(env))
    layers, base = [], env
    while (inner := _inner(base)) is not None:
        layers.append(base)
        base = inner
    target = _inspect_copies(base) or _inspect_base(base)
    target.env = env
    for layer in reversed(layers):
        _add_wrapper(target, layer)
    return target


def _inner(env: Any) -> Any:
    if is_sb3_vec_env(env):
        return vars(env).get("venv")
    if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        return env.env
    # PettingZoo's wrappers.
    return getattr(env, "__dict__", {}).get("env") if hasattr(env, "possible_agents") else None


def _inspect_copies(env: Any) -> Target | None:
    """For the libraries' own vector envs, which hold whole envs."""
    if isinstance(env, gym.vector.AsyncVectorEnv) or (is_sb3_vec_env(env) and hasattr(env, "remotes")):
        # A bound method comes back from a worker with a copy of the env it belongs to.
        methods = env.get_attr("step") if is_sb3_vec_env(env) else None
        copies = [method.__self__ for method in methods] if methods else [make() for make in env.env_fns]
    elif isinstance(env, gym.vector.SyncVectorEnv) or (is_sb3_vec_env(env) and hasattr(env, "envs")):
        copies = env.envs
    else:
        return None
    first, *others = (inspect(copy) for copy in copies)
    for other in others:
        if changes := differing_fields(first.scenario, other.scenario):
            raise InputError(f"env: its copies have different scenarios ({changes}). Pass one of them.")
    if isinstance(env, gym.vector.AsyncVectorEnv) and any(_has_statistics(copy) for copy in copies):
        first.unknown.append("NormalizeObservation")
    return first


def _has_statistics(env: Any) -> bool:
    """Running statistics live in the worker, so a fresh copy does not have them."""
    return isinstance(env, gym.Wrapper) and env.has_wrapper_attr("obs_rms")


def _inspect_base(env: Any) -> Target:
    networks = getattr(env, "_networks", None)
    if not isinstance(networks, Networks):
        raise InputError(
            f"env: give an EHDD env, a Scenario, a registered id or a TOML path, not {type(env).__name__}."
        )
    target = Target(networks.model.scenario, networks=networks)
    if is_sb3_vec_env(env):
        if type(env._action_encoding) is not RawActions:
            target.action_encoding = env._action_encoding
        if type(env._observation_encoding) is not RawObservations:
            target.encoders.append(env._observation_encoding.encode)
    return target


def _add_wrapper(target: Target, wrapper: Any) -> None:
    kind = type(wrapper)
    package, name = kind.__module__.partition(".")[0], kind.__name__
    if name in _TRANSPARENT.get(package, ()) or _changes_only_rewards(wrapper):
        return
    if kind in (wrappers.DiscreteActions, wrappers.BoxActions):
        target.action_encoding = wrapper.encoding
    elif kind is wrappers.ScaledObservations:
        target.encoders.append(wrapper.encoding.encode)
    elif (package, name) == ("stable_baselines3", "VecNormalize"):
        if wrapper.norm_obs:
            target.encoders.append(wrapper.normalize_obs)
    elif (package, name) == ("gymnasium", "NormalizeObservation"):
        mean, deviation = wrapper.obs_rms.mean.copy(), np.sqrt(wrapper.obs_rms.var + wrapper.epsilon)
        target.encoders.append(lambda observations: ((observations - mean) / deviation).astype(np.float32))
    else:
        target.unknown.append(name)


def _changes_only_rewards(wrapper: Any) -> bool:
    for base in (gym.RewardWrapper, gym.vector.VectorRewardWrapper):
        if isinstance(wrapper, base):
            return type(wrapper).step is base.step and type(wrapper).reset is base.reset
    return False
