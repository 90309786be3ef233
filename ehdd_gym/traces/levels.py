"""A harvest chain without a clock.

Readings are grouped into levels by least squares. Each level's mean is then rounded up or down to whole units,
and the edges are stretched a little, to keep the mean harvest. Transitions are counted between neighbouring
samples, and never across a gap.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ehdd_gym.errors import InputError
from ehdd_gym.model import start_distribution
from ehdd_gym.traces.trace import level_of

_CANDIDATE_CUTS = 200
_STRETCHES = np.append(1.0, np.geomspace(1 / 4, 4, 400))
_MEAN_SLACK = 0.03


class Levels(NamedTuple):
    """Each array has an entry, or a row, for each level."""

    units: np.ndarray
    edges: np.ndarray
    matrix: np.ndarray
    times_s: np.ndarray | None = None

    @property
    def mean_units(self) -> float:
        return float(start_distribution(self.matrix) @ self.units)


class _Sorted:
    """Counts and sums of the readings between any edges, without another pass over them."""

    def __init__(self, readings: np.ndarray) -> None:
        self.readings = np.sort(readings)
        self._sums = np.append(0.0, np.cumsum(self.readings))

    def below(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        counts = np.searchsorted(self.readings, edges)
        return counts, self._sums[counts]

    def by_level(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        counts, sums = self.below(edges)
        return np.diff(counts, append=len(self.readings)), np.diff(sums, append=self._sums[-1])


def starts_of_distinct(in_order: np.ndarray) -> np.ndarray:
    """Return where each new reading begins. Those that differ only by rounding have no edge between them."""
    return np.flatnonzero(np.diff(in_order, prepend=-np.inf) > 1e-9 * in_order[-1])


def _least_squares_edges(data: _Sorted, distinct: np.ndarray, levels: int) -> np.ndarray:
    """One-dimensional k-means, exact over a few hundred candidate cuts."""
    evenly = np.searchsorted(distinct, np.linspace(distinct[0], distinct[-1], _CANDIDATE_CUTS))
    by_rank = np.linspace(0, len(distinct) - 1, _CANDIDATE_CUTS).round().astype(int)
    above = np.setdiff1d(np.union1d(evenly, by_rank), [0, len(distinct)])
    cuts = np.concatenate([[0.0], (distinct[above - 1] + distinct[above]) / 2, [np.inf]])
    counts, sums = (totals - totals[:, None] for totals in data.below(cuts))
    explained = np.where(counts > 0, sums**2 / np.maximum(counts, 1), -np.inf)
    best, choices = explained[0], []
    for _ in range(levels - 1):
        totals = best[:, None] + explained
        choices.append(totals.argmax(axis=0))
        best = totals.max(axis=0)
    chosen = [len(cuts) - 1]
    for choice in reversed(choices):
        chosen.append(choice[chosen[-1]])
    return cuts[[0, *chosen[:0:-1]]]


def _whole_units(data: _Sorted, edges: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """The rounding and the stretch with the least squared error, among those that keep the mean."""
    counts, sums = data.by_level(edges)
    means = scale * sums / counts
    if len(edges) > 1 and data.readings[counts[0] // 2] == 0:
        means[0] = 0.0  # Night harvests nothing.
    if len(edges) <= 10:
        roundings = np.array(list(itertools.product(*({np.floor(mean), np.ceil(mean)} for mean in means))))
    else:
        roundings = np.floor(means + np.linspace(0, 0.999, 200)[:, None])
    roundings = roundings[(np.diff(roundings) >= 0).all(axis=1)]
    counts, sums = data.by_level(_STRETCHES[:, None] * edges)
    readings = scale * data.readings
    mean_error = np.abs(counts @ roundings.T / readings.sum() - 1)
    squared_error = (counts @ (roundings**2).T - 2 * scale * sums @ roundings.T) / (len(readings) * readings.var())
    cost = squared_error + 10 * mean_error**2 + 1e4 * np.maximum(mean_error - _MEAN_SLACK, 0)
    cost[(counts == 0).any(axis=1)] = np.inf
    stretch, rounding = np.unravel_index(cost.argmin(), cost.shape)
    return roundings[rounding].astype(np.int64), _STRETCHES[stretch] * edges


def transition_counts(level_at: np.ndarray, is_present: np.ndarray, n_levels: int, source: str) -> np.ndarray:
    moves = (level_at[:-1] * n_levels + level_at[1:])[is_present[:-1] & is_present[1:]]
    if not len(moves):
        raise InputError(f"{source}: has no two readings in a row. Average it into longer slots with step_s.")
    return np.bincount(moves, minlength=n_levels**2).reshape(n_levels, -1).astype(float)


def clockless_levels(values: np.ndarray, levels: int, scale: float, source: str) -> Levels:
    is_present = ~np.isnan(values)
    data = _Sorted(values[is_present])
    distinct = data.readings[starts_of_distinct(data.readings)]
    if len(distinct) < levels:
        raise InputError(f"levels: {source} has only {len(distinct)} different readings. Ask for that many.")
    units, edges = _whole_units(data, _least_squares_edges(data, distinct, levels), scale)
    level_at = level_of(values, edges)
    counts = transition_counts(level_at, is_present, levels, source)
    # A level seen only before a gap or at the end moves as the levels are spread.
    counts[counts.sum(axis=1) == 0] = np.bincount(level_at[is_present], minlength=levels)
    return Levels(units, edges, counts / counts.sum(axis=1, keepdims=True))
