"""The vector arithmetic of BiCGSTAB, with one pass over memory for each step."""

from typing import NamedTuple

import numpy as np

from ehdd_gym.compiling import compiled


class Sums(NamedTuple):
    with_other: float
    with_itself: float
    norm: float


@compiled(nogil=True, fastmath={"contract", "reassoc"})
def _combine_flat(
    weights: tuple[float, float, float], total: np.ndarray, second: np.ndarray, third: np.ndarray, other: np.ndarray
) -> tuple[float, float, float]:
    with_other = with_itself = norm = 0.0
    for index in range(len(total)):
        value = weights[0] * total[index] + weights[1] * second[index] + weights[2] * third[index]
        with_other += value * other[index]
        with_itself += value * value
        norm += abs(value)
        total[index] = value
    return with_other, with_itself, norm


def combine(
    total: np.ndarray, weight: float, *terms: tuple[float, np.ndarray], other: np.ndarray | None = None
) -> Sums:
    """total ← weight · total + one or two weighted terms, with its dot products and its 1-norm, in one pass."""
    (second_weight, second), (third_weight, third) = terms if len(terms) == 2 else (terms[0], (0.0, terms[0][1]))
    arrays = (array.ravel() for array in (total, second, third, second if other is None else other))
    return Sums(*_combine_flat((float(weight), float(second_weight), float(third_weight)), *arrays))


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """Of two tables. BLAS would wake its threads for this, and they then spin on the cores that the sweeps need."""
    return float(np.einsum("ij,ij", first, second))
