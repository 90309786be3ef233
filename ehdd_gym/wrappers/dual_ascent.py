"""`DualAscent`: a Lagrange multiplier for the mean power, which is learnt from the episodes of one env or of many."""

from typing import TYPE_CHECKING, Any, cast

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from numpy.typing import ArrayLike

from ehdd_gym.envs import nesting
from ehdd_gym.errors import InputError
from ehdd_gym.validation import plain
from ehdd_gym.wrappers.multiplier import LearntMultiplier
from ehdd_gym.wrappers.spaces import base_env

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv


class _OfTheEnvsKind:
    """Lets `DualAscent(env)` return another class, since each library wants a wrapper of its own kind."""

    def __new__(cls, env: object = None, *arguments: Any, **options: Any) -> Any:
        if cls is DualAscent and isinstance(env, gym.vector.VectorEnv):
            return VectorDualAscent(env, *arguments, **options)
        if cls is DualAscent and nesting.is_sb3_vec_env(env):
            from ehdd_gym.wrappers.sb3 import VecDualAscent

            return VecDualAscent(cast("VecEnv", env), *arguments, **options)
        return super().__new__(cls)


class DualAscent(_OfTheEnvsKind, LearntMultiplier, gym.Wrapper, RecordConstructorArgs):
    """Charge the agent for its power at a price that is learnt, so that it comes to keep the limit on average.

    The reward becomes divergence − `multiplier` · (power − limit). The multiplier follows dual ascent, as in the paper.

    After every `episodes_per_update` episodes, the i-th update is
    multiplier ← max(0, multiplier + step_size / i^decay · mean excess in mW), where the mean weighs the slots as the
    value does. `history` lists the multiplier's values. The limit is `power_budget_mw` under `constraint="mean"`, and
    otherwise that budget in whole units.

    Given a vector env, it returns a wrapper of that env's own kind. All the copies then share one multiplier, and an
    update waits for `episodes_per_update` episodes for each copy. Put it inside any wrapper that rescales rewards.

    Args:
        env: An EHDD env, a Gymnasium vector env or a Stable-Baselines3 `VecEnv`, whose constraint is not `"hard"`.
        multiplier: The first multiplier, as reward per mW.
        step_size: The first update's change in the multiplier for each mW of excess. By default it is the safe
            multiplier over twice the budget.
        decay: How fast the steps shrink, from 0 to 1.
        episodes_per_update: The episodes that each update averages over. Under `lifetime="continuing"`, as many
            slots as a fixed episode has count as one.

    Example:
        >>> env = DualAscent(gym.make("ehdd_gym:EHDD-v0", max_episode_steps=1))
        >>> _ = env.reset(options={"state": [5, 0, 0] * 3})
        >>> _ = env.step([5, 5, 5])
        >>> [round(multiplier, 3) for multiplier in env.history]
        [0.0, 0.072]
    """

    def __init__(
        self,
        env: "gym.Env | gym.vector.VectorEnv | VecEnv",
        multiplier: float = 0.0,
        step_size: float | None = None,
        decay: float = 0.7,
        episodes_per_update: int = 1,
    ) -> None:
        options = {  # As plain numbers, since a spec has to go into JSON.
            "multiplier": plain(multiplier),
            "step_size": plain(step_size),
            "decay": plain(decay),
            "episodes_per_update": plain(episodes_per_update),
        }
        RecordConstructorArgs.__init__(self, **options)
        base_env(single := cast(gym.Env, env))  # It refuses any other env.
        gym.Wrapper.__init__(self, single)
        self._begin(env, 1, **options)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        self._restart()
        observation, info = self.env.reset(seed=seed, options=options)
        # A recorder needs the keys of a step here too, wherever the env gives its own.
        return observation, {**info, "multiplier": self.multiplier} if "penalty" in info else info

    def step(self, action: ArrayLike) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        penalty = self._penalty(info["power_mw"])
        reward = float(reward) + info["penalty"] - penalty
        info = {**info, "penalty": penalty, "multiplier": self.multiplier}
        self._count(info["power_mw"], bool(terminated or truncated))
        return observation, reward, terminated, truncated, info


def _of_played_slots(info: dict[str, Any], key: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a figure of each copy's slot, and which copies played one. An episode's last may be in `final_info`."""
    figures, played = np.zeros(count), np.zeros(count, bool)
    for own in (info, info.get("final_info", {})):
        if key in own:
            figures, played = np.where(own[f"_{key}"], own[key], figures), played | own[f"_{key}"]
    return figures, played


class VectorDualAscent(LearntMultiplier, gym.vector.VectorWrapper):
    """What `DualAscent` returns for a Gymnasium vector env."""

    def __init__(self, env: gym.vector.VectorEnv, *arguments: Any, **options: Any) -> None:
        if any(isinstance(layer, gym.wrappers.vector.DictInfoToList) for layer in nesting.layers_of(env)):
            raise InputError("DualAscent: needs the vector env's own infos. Put DictInfoToList outside it.")
        gym.vector.VectorWrapper.__init__(self, env)
        self._begin(env, env.num_envs, *arguments, **options)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        self._restart(np.asarray((options or {}).get("reset_mask", True)))
        observations, info = self.env.reset(seed=seed, options=options)
        return observations, self._relabelled(info, 0.0)

    def _relabelled(self, info: dict[str, Any], penalties: np.ndarray | float) -> dict[str, Any]:
        if "penalty" not in info:
            return info
        has = info["_penalty"]
        return {**info, "penalty": penalties * has, "multiplier": self.multiplier * has, "_multiplier": has.copy()}

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        power_mw, played = _of_played_slots(info, "power_mw", self.num_envs)
        penalties = self._penalty(power_mw) * played
        rewards = rewards + _of_played_slots(info, "penalty", self.num_envs)[0] - penalties
        info = self._relabelled(info, penalties)
        if "final_info" in info:
            info = {**info, "final_info": self._relabelled(info["final_info"], penalties)}
        self._count(power_mw, terminated | truncated, played)
        return observations, rewards, terminated, truncated, info
