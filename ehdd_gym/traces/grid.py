"""Puts timed readings on an even grid, with NaN in the gaps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ehdd_gym.errors import InputError, warn
from ehdd_gym.traces.calendar import NO_UNIT, Times, mend_calendar
from ehdd_gym.traces.trace import DAY_S, MAX_SAMPLES, MISSING_BELOW, slot_means

# The most that the grid may drift from the stated times and still tell the time of day.
_MOST_DRIFT_S = 1800.0
# Over any run of rows it may drift by this share of their time, and so many slots more.
_MOST_STRETCH, _MOST_SLOTS_OFF = 0.03, 3
# Times without a unit may be in these. Past so many they are no seconds that `step_s` could be meant to average.
_LIKELY_UNITS_S, _MOST_SECONDS = (1e-6, 1e-3, 1, 60, 3600, DAY_S), 1e8
Grid = tuple[np.ndarray, float | None, float | None]  # a `Trace`'s values, step_s and start_s


class Readings(NamedTuple):
    values: np.ndarray
    times: Times | None
    lines: Sequence[int] | None
    description: str
    found_times_in: str = ""  # the columns, if it was we who chose them and not the user or a format

    def place(self, row: int) -> str:
        return f"sample {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    @property
    def time_advice(self) -> str:
        advice = f" The times were read from {self.found_times_in}; if that is wrong, name them with time= (--time)."
        return advice if self.found_times_in else ""


def _usual_step(seconds: np.ndarray) -> float:
    steps = np.abs(np.diff(seconds))
    steps = steps[steps > 0]
    middle = np.quantile(steps, 0.5, method="lower")
    near = steps[np.abs(steps - middle) <= 0.3 * middle]
    # A logger's clock jitters about a round step.
    mean, slack = float(near.mean()), 2 * float(np.ptp(near)) / len(near) ** 0.5
    return next(
        (round(mean, d) for d in range(-1, 6) if abs(round(mean, d) - mean) <= slack + 1e-7 and round(mean, d)), mean
    )


def _in_order(times: Times) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the row that each came from."""
    seconds, rows = times.seconds, np.arange(len(times.seconds))
    if (np.diff(seconds) < 0).mean() > 0.5:
        seconds, rows = seconds[::-1], rows[::-1]
    if times.has_dates:
        seconds = mend_calendar(seconds, _usual_step(seconds))
    if (np.diff(seconds) < 0).any():
        order = np.argsort(seconds, kind="stable")
        seconds, rows = seconds[order], rows[order]
    return seconds, rows


def _check_gaps(readings: Readings, is_guess: bool, steps: np.ndarray, rows: np.ndarray) -> None:
    """`steps` are in slots."""
    n_slots, longest = steps.sum() + 1, int(np.argmax(steps))
    jump = f"{readings.place(rows[longest + 1])}: the time jumps by {steps[longest]:,.0f} steps"
    if n_slots > min(MAX_SAMPLES, 10_000 * len(rows)):
        raise InputError(
            f"{jump}, and a trace holds at most {MAX_SAMPLES:,} samples, gaps included. "
            "Correct the time, or split the file."
        )
    empty_share = np.maximum(np.round(steps) - 1, 0).sum() / n_slots
    mostly_gaps = f"the times in {readings.found_times_in} leave {empty_share:.0%} of the slots empty."
    # Times that are spelt in full can have a long outage, but a few rows far from all the others are a mistake.
    has_strays = min(longest + 1, len(steps) - longest) < 0.05 * len(rows) and steps[longest] > 0.8 * n_slots
    if readings.found_times_in and empty_share > 0.5 and (is_guess or has_strays):
        remedy = "Correct them. Or name the columns of times with time= (--time), which also says the gaps are real."
        raise InputError(f"{jump}, and {mostly_gaps} {remedy}")
    if readings.found_times_in and empty_share > 0.9 and steps[longest] < n_slots / 2:
        warn(f"The trace may be a table of means, since {mostly_gaps} If the gaps are real, give time= (--time).")


def _strides(readings: Readings, steps: np.ndarray, rows: np.ndarray, values: np.ndarray, step_s: float) -> np.ndarray:
    strides = np.round(steps).astype(np.int64)
    repeated = (values[1:] == values[:-1]) | np.isnan(values[1:]) | np.isnan(values[:-1])
    off_grid = np.abs(steps - strides) > 0.35
    faults = ((strides == 0) & ~repeated) | (off_grid & (off_grid.sum() > 2 + 0.02 * len(steps)))
    if faults.any():
        first = int(np.argmax(faults))
        cause = "repeats the time before it with another reading" if steps[first] == 0 else "is off the usual step"
        raise InputError(
            f"{readings.place(rows[first + 1])}: {cause} (samples are {step_s:g} s apart). Correct it or, if all "
            "the rows are one sensor's, average into even slots, at least that long, with step_s= (--step-s)."
            + readings.time_advice
        )
    # Jitter cancels over the rows, and another step adds up. The grid would then stretch or squeeze the time.
    for sign in (1, -1):
        drift = np.cumsum(np.append(0, sign * (steps - strides) - _MOST_STRETCH * strides))
        if (is_far := drift - np.minimum.accumulate(drift) > _MOST_SLOTS_OFF).any():
            raise InputError(
                f"{readings.place(rows[np.argmax(is_far)])}: the step changes, and here is not the usual {step_s:g} s. "
                "Average into even slots, as long as the longest step, with step_s= (--step-s)." + readings.time_advice
            )
    return strides


def _is_their_step(step_s: float, numbers: np.ndarray) -> bool:
    return bool(np.isclose(step_s / _usual_step(numbers), _LIKELY_UNITS_S, rtol=0.05, atol=0).any())


def evenly_spaced(readings: Readings, step_s: float | None, missing_is_dark: bool) -> Grid:
    """A given `step_s` averages timed readings into slots of that length."""
    values, times = np.where(readings.values < MISSING_BELOW, np.nan, readings.values.clip(0)), readings.times
    values = np.where(np.isfinite(values), values, 0.0) if missing_is_dark else values
    if times is None or len(values) < 2:
        return values, step_s, None
    if times.how == NO_UNIT:  # They still give the order and the gaps.
        values = evenly_spaced(readings._replace(times=times._replace(how="")), None, missing_is_dark)[0]
        remedy = "name their column as in 'time (s)', 'time (min)' or 'unix time'"
        if step_s is None:
            warn(f"Nothing gives the times' unit, so no step is assumed. Give step_s= (--step-s), or {remedy}.")
        elif times.seconds.max() < _MOST_SECONDS and not _is_their_step(step_s, times.seconds):
            raise InputError(
                f"step_s: nothing gives the times' unit, and in no usual one are they {step_s:g} s apart. To average "
                f'them into slots, {remedy}. If that is their step, give time="none" (--time none).'
            )
        return values, step_s, None
    if np.ptp(times.seconds) == 0:
        raise InputError(
            'has the same time on every row. Save the times in full, or ignore them with time="none" (--time none).'
            + readings.time_advice
        )
    seconds, rows = _in_order(times)
    values, own_step_s, elapsed_s = values[rows], _usual_step(seconds), seconds - seconds[0]
    if step_s is not None and step_s < 0.99 * own_step_s:
        remedy = f"Give at least that.{readings.time_advice}"
        raise InputError(f"step_s: {step_s:g} is shorter than the file's own {own_step_s:g} s. {remedy}")
    steps = np.diff(seconds) / (step_s or own_step_s)
    _check_gaps(readings, times.is_guess and not missing_is_dark, steps, rows)
    if step_s is not None:
        # The first slot is named after the one on the clock that holds its middle.
        start_s = (seconds[0] + max(step_s - own_step_s, 0) / 2) % DAY_S // step_s * step_s
        slots = ((elapsed_s + own_step_s / 2) // step_s).astype(np.int64)
        means = slot_means(slots, values)
        if missing_is_dark:  # The skipped times count as 0, but for those after the file's end.
            filled = np.minimum(np.bincount(slots) / (step_s // (0.999 * own_step_s) or 1), 1)
            means = np.nan_to_num(means) * np.append(filled[:-1], 1)
        return means, step_s, float(start_s) if times.has_clock else None
    slots = np.append(0, np.cumsum(_strides(readings, steps, rows, values, own_step_s)))
    tells_time = times.has_clock and np.abs(slots * own_step_s - elapsed_s).max() <= _MOST_DRIFT_S
    means = slot_means(slots, values)
    if missing_is_dark:
        means = np.nan_to_num(means)
    return means, own_step_s, float(seconds[0] % DAY_S) if tells_time else None
