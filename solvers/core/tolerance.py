"""The unit in which errors in reward are tolerated, so that no result depends on the unit of the reward."""

from typing import TypeVar

import numpy as np

from ehdd_gym.model import Model

Rewards = TypeVar("Rewards", float, np.ndarray)
_LARGEST_PLAIN_SIZE = 1000.0


def unit_for(size: float) -> float:
    """Return 1 for rewards whose size is from 1 to 1,000, and a unit that follows them beyond that."""
    return size / min(max(size, 1.0), _LARGEST_PLAIN_SIZE) or 1.0


def reward_unit(model: Model) -> float:
    """Return the unit for what a sensor can gain in a slot. That of "detection" is a probability, and has no unit."""
    return unit_for(model.summed_reward.largest_gain) if model.has_summed_reward else 1.0


def without_noise(rewards: Rewards, size: float, share: float) -> Rewards:
    """Round to about this share of their size, so that rounding noise does not decide between two that tie."""
    step = float(np.float32(size * share)) or share
    return np.round(rewards / step) * step


def default_tolerance(model: Model) -> float:
    """Return the `error_bound` that a solve aims for."""
    return 1e-6 * reward_unit(model)
