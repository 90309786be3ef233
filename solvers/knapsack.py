"""The best joint action within a budget, when its worth is a sum over the sensors."""

import numpy as np

from ehdd_gym.compiling import compiled


@compiled(nogil=True)
def best_within_budget(worth: np.ndarray, most: np.ndarray, tie: float, best: np.ndarray, chosen: np.ndarray) -> None:
    """Maximise Σ worth[n, a_n] over a ≤ most, into `chosen`. Ties go to the smaller action.

    `best` is [sensors + 1, budget + 1] of scratch with a first row of zeros. It comes to hold the most that the
    first n sensors can get from at most c units.
    """
    n_sensors, budget, still_wanted = len(worth), best.shape[1] - 1, 0
    for sensor in range(n_sensors):
        wanted = 0
        for units in range(1, min(most[sensor], budget) + 1):
            if worth[sensor, units] > worth[sensor, wanted] + tie:
                wanted = units
        chosen[sensor] = wanted
        still_wanted += wanted
    if still_wanted <= budget:
        return
    # No sensor gains by taking more than it wants, which narrows the budgets that can be left for it.
    for sensor in range(n_sensors):
        still_wanted -= chosen[sensor]
        least = max(budget - still_wanted, 0)
        for left in range(least, budget + 1):
            best[sensor + 1, left] = -np.inf
        for units in range(chosen[sensor] + 1):
            own = worth[sensor, units]
            for total in range(np.uint64(max(least, units)), np.uint64(budget + 1)):
                best[sensor + 1, total] = max(best[sensor + 1, total], best[sensor, total - np.uint64(units)] + own)
    left = budget
    for sensor in range(n_sensors - 1, -1, -1):
        units, limit = 0, min(chosen[sensor], left)
        while units < limit and best[sensor, left - units] + worth[sensor, units] < best[sensor + 1, left] - tie:
            units += 1
        chosen[sensor] = units
        left -= units
