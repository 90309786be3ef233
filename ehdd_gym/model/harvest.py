"""The chain over harvest levels."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def transition_matrix(sensor: Mapping[str, Any]) -> np.ndarray:
    """From one sensor's own fields, as [from, to]."""
    if sensor["harvest_matrix"] is None:
        return _persistence_matrix(len(sensor["harvest_units"]), sensor["harvest_persistence"])
    matrix = np.array(sensor["harvest_matrix"])
    return matrix / matrix.sum(axis=1, keepdims=True)


def _persistence_matrix(levels: int, persistence: float) -> np.ndarray:
    """Stay with the given probability, else move to a neighbour, evenly."""
    if levels == 1:
        return np.ones((1, 1))
    neighbours = np.eye(levels, k=1) + np.eye(levels, k=-1)
    return persistence * np.eye(levels) + (1 - persistence) * neighbours / neighbours.sum(axis=1)[:, None]


def start_law(matrix: np.ndarray) -> np.ndarray:
    """The long-run law from a uniform first level: the stationary law, where there is only one."""
    # The lazy chain has the same long-run law and no period.
    limit = (matrix + np.eye(matrix.shape[-1])) / 2
    for _ in range(64):
        limit = limit @ limit
        limit /= limit.sum(axis=-1, keepdims=True)
    return limit.mean(axis=-2)
