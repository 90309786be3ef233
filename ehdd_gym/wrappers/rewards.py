"""Wrappers that change the reward an agent learns from. Scores always use the scenario's own reward."""

import math
from typing import Any, SupportsFloat

import gymnasium as gym
from gymnasium.utils import RecordConstructorArgs
from numpy.typing import ArrayLike

from ehdd_gym.errors import InputError, check_count, check_positive
from ehdd_gym.model import build_model
from ehdd_gym.wrappers.spaces import base_env


class CentredReward(gym.RewardWrapper, RecordConstructorArgs):
    """Subtracts a constant from the reward, so every policy's value moves alike.

    Args:
        env: One EHDD env.
        offset: The constant. By default the mean reward for planning nothing.

    Example:
        >>> env = CentredReward(gym.make("ehdd_gym:EHDD-v0"), offset=4.0)
        >>> _ = env.reset(seed=0)
        >>> round(env.step([0, 0, 0])[1], 3)
        0.044
    """

    def __init__(self, env: gym.Env, offset: float | None = None) -> None:
        if offset is not None and not math.isfinite(offset):
            raise InputError(f"offset: give a finite number, not {offset}.")
        RecordConstructorArgs.__init__(self, offset=offset)
        gym.RewardWrapper.__init__(self, env)
        self.offset = build_model(base_env(env).scenario).slot_reward.idle if offset is None else offset

    def reward(self, reward: SupportsFloat) -> float:
        return float(reward) - self.offset


class DualAscent(gym.Wrapper, RecordConstructorArgs):
    """Pays divergence − `multiplier` · (power − budget), and adapts the multiplier as the paper does.

    After every `episodes_per_update` episodes, the i-th update is
    multiplier ← max(0, multiplier + step_size / i^decay · mean excess in mW), where the mean is discounted
    as the value is. `history` lists the multiplier's values.

    Args:
        env: One EHDD env whose constraint is not `"hard"`.
        multiplier: The first, per mW.
        step_size: By default the safe multiplier over twice the budget.
        decay: How fast the steps shrink, from 0 to 1.
        episodes_per_update: The episodes that each update averages over.

    Example:
        >>> env = DualAscent(gym.make("ehdd_gym:EHDD-v0", max_episode_steps=1))
        >>> _ = env.reset(options={"state": [5, 0, 0] * 3})
        >>> _ = env.step([5, 5, 5])
        >>> [round(multiplier, 3) for multiplier in env.history]
        [0.0, 0.072]
    """

    def __init__(
        self,
        env: gym.Env,
        multiplier: float = 0.0,
        step_size: float | None = None,
        decay: float = 0.7,
        episodes_per_update: int = 1,
    ) -> None:
        RecordConstructorArgs.__init__(
            self, multiplier=multiplier, step_size=step_size, decay=decay, episodes_per_update=episodes_per_update
        )
        gym.Wrapper.__init__(self, env)
        networks = base_env(env)._networks
        scenario = networks.model.scenario
        if scenario.constraint == "hard":
            raise InputError('DualAscent: under constraint="hard" no excess is ever seen. Use "penalty".')
        if not (0 <= multiplier < math.inf and 0 <= decay <= 1):
            raise InputError("DualAscent: give a finite multiplier of at least 0, and a decay from 0 to 1.")
        self._budget_mw = scenario.budget_units * scenario.unit_mw
        default_step = networks.model.safe_multiplier / max(self._budget_mw, scenario.unit_mw) / 2
        self._step_size = default_step if step_size is None else check_positive("step_size", step_size)
        self._decay, self._batch = decay, check_count("episodes_per_update", episodes_per_update)
        self._discount = scenario.discount
        # A geometric lifetime does the discounting itself.
        self._weight_decay = scenario.discount if networks.lifetime == "fixed" else 1.0
        self._weight, self._excess_mw, self._episodes = 1.0, 0.0, 0
        self._episode_excess_mw = 0.0
        self.multiplier = float(multiplier)
        self.history = [self.multiplier]

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        self._weight, self._episode_excess_mw = 1.0, 0.0
        return self.env.reset(seed=seed, options=options)

    def step(self, action: ArrayLike) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        excess_mw = info["power_mw"] - self._budget_mw
        penalty = self.multiplier * excess_mw
        reward = float(reward) + info["penalty"] - penalty
        info = {**info, "penalty": penalty, "multiplier": self.multiplier}
        self._episode_excess_mw += self._weight * (1 - self._discount) * excess_mw
        self._weight *= self._weight_decay
        if terminated or truncated:
            self._end_episode()
        return observation, reward, terminated, truncated, info

    def _end_episode(self) -> None:
        self._excess_mw += self._episode_excess_mw / self._batch
        self._episodes += 1
        if self._episodes % self._batch == 0:
            step = self._step_size / len(self.history) ** self._decay
            self.multiplier = max(0.0, self.multiplier + step * self._excess_mw)
            self.history.append(self.multiplier)
            self._excess_mw = 0.0
