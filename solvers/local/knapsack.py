"""The best joint action within a budget, when its value is a sum over the sensors."""

import numpy as np

from ehdd_gym.compiling import jitable


@jitable
def best_within_budget(values: np.ndarray, most: np.ndarray, tie: float, best: np.ndarray, chosen: np.ndarray) -> None:
    """Maximise Σ values[n, a_n] over a ≤ most, into `chosen`. Ties go to the smaller action.

    `best` is [sensors + 1, budget + 1] of scratch with a first row of zeros. It comes to hold the most that the
    first n sensors can get from at most c units.
    """
    budget = best.shape[1] - 1
    wanted_units = _choose_alone(values, most, tie, budget, chosen)
    if wanted_units > budget:
        _fill(values, chosen, wanted_units, best)
        _trace_back(values, best, tie, chosen)


@jitable
def _choose_alone(values: np.ndarray, most: np.ndarray, tie: float, budget: int, chosen: np.ndarray) -> int:
    """What each sensor wants if it ignores the others. Returns their total."""
    total_units = 0
    for sensor in range(len(values)):
        wanted = 0
        for units in range(1, min(most[sensor], budget) + 1):
            if values[sensor, units] > values[sensor, wanted] + tie:
                wanted = units
        chosen[sensor] = wanted
        total_units += wanted
    return total_units


@jitable
def _fill(values: np.ndarray, wanted: np.ndarray, still_wanted: int, best: np.ndarray) -> None:
    budget = best.shape[1] - 1
    # No sensor gains by taking more than it wants, which narrows the budgets that can be left for it.
    for sensor in range(len(values)):
        still_wanted -= wanted[sensor]
        least = max(budget - still_wanted, 0)
        for left in range(least, budget + 1):
            best[sensor + 1, left] = -np.inf
        for units in range(wanted[sensor] + 1):
            own = values[sensor, units]
            for total in range(np.uint64(max(least, units)), np.uint64(budget + 1)):
                best[sensor + 1, total] = max(best[sensor + 1, total], best[sensor, total - np.uint64(units)] + own)


@jitable
def _trace_back(values: np.ndarray, best: np.ndarray, tie: float, chosen: np.ndarray) -> None:
    """From the last sensor to the first, the fewest units that still reach the best."""
    left = best.shape[1] - 1
    for sensor in range(len(values) - 1, -1, -1):
        units, limit = 0, min(chosen[sensor], left)
        while units < limit and best[sensor, left - units] + values[sensor, units] < best[sensor + 1, left] - tie:
            units += 1
        chosen[sensor] = units
        left -= units
