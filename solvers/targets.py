"""Finds the scenario behind whatever a user calls an env, and what its wrappers do to a policy's view."""

import itertools
import os
import re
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
from ehdd_gym.wrappers.encodings import BoxActions, BoxObservations, JointActions, RawActions, RawObservations

# Wrappers that change neither what a policy sees nor what its actions mean, by package and exact class.
_TRANSPARENT = {
    "gymnasium": {
        "OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "Autoreset", "RecordEpisodeStatistics", "RecordVideo",
        "RenderCollection", "HumanRendering", "NormalizeReward", "DictInfoToList",
    },
    "stable_baselines3": {"Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder"},
    "ehdd_gym": {"DualAscent"},
}  # fmt: skip
_REWARD_WRAPPERS = {"CentredReward", "TransformReward", "ClipReward"}
_ACTION_ENCODINGS = {"ehdd_gym.DiscreteActions": JointActions, "ehdd_gym.BoxActions": BoxActions}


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
    is_sb3 = is_sb3_vec_env(env)
    if isinstance(env, gym.vector.AsyncVectorEnv) or (is_sb3 and hasattr(env, "remotes")):
        copies = _inspect_workers(env, env.env_method if is_sb3 else env.call)
    elif isinstance(env, gym.vector.SyncVectorEnv) or (is_sb3 and hasattr(env, "envs")):
        copies = [inspect(copy) for copy in env.envs]
    else:
        return None
    for other in copies[1:]:
        if changes := differing_fields(copies[0].scenario, other.scenario):
            raise InputError(f"env: its copies have different scenarios ({changes}). Pass one of them.")
    return copies[0]


def _inspect_workers(env: Any, call: Callable[[str], Any]) -> list[Target]:
    """From the wrappers' printed names: a request that a worker cannot answer or pickle would kill it."""
    if env.closed:
        raise InputError("env: is closed, so its workers cannot be asked. Pass an open env or the scenario.")
    printed = call("__str__")[0]
    if "<EHDDEnv" not in printed:
        raise InputError(f"env: give an EHDD env, not {printed}.")
    names = re.findall(r"<([\w.]+)", printed.partition("<EHDDEnv")[0])
    targets = [Target(networks.model.scenario, networks=networks) for networks in env.get_attr("_networks")]
    first, harmless = targets[0], {*itertools.chain(*_TRANSPARENT.values()), *_REWARD_WRAPPERS}
    for name in reversed(names):
        if name in _ACTION_ENCODINGS:
            first.action_encoding = _ACTION_ENCODINGS[name](first.scenario)
        elif name == "ehdd_gym.ScaledObservations":
            first.encoders.append(BoxObservations(first.scenario).encode)
        elif name not in harmless:
            first.unknown.append(name)
    return targets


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
