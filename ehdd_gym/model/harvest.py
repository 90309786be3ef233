"""The chain over harvest levels."""

from collections.abc import Sequence

import numpy as np

from ehdd_gym.errors import InputError

_ROW_SUM_TOLERANCE = 1e-6


def check_matrix(rows: Sequence[Sequence[float]], levels: int) -> None:
    if len(rows) != levels or any(len(row) != levels for row in rows):
        raise InputError(
            f"harvest_matrix: give {levels} rows of {levels} entries, as harvest_units has {levels} levels."
        )
    matrix = np.array(rows)
    faults = np.abs(matrix.sum(axis=1) - 1) > _ROW_SUM_TOLERANCE
    if faults.any():
        row = int(np.argmax(faults))
        by_column = np.allclose(matrix.sum(axis=0), 1, rtol=0, atol=_ROW_SUM_TOLERANCE)
        remedy = "Its columns do sum to 1: transpose it" if by_column else "Rescale it"
        raise InputError(
            f"harvest_matrix: row {row} sums to {matrix[row].sum():.8g}, not 1. "
            f"{remedy}, so that each row holds the moves from one level."
        )


def persistence_matrix(levels: int, persistence: float) -> np.ndarray:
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
