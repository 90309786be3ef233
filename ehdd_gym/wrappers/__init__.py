"""Gymnasium wrappers that `solvers.evaluate` and `baselines.compare` see through exactly."""

from ehdd_gym.wrappers.dual_ascent import DualAscent
from ehdd_gym.wrappers.rewards import CentredReward
from ehdd_gym.wrappers.spaces import BoxActions, DiscreteActions, OneHotObservations, ScaledObservations

__all__ = ["BoxActions", "CentredReward", "DiscreteActions", "DualAscent", "OneHotObservations", "ScaledObservations"]
