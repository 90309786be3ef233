"""Fits a harvest chain to a trace.

Readings are grouped into levels by least squares. Each level's mean is then rounded up or down to whole units,
and the edges are stretched a little, to keep the mean harvest. Transitions are counted between neighbouring
samples, and never across a gap.
"""

import itertools
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ehdd_gym.errors import InputError, check_count, check_positive
from ehdd_gym.field_types import MAX_LEVELS
from ehdd_gym.model import start_law
from ehdd_gym.registry import ScenarioLike, make_scenario
from ehdd_gym.scenario import Scenario
from ehdd_gym.traces.reader import TraceLike, as_trace
from ehdd_gym.traces.trace import level_of

_CANDIDATE_CUTS = 200
_STRETCHES = np.append(1.0, np.geomspace(1 / 4, 4, 400))
_MEAN_SLACK, _MEAN_WARNING = 0.03, 0.05


@dataclass(frozen=True, eq=False)
class HarvestFit:
    """A reading of x is `scale` · x units a slot, and belongs to the last level whose edge it reaches."""

    harvest_units: tuple[int, ...]
    harvest_matrix: np.ndarray
    mean_units: float  # the chain's own long-run mean
    scale: float
    edges: tuple[float, ...]
    step_s: float | None

    def scenario(self, base: ScenarioLike | None = None, **fields: Any) -> Scenario:
        """A scenario with this harvest. The slot becomes the trace's step; a unit stays the same power.

        Args:
            base: A `Scenario`, a dict of fields, an id or a scenario file. By default that of `EHDD-v0`.
            **fields: Scenario fields to change.

        Example:
            >>> fit_harvest([0, 0, 500, 500] * 50, levels=2).scenario(n_sensors=2).harvest_units
            (0, 6)
        """
        scenario = make_scenario(base, **fields)
        slot_s = self.step_s or scenario.slot_s
        return scenario.replace(
            harvest_units=self.harvest_units,
            harvest_matrix=self.harvest_matrix,
            trace_scale=self.scale,
            trace_edges=self.edges,
            slot_s=slot_s,
            energy_unit_mj=scenario.unit_mw * slot_s,
        )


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


def _transition_matrix(values: np.ndarray, edges: np.ndarray, source: str) -> np.ndarray:
    present, levels = ~np.isnan(values), level_of(values, edges)
    moves = (levels[:-1] * len(edges) + levels[1:])[present[:-1] & present[1:]]
    if not len(moves):
        raise InputError(f"{source}: has no two readings in a row. Average it into longer slots with step_s.")
    counts = np.bincount(moves, minlength=len(edges) ** 2).reshape(len(edges), -1).astype(float)
    # A level seen only before a gap or at the end moves as the levels are spread.
    counts[counts.sum(axis=1) == 0] = np.bincount(levels[present], minlength=len(edges))
    return counts / counts.sum(axis=1, keepdims=True)


def fit_harvest(
    trace: TraceLike,
    levels: int = 4,
    mean_units: float | None = None,
    *,
    area_m2: float | None = None,
    efficiency: float | None = None,
    unit_mw: float = 1.0,
) -> HarvestFit:
    """Fit a harvest chain to measurements.

    Args:
        trace: A `Trace`, a file that `read_trace` can read, or a list of readings.
        levels: The number of harvest levels.
        mean_units: The mean harvest in a slot, which sets the scale. By default 3.
        area_m2: A panel's area, which sets the scale instead. The readings are then W/m².
        efficiency: That panel's efficiency, such as 0.15.
        unit_mw: With a panel, the power that makes one unit when it is held for a slot.

    Example:
        >>> fit = fit_harvest([0, 0, 500, 500] * 50, levels=2, mean_units=1.5)
        >>> fit.harvest_units, fit.harvest_matrix[0].tolist()
        ((0, 3), [0.5, 0.5])
    """
    trace = as_trace(trace)
    if check_count("levels", levels) > MAX_LEVELS:
        raise InputError(f"levels: give at most {MAX_LEVELS}, not {levels}.")
    data = _Sorted(trace.values[~np.isnan(trace.values)])
    distinct = data.readings[np.diff(data.readings, prepend=-1.0) > 0]
    if len(distinct) == 1:
        raise InputError(
            f"{trace.source}: is constant at {distinct[0]:g}, so there is no chain to fit. Check the column, or "
            "set a steady harvest with harvest_units = [n]."
        )
    if len(distinct) < levels:
        raise InputError(f"levels: {trace.source} has only {len(distinct)} different readings. Ask for that many.")
    scale = _scale(float(data.readings.mean()), mean_units, area_m2, efficiency, unit_mw)
    if scale * distinct[-1] > 1e9:
        raise InputError("mean_units: the harvest would pass 1e9 units a slot. Lower it, or use a larger unit.")
    units, edges = _whole_units(data, _least_squares_edges(data, distinct, levels), scale)
    matrix = _transition_matrix(trace.values, edges, trace.source)
    fitted, asked = float(start_law(matrix) @ units), scale * float(data.readings.mean())
    if abs(fitted / asked - 1) > _MEAN_WARNING:
        warnings.warn(
            f"The chain harvests {fitted:.3g} units a slot, and the trace {asked:.3g}. Use a longer trace, "
            "more levels or a smaller energy unit.",
            stacklevel=2,
        )
    return HarvestFit(tuple(units.tolist()), matrix, fitted, scale, tuple(edges.tolist()), trace.step_s)


def _scale(
    mean: float, mean_units: float | None, area_m2: float | None, efficiency: float | None, unit_mw: float
) -> float:
    if area_m2 is None and efficiency is None:
        return check_positive("mean_units", 3.0 if mean_units is None else mean_units) / mean
    if mean_units is not None:
        raise InputError("mean_units: give it, or area_m2 and efficiency, but not both.")
    if check_positive("efficiency", efficiency) > 1:
        raise InputError(f"efficiency: give a share of at most 1, such as 0.15 for 15%, not {efficiency}.")
    panel_mw = 1000 * check_positive("area_m2", area_m2) * check_positive("efficiency", efficiency)
    return panel_mw / check_positive("unit_mw", unit_mw)
