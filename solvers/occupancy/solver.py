"""Finds the distribution z with z = (1 − η) μ + η Pᵀ z, where μ is the distribution of the second slot.

For η < 1 that is the discounted mean of the distributions from μ on, and for η = 1 it is their long run. BiCGSTAB proposes a z
in far fewer sweeps than repeating the equation takes. It is trusted for nothing: the *residual*, the difference between
the two sides, is measured afresh, and where BiCGSTAB does worse than repeating would have, the equation is repeated.

SciPy's BiCGSTAB stops on the 2-norm where the bound needs the 1-norm, and its passes over memory are not fused.
"""

import math
from typing import NamedTuple

import numpy as np

from ehdd_gym.compiling import compiled
from solvers.core.progress import Progress
from solvers.occupancy.chain import PolicyChain

# Rounding leaves a residual of about this much, in the 1-norm.
SMALLEST_RESIDUAL = 4e-15
# BiCGSTAB is given up after this many rounds without a new best residual, or when it is this much above its best.
_PATIENCE, _MOST_GROWTH = 40, 1e5


class _Sums(NamedTuple):
    with_other: float
    with_itself: float
    norm: float


@compiled(makes_arrays=False, nogil=True, fastmath={"contract", "reassoc"})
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


def _combine(
    total: np.ndarray, weight: float, *terms: tuple[float, np.ndarray], other: np.ndarray | None = None
) -> _Sums:
    """total ← weight · total + one or two weighted terms, with its dot products and its 1-norm, in one pass."""
    (second_weight, second), (third_weight, third) = terms if len(terms) == 2 else (terms[0], (0.0, terms[0][1]))
    arrays = (array.ravel() for array in (total, second, third, second if other is None else other))
    return _Sums(*_combine_flat((float(weight), float(second_weight), float(third_weight)), *arrays))


class OccupancySolver:
    """`distribution` is the best so far, `residual` is its residual's 1-norm, and `sweeps` counts the steps of the chain."""

    def __init__(self, chain: PolicyChain, discount: float, most_sweeps: float = math.inf) -> None:
        self._chain, self._discount, self._most_sweeps = chain, discount, most_sweeps
        _, self._second_slot = chain.first_slot
        self.distribution = (
            self._second_slot if chain.latest_distribution is None else chain.latest_distribution
        ).copy()
        self._difference, self.sweeps, self._proposes = np.empty(chain.shape), 0, True
        self.residual = self._first_residual = self._measure(self.distribution, self._difference)

    def _measure(self, distribution: np.ndarray, difference: np.ndarray) -> float:
        self._chain.step(distribution, difference)
        self.sweeps += 1
        return _combine(difference, self._discount, (1 - self._discount, self._second_slot), (-1.0, distribution)).norm

    def _apply(self, vector: np.ndarray, result: np.ndarray, other: np.ndarray) -> _Sums:
        """result ← (I − η Pᵀ) vector."""
        self._chain.step(vector, result)
        self.sweeps += 1
        return _combine(result, -self._discount, (1.0, vector), other=other)

    def _report(self, progress: Progress, residual: float, tolerance: float) -> None:
        share = math.log(self._first_residual / max(residual, tolerance)) / math.log(self._first_residual / tolerance)
        progress.update(share, f"sweep {self.sweeps:,}")

    def _proposal(self, tolerance: float, progress: Progress) -> np.ndarray:
        shadow, distribution = self._difference, self.distribution.copy()
        residual, direction = shadow.copy(), shadow.copy()
        along, across = np.empty_like(distribution), np.empty_like(distribution)
        alignment, best, waited = _combine(residual, 1.0, (0.0, shadow)).with_itself, self.residual, 0
        while alignment and waited < _PATIENCE and self.sweeps < self._most_sweeps:
            if not (slope := self._apply(direction, along, shadow).with_other):
                break
            step = alignment / slope
            if _combine(residual, 1.0, (-step, along)).norm <= tolerance:
                _combine(distribution, 1.0, (step, direction))
                break
            sums = self._apply(residual, across, residual)
            if not (sums.with_other and sums.with_itself):
                break
            smoothing = sums.with_other / sums.with_itself
            _combine(distribution, 1.0, (step, direction), (smoothing, residual))
            sums = _combine(residual, 1.0, (-smoothing, across), other=shadow)
            if not tolerance < sums.norm < _MOST_GROWTH * best:
                break
            turn = sums.with_other / alignment * step / smoothing
            _combine(direction, turn, (1.0, residual), (-turn * smoothing, along))
            alignment, best, waited = sums.with_other, min(best, sums.norm), 0 if sums.norm < best else waited + 1
            self._report(progress, best, tolerance)
        return distribution

    def _try_a_proposal(self, tolerance: float, progress: Progress) -> None:
        sweeps_before = self.sweeps
        distribution = self._proposal(0.7 * tolerance, progress)
        np.maximum(distribution, 0.0, out=distribution)
        distribution /= distribution.sum()
        difference = np.empty_like(distribution)
        residual = self._measure(distribution, difference)
        self._proposes = residual < self.residual * min(self._discount ** (self.sweeps - sweeps_before), 0.1)
        if residual < self.residual:
            self.distribution, self._difference, self.residual = distribution, difference, residual

    def _repeat(self) -> None:
        # The batteries may go round in a cycle. Holding some of the distribution back ends that, and keeps the long run.
        _combine(self.distribution, 1.0, (0.75 if self._discount == 1 else 1.0, self._difference))
        self.residual = self._measure(self.distribution, self._difference)

    def until(self, tolerance: float, label: str) -> bool:
        """Whether the residual has come within the tolerance, or as near as rounding lets it."""
        tolerance, stalls = max(tolerance, SMALLEST_RESIDUAL), 0
        with Progress(label) as progress:
            while self.residual > tolerance and stalls < _PATIENCE and self.sweeps < self._most_sweeps:
                before = self.residual
                if self._proposes:
                    self._try_a_proposal(tolerance, progress)
                else:
                    self._repeat()
                stalls += before <= self.residual < 100 * SMALLEST_RESIDUAL
                self._report(progress, self.residual, tolerance)
        self._chain.latest_distribution = self.distribution
        return self.residual <= tolerance or stalls >= _PATIENCE
