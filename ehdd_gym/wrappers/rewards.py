"""A wrapper that changes the reward an agent learns from. Scores always use the scenario's own reward."""

import math
from typing import SupportsFloat

import gymnasium as gym
from gymnasium.utils import RecordConstructorArgs

from ehdd_gym.errors import InputError
from ehdd_gym.model import build_model
from ehdd_gym.wrappers.dual_ascent import DualAscent
from ehdd_gym.wrappers.spaces import base_env

# Env specs that users have saved look for DualAscent in this module.
__all__ = ["CentredReward", "DualAscent"]


class CentredReward(gym.RewardWrapper, RecordConstructorArgs):
    """Subtract a constant from the reward. That helps a critic to learn, and changes no policy's rank.

    Args:
        env: One EHDD env.
        offset: The constant, as reward in one slot. By default the mean reward for planning nothing.

    Example:
        >>> env = CentredReward(gym.make("ehdd_gym:EHDD-v0"), offset=4.0)
        >>> _ = env.reset(seed=0)
        >>> round(env.step([0, 0, 0])[1], 3)
        0.044
    """

    def __init__(self, env: gym.Env, offset: float | None = None) -> None:
        if offset is not None and not math.isfinite(offset):
            raise InputError(f"offset: give a finite number, not {offset}.")
        offset = None if offset is None else float(offset)  # A spec has to go into JSON.
        RecordConstructorArgs.__init__(self, offset=offset)
        gym.RewardWrapper.__init__(self, env)
        self.offset = build_model(base_env(env).scenario).slot_reward.idle if offset is None else offset

    def reward(self, reward: SupportsFloat) -> float:
        return float(reward) - self.offset
