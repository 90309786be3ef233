"""Refuses rows that are no single series in time: those of several sensors, or a table of means."""

from collections.abc import Mapping, Sequence

import numpy as np

from ehdd_gym.errors import InputError
from ehdd_gym.traces.calendar import Times, regularity
from ehdd_gym.traces.names import date_parts, is_id_name
from ehdd_gym.traces.trace import DAY_S

TABLE_OF_MEANS = "has months and hours but no days, so it is a table of means. Give a series of readings."


def _take_turns(groups: np.ndarray, values: np.ndarray, is_id: bool) -> bool:
    """Return whether a few labels keep coming back. Unless they are ids, each must also have readings of its own."""
    n_groups, n_turns = groups.max() + 1, np.count_nonzero(np.diff(groups))
    if not 1 < n_groups <= n_turns / 3:
        return False
    within_groups, as_they_come = (
        np.nansum(np.abs(np.diff(own))) for own in (values[np.argsort(groups, kind="stable")], values)
    )
    return is_id or bool(n_turns > 0.4 * len(groups) and within_groups < as_they_come / 3)


def check_one_series(
    times: Times, values: np.ndarray, labels: Mapping[str, Sequence[str]], are_times_named: bool
) -> None:
    """`labels` holds the columns that could tell one series from another, each under the name to type for it."""
    if not labels:
        return
    repeats, midnights = regularity(times)[0], np.diff(times.seconds // DAY_S) != 0
    for name, cells in labels.items():
        groups = np.unique(cells, return_inverse=True)[1]
        is_common = repeats > (0 if is_id_name(name) else 0.2) and groups.max() < len(groups) / 2
        # Without dates, a second series looks like the next day.
        parts_days = not times.has_dates and midnights.any() and np.array_equal(np.diff(groups) != 0, midnights)
        parts_repeats = is_common and 1 - len(np.unique(times.seconds + 1j * groups)) / len(groups) < repeats / 2
        if parts_repeats or (parts_days and is_id_name(name)) or _take_turns(groups, values, is_id_name(name)):
            remedy = "Keep the rows of one, in the file or in a pandas table that you pass instead."
            raise InputError(f"has a series for each value in {name}, over the same times. {remedy}")
        if parts_days and "month" in date_parts(name.strip("'")):
            raise InputError(TABLE_OF_MEANS)
        if parts_days and not are_times_named:
            remedy = "If they are, name the clock with time= (--time). If that column counts the days, name it first."
            raise InputError(f"has a clock that starts again wherever {name} changes, as days in a row would. {remedy}")
