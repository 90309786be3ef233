"""A harvest chain with a clock. Its levels are pairs of a time of day and the weather.

Each time of day's readings are cut into levels that are about equally likely, so that the highest is a clear sky at
any hour. A level moves only to those of the next time of day.
"""

import numpy as np

from ehdd_gym.errors import InputError
from ehdd_gym.field_types import MAX_SHARED_LEVELS
from ehdd_gym.traces.levels import Levels, starts_of_distinct, transition_counts
from ehdd_gym.traces.trace import DAY_S, clocked_level_of

# A time of day is dark if its readings all stay under this share of the brightest time's mean.
_DARK_SHARE = 0.01
_ROUNDINGS_TRIED = 2000


def _equal_edges(readings: np.ndarray, levels: int) -> np.ndarray:
    """Equal readings stay together, so there may be fewer levels."""
    starts = starts_of_distinct(readings := np.sort(readings))
    distinct = readings[starts]
    if len(distinct) == 1:
        return np.zeros(1)
    shares_below = starts[1:] / len(readings)
    last_below = np.unique([np.abs(shares_below - level / levels).argmin() for level in range(1, levels)]).astype(int)
    return np.append(0.0, (distinct[last_below] + distinct[last_below + 1]) / 2)


def _whole_units(means: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """All levels round up from the same fraction of a unit: the one that keeps the mean best."""
    roundings = np.floor(means + np.linspace(0, 1, _ROUNDINGS_TRIED, endpoint=False)[:, None])
    return roundings[np.abs((roundings - means) @ shares).argmin()].astype(np.int64)


def clock_levels(days: np.ndarray, levels: int, scale: float, source: str) -> Levels:
    """`days` is [day, slot of the day]."""
    n_slots, brightest = days.shape[1], np.nanmean(days, axis=0).max()
    edges_by_slot = [
        _equal_edges(own[~np.isnan(own)], 1 if np.nanmax(own) < _DARK_SHARE * brightest else levels) for own in days.T
    ]
    edges, slots = np.concatenate(edges_by_slot), np.repeat(np.arange(n_slots), list(map(len, edges_by_slot)))
    if len(edges) > MAX_SHARED_LEVELS:
        raise InputError(
            f"levels: {levels} for each of {n_slots} slots in a day make {len(edges):,}, over the limit of "
            f"{MAX_SHARED_LEVELS}. Give fewer levels, or a longer slot_s (--slot-s)."
        )
    is_present, level_at = ~np.isnan(days.ravel()), clocked_level_of(days, edges).ravel()
    seen = np.bincount(level_at[is_present], minlength=len(edges))
    means = scale * np.bincount(level_at[is_present], days.ravel()[is_present]) / seen
    shares = seen / np.bincount(slots, seen)[slots] / n_slots

    counts = transition_counts(level_at, is_present, len(edges), source)
    # A level seen only before a gap or at the end moves as the next time of day's levels are spread.
    for level in np.flatnonzero(counts.sum(axis=1) == 0):
        counts[level] = seen * (slots == (slots[level] + 1) % n_slots)
    matrix = counts / counts.sum(axis=1, keepdims=True)
    return Levels(_whole_units(means, shares), edges, matrix, slots * DAY_S / n_slots)
