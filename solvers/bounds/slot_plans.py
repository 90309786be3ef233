"""Lists every joint plan at every vector of levels, without repeats among identical sensors.

A sensor's *condition* is its channel level and its harvest level as one number, as in `local.kernels`. Where the
harvest is ignored, it is the channel level alone. A *situation* is a condition for each sensor.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

from ehdd_gym.model import Model

_MOST_SITUATIONS, _MOST_COUNT_VECTORS, _MOST_ENTRIES = 2_000, 200_000, 2e7
# The condition of a sensor that is never needed, since enough others are like it.
SPARE = -1


class SlotPlans(NamedTuple):
    n_harvests: int  # that the conditions tell apart
    conditions: np.ndarray  # [situation, sensor]
    chances: np.ndarray  # [situation], under the levels' stationary distribution
    situation: np.ndarray  # [plan], rising
    units: np.ndarray  # [plan, sensor]; each situation's first plan is idle


def _situations_of_kind(chances: np.ndarray, n_sensors: int, most_reports: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The sorted conditions of identical sensors, as [situation, sensor], and the chance of each situation."""
    (possible,) = np.nonzero(chances > 0)
    n_places, n_bars = n_sensors + len(possible) - 1, len(possible) - 1
    if (n_vectors := math.comb(n_places, n_bars)) * len(possible) > _MOST_COUNT_VECTORS:
        return None
    bars = np.array(list(itertools.combinations(range(n_places), n_bars)), np.int64).reshape(n_vectors, n_bars)
    counts = np.diff(bars, prepend=-1, append=n_places) - 1
    log_chances = counts @ np.log(chances[possible]) - scipy.special.gammaln(counts + 1).sum(axis=1)
    useful_counts, place = np.unique(np.minimum(counts, most_reports), axis=0, return_inverse=True)
    if len(useful_counts) > _MOST_SITUATIONS:
        return None
    conditions = [np.repeat([*possible, SPARE], [*own, n_sensors - own.sum()]) for own in useful_counts]
    return np.array(conditions), np.bincount(place.ravel(), np.exp(log_chances + math.lgamma(n_sensors + 1)))


def _situations(model: Model, n_harvests: int, most_reports: int) -> tuple[np.ndarray, np.ndarray] | None:
    has_own_harvests = n_harvests > 1 and not model.scenario.shared_harvest
    conditions, chances = np.zeros((1, len(model.kind)), np.int64), np.ones(1)
    for kind, levels in enumerate(model.channel_start):
        members = model.kind == kind
        own_chances = np.outer(levels, model.harvest_start[kind]).ravel() if has_own_harvests else levels
        own = _situations_of_kind(own_chances, int(members.sum()), most_reports)
        if own is None or len(chances) * len(own[1]) > _MOST_SITUATIONS:
            return None
        conditions = np.repeat(conditions, len(own[1]), axis=0)
        conditions[:, members] = np.tile(own[0], (len(chances), 1))
        chances = np.outer(chances, own[1]).ravel()
    if n_harvests == 1 or has_own_harvests:
        return conditions, chances
    if len(chances) * n_harvests > _MOST_SITUATIONS:
        return None
    by_sun = [np.where(conditions == SPARE, SPARE, conditions * n_harvests + sun) for sun in range(n_harvests)]
    return np.vstack(by_sun), np.outer(model.harvest_start[0], chances).ravel()


def list_plans(model: Model, n_harvests: int, most_units: int, most_plans: float) -> SlotPlans | None:
    """Return the plans with totals up to `most_units`, or None if too many. `n_harvests=1` ignores the harvest."""
    if (situations := _situations(model, n_harvests, most_units)) is None:
        return None
    (conditions, chances), order = situations, np.argsort(model.kind, kind="stable")
    situation, spent_units = np.arange(len(chances)), np.zeros(len(chances), np.int64)
    steps: list[tuple[np.ndarray, np.ndarray]] = []
    for place, sensor in enumerate(order):
        largest = np.minimum(model.battery.most_units[model.kind[sensor], -1], most_units - spent_units)
        largest[conditions[situation, sensor] == SPARE] = 0
        if place and model.kind[before := order[place - 1]] == model.kind[sensor]:
            is_alike = (conditions[:, before] == conditions[:, sensor])[situation]
            largest = np.where(is_alike, np.minimum(largest, steps[-1][1]), largest)
        if (largest + 1).sum() > min(most_plans, _MOST_ENTRIES / len(order)):
            return None
        parents = np.repeat(np.arange(len(largest)), largest + 1)
        own_units = np.arange(len(parents)) - np.searchsorted(parents, parents)
        situation, spent_units = situation[parents], spent_units[parents] + own_units
        steps.append((parents.astype(np.int32), own_units.astype(np.int16)))
    units, rows = np.empty((len(situation), len(order)), np.int16), np.arange(len(situation))
    for sensor, (parents, own_units) in zip(order[::-1], steps[::-1], strict=True):
        units[:, sensor], rows = own_units[rows], parents[rows]
    return SlotPlans(n_harvests, conditions, chances, situation, units)
