"""A trace laid out by day and by time of day."""

import numpy as np

from ehdd_gym.errors import InputError, check_positive
from ehdd_gym.traces.trace import DAY_S, Trace, slot_means, spell_time_of_day

HOUR_S = 3600.0
# The share of the variance that the time of day has to explain for a daily cycle to be clear.
_CLEAR_CYCLE = 0.3
_SHORTEST_NIGHT_HOURS = 4


def default_slot_s(trace: Trace) -> float:
    """An hour, unless the samples are further apart."""
    return max(trace.step_s or HOUR_S, HOUR_S)


def by_day(trace: Trace, slot_s: float) -> np.ndarray:
    """Its means as [day, slot of the day], with NaN where there is no reading."""
    if trace.start_s is None or trace.step_s is None:
        raise InputError(
            f"{trace.source}: has no times of day, which a clock needs. Use a file with dates and times, naming "
            "their columns with time= (--time) if they were missed, and with step_s=3600 (--step-s) if they are "
            "uneven. In Python, a pandas Series with a time index works too, and so does "
            "Trace(values, step_s, start_s=0) for readings that begin at midnight."
        )
    n_slots = round(count := DAY_S / check_positive("slot_s", slot_s))
    if abs(count - n_slots) > 1e-6 * count or n_slots < 2:
        raise InputError(
            f"slot_s: a clock needs two or more whole slots in a day, and {slot_s:g} s does not give that. "
            "Use a slot such as 3600 s, and samples at least that close together."
        )
    if trace.step_s > 1.01 * slot_s:
        raise InputError(
            f"{trace.source}: has a sample every {trace.step_s:g} s, which cannot fill slots of {slot_s:g} s. "
            "Use a finer trace, or longer slots."
        )
    # A logger's clock may be a little early for its slot.
    seconds = trace.start_s + trace.step_s * np.arange(len(trace.values)) + min(trace.step_s, slot_s) / 20
    means = slot_means((seconds // slot_s).astype(np.int64), trace.values)
    return np.pad(means, (0, -len(means) % n_slots), constant_values=np.nan).reshape(-1, n_slots)


def check_covers_the_day(days: np.ndarray, source: str) -> None:
    if len(unseen := np.flatnonzero(np.isnan(days).all(axis=0))):
        first = spell_time_of_day(unseen[0] * DAY_S / days.shape[1])
        raise InputError(
            f"{source}: has no reading on any day for {len(unseen)} of the day's slots, from {first}. A clock needs "
            "them all. Use a longer trace or, if the logger sleeps in the dark, read it with missing_is_dark=True "
            "(--missing-is-dark)."
        )


def unlogged_nights(trace: Trace) -> str:
    """Return a message if some hours of the day have hardly any readings, while the others have several days'."""
    is_missing, step_s = np.isnan(trace.values), trace.step_s
    if not is_missing.any() or step_s is None or step_s >= DAY_S:
        return ""
    period_s = max(step_s, HOUR_S)
    periods = (np.arange(len(is_missing)) * step_s % DAY_S // period_s).astype(np.int64)
    seen, missed = np.bincount(periods, ~is_missing), np.bincount(periods, is_missing)
    is_dark = (missed > 0) & (seen <= 0.1 * seen.max()) & (seen.max() * step_s > 1.5 * period_s)
    if (hours := is_dark.sum() * period_s / HOUR_S) < _SHORTEST_NIGHT_HOURS:
        return ""
    return (
        f"the readings are missing at the same times each day, for about {hours:g} hours. If those are nights in "
        "which nothing is logged, read it with missing_is_dark=True (--missing-is-dark)."
    )


def check_has_nights(trace: Trace) -> None:
    """Without a clock the gaps are skipped, which would leave a sun that never sets."""
    if message := unlogged_nights(trace):
        raise InputError(f"{trace.source}: {message} To leave those hours out, pass the other readings as an array.")


def whole_days(days: np.ndarray) -> np.ndarray:
    """Without gaps, so that time never jumps: a day with much missing goes, and the others borrow from the nearest."""
    is_present = ~np.isnan(days)
    counts = is_present.sum(axis=1)
    kept = np.flatnonzero(counts >= counts.max() / 2)
    filled = np.empty((len(kept), days.shape[1]))
    for slot in range(days.shape[1]):
        seen = np.flatnonzero(is_present[:, slot])
        filled[:, slot] = days[seen[np.searchsorted((seen[1:] + seen[:-1]) / 2, kept)], slot]
    return filled


def has_daily_cycle(trace: Trace) -> bool:
    try:
        days = by_day(trace, default_slot_s(trace))
        check_covers_the_day(days, trace.source)
    except InputError:
        return False
    n_readings, n_slots = np.count_nonzero(~np.isnan(days)), days.shape[1]
    if n_readings < 1.5 * n_slots:
        return False
    unexplained = np.nansum((days - np.nanmean(days, axis=0)) ** 2) / (n_readings - n_slots)
    return bool(unexplained < (1 - _CLEAR_CYCLE) * np.nanvar(days))
