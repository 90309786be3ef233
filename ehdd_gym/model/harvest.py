"""The chain over harvest levels.

In the paper: Section II-B. The matrix with a persistence ρ is in Section V, and has no number.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ehdd_gym.model.chains import given_matrix


def transition_matrix(sensor: Mapping[str, Any]) -> np.ndarray:
    """From one sensor's own fields, as [from, to]."""
    if sensor["harvest_matrix"] is None:
        return _persistence_matrix(len(sensor["harvest_units"]), sensor["harvest_persistence"])
    return given_matrix(sensor["harvest_matrix"])


def _persistence_matrix(levels: int, persistence: float) -> np.ndarray:
    """Stay with the given probability, else move to a neighbour, evenly."""
    if levels == 1:
        return np.ones((1, 1))
    neighbours = np.eye(levels, k=1) + np.eye(levels, k=-1)
    return persistence * np.eye(levels) + (1 - persistence) * neighbours / neighbours.sum(axis=1)[:, None]
