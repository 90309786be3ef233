"""Gymnasium wrappers that `solvers.evaluate` and `baselines.compare` see through exactly."""

from ehdd_gym.wrappers.rewards import CentredReward, DualAscent
from ehdd_gym.wrappers.spaces import BoxActions, DiscreteActions, ScaledObservations

__all__ = ["BoxActions", "CentredReward", "DiscreteActions", "DualAscent", "ScaledObservations"]
