"""A series of times, and the jumps in it that are the calendar's and not gaps."""

from typing import NamedTuple

import numpy as np

from ehdd_gym.traces.trace import DAY_S

NO_UNIT = "numbers without a unit"
_DAYS_BEFORE_MONTH = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])


class Times(NamedTuple):
    seconds: np.ndarray
    has_dates: bool = False  # whether they count from 1970
    has_clock: bool = False  # whether they count from a midnight
    is_guess: bool = False
    how: str = ""  # what numbers were taken to be
    doubt: str = ""  # why that may be wrong, where the data do not bear it out


def _calendar(seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The month from 0, and the seconds into a year of 365 days."""
    months = seconds.astype("datetime64[s]").astype("datetime64[M]")
    month = months.astype(np.int64) % 12
    return month, _DAYS_BEFORE_MONTH[month] * DAY_S + seconds - months.astype("datetime64[s]").astype(float)


def mend_calendar(seconds: np.ndarray, step_s: float) -> np.ndarray:
    """Close jumps that are no gaps: a typical year's splices, a dropped 29 February, and summer time."""
    steps = np.diff(seconds)
    odd = np.flatnonzero(steps != step_s)
    (month, before), (_, after) = _calendar(seconds[odd]), _calendar(seconds[odd + 1])
    by_calendar, jumps = (after - before) % (365 * DAY_S), steps[odd]
    splices = (np.abs(jumps) > 300 * DAY_S) & (by_calendar < 5 * DAY_S)
    if splices.sum() == 1 and jumps[splices][0] > 0:
        splices[:] = False  # One jump forward is an outage.
    leap_days = (month == 1) & (jumps == step_s + DAY_S) & (by_calendar == step_s)
    sunday_night = (seconds[odd] // DAY_S % 7 == 3) & (seconds[odd] % DAY_S < 4 * 3600)
    clocks_back = (jumps == step_s - 3600) & sunday_night & np.isin(month, (2, 3, 9, 10))
    # A skipped hour is known to be no gap only if the clocks also go back.
    clocks_forward = (jumps == step_s + 3600) & sunday_night & np.isin(month, (2, 3, 8, 9)) & clocks_back.any()
    steps[odd] = np.select([splices | leap_days, clocks_back | clocks_forward], [by_calendar, step_s], jumps)
    # If the clocks go back before they go forward, the series began in summer time.
    first = seconds[0] - 3600 * clocks_back[clocks_back | clocks_forward][:1].sum()
    return np.append(first, first + np.cumsum(steps))


def regularity(times: Times) -> tuple[float, float]:
    """The share of the rows that repeat a time, and the share of the slots that are filled at the usual step."""
    distinct = np.unique(times.seconds)
    repeats = (len(times.seconds) - len(distinct)) / max(len(times.seconds) - 1, 1)
    if len(distinct) < 2:
        return repeats, 1.0
    step_s = float(np.quantile(np.diff(distinct), 0.5, method="lower"))
    span_s = np.ptp(mend_calendar(times.seconds, step_s) if times.has_dates else distinct)
    return repeats, min(len(distinct) * step_s / (span_s + step_s), 1.0)
