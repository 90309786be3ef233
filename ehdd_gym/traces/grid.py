"""Puts timed readings on an even grid, with NaN in the gaps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ehdd_gym.errors import InputError
from ehdd_gym.traces.trace import MAX_SAMPLES, slot_means

_DAY_S = 86_400.0
_DAYS_BEFORE_MONTH = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])
# No instrument reads this far below 0; loggers write -999, -7999 or -9999 for a missing reading.
_MISSING_BELOW = -998.5


class Readings(NamedTuple):
    values: np.ndarray
    seconds: np.ndarray | None
    lines: Sequence[int] | None
    description: str
    has_dates: bool = False  # whether the seconds count from 1970

    def place(self, row: int) -> str:
        return f"sample {row + 1}" if self.lines is None else f"line {self.lines[row]}"


def _calendar(seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The month from 0, and the seconds into a year of 365 days."""
    months = seconds.astype("datetime64[s]").astype("datetime64[M]")
    month = months.astype(np.int64) % 12
    return month, _DAYS_BEFORE_MONTH[month] * _DAY_S + seconds - months.astype("datetime64[s]").astype(float)


def _mend_calendar(seconds: np.ndarray, step_s: float) -> np.ndarray:
    """Close jumps that are no gaps: a typical year's splices, a dropped 29 February, clocks going back."""
    steps = np.diff(seconds)
    odd = np.flatnonzero(steps != step_s)
    (month, before), (_, after) = _calendar(seconds[odd]), _calendar(seconds[odd + 1])
    by_calendar, jumps = (after - before) % (365 * _DAY_S), steps[odd]
    splices = (np.abs(jumps) > 300 * _DAY_S) & (by_calendar < 5 * _DAY_S)
    if splices.sum() == 1 and jumps[splices][0] > 0:
        splices[:] = False  # One jump forward is an outage.
    leap_days = (month == 1) & (jumps == step_s + _DAY_S) & (by_calendar == step_s)
    sunday_night = (seconds[odd] // _DAY_S % 7 == 3) & (seconds[odd] % _DAY_S < 4 * 3600)
    clocks_back = (jumps == step_s - 3600) & sunday_night & np.isin(month, (2, 3, 9, 10))
    steps[odd] = np.select([splices | leap_days, clocks_back], [by_calendar, step_s], jumps)
    return np.append(seconds[0], seconds[0] + np.cumsum(steps))


def _usual_step(seconds: np.ndarray) -> float:
    steps = np.abs(np.diff(seconds))
    steps = steps[steps > 0]
    if not len(steps):
        raise InputError("has the same time on every row. Save the times in full, or remove that column.")
    middle = np.quantile(steps, 0.5, method="lower")
    near = steps[np.abs(steps - middle) <= 0.3 * middle]
    # A logger's clock jitters about a round step.
    mean, slack = float(near.mean()), 2 * float(np.ptp(near)) / len(near) ** 0.5
    return next(
        (round(mean, d) for d in range(-1, 6) if abs(round(mean, d) - mean) <= slack + 1e-7 and round(mean, d)), mean
    )


def evenly_spaced(readings: Readings, step_s: float | None) -> tuple[np.ndarray, float | None]:
    """The values and their step. A given `step_s` averages timed readings into slots of that length."""
    values = np.where(readings.values < _MISSING_BELOW, np.nan, readings.values.clip(0))
    if readings.seconds is None or len(values) < 2:
        return values, step_s
    seconds, rows = readings.seconds, np.arange(len(values))
    if (np.diff(seconds) < 0).mean() > 0.5:
        seconds, rows = seconds[::-1], rows[::-1]
    if readings.has_dates:
        seconds = _mend_calendar(seconds, _usual_step(seconds))
    if (np.diff(seconds) < 0).any():
        order = np.argsort(seconds, kind="stable")
        seconds, rows = seconds[order], rows[order]
    values, own_step_s = values[rows], _usual_step(seconds)
    steps = np.diff(seconds) / own_step_s
    if (seconds[-1] - seconds[0]) / (step_s or own_step_s) > min(MAX_SAMPLES, 10_000 * len(values)):
        raise InputError(
            f"{readings.place(rows[np.argmax(steps) + 1])}: the time jumps by {steps.max():,.0f} steps, and a trace "
            f"holds at most {MAX_SAMPLES:,} samples, gaps included. Correct the time, or split the file."
        )
    if step_s is not None:
        if step_s < 0.99 * own_step_s:
            raise InputError(f"step_s: {step_s:g} is shorter than the file's own {own_step_s:g} s. Give at least that.")
        return slot_means(((seconds - seconds[0] + own_step_s / 2) // step_s).astype(np.int64), values), step_s

    strides = np.round(steps).astype(np.int64)
    repeated = (values[1:] == values[:-1]) | np.isnan(values[1:]) | np.isnan(values[:-1])
    off_grid = np.abs(steps - strides) > 0.35
    faults = ((strides == 0) & ~repeated) | (off_grid & (off_grid.sum() > 2 + 0.02 * len(steps)))
    if faults.any():
        first = int(np.argmax(faults))
        cause = "repeats the time before it with another reading" if steps[first] == 0 else "is off the usual step"
        raise InputError(
            f"{readings.place(rows[first + 1])}: {cause} (samples are {own_step_s:g} s apart). "
            "Correct it, or average into even slots with step_s= (--step-s)."
        )
    return slot_means(np.append(0, np.cumsum(strides)), values), own_step_s
