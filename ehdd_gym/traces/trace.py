"""An evenly sampled series of readings."""

from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ehdd_gym.errors import InputError, check_positive
from ehdd_gym.text import for_stdout

MAX_SAMPLES = 50_000_000
DAY_S = 86_400.0
# No instrument reads this far below 0; loggers write -999, -7999 or -9999 for a missing reading.
MISSING_BELOW = -998.5


@dataclass(frozen=True, eq=False)
class Trace:
    """Evenly sampled readings. Printing one says what was read.

    Args:
        values: The readings, in any unit. They are kept as floats, with negative ones as 0 and missing ones as NaN.
        step_s: The seconds between readings, or None if it is not known.
        source: Says what was read.
        start_s: The first reading's time of day, in seconds after midnight, or None if it is not known.

    Example:
        >>> Trace([0, -2, 410], step_s=3600).values.tolist()
        [0.0, 0.0, 410.0]
    """

    values: np.ndarray = field(repr=False)
    step_s: float | None = None
    source: str = "trace"
    start_s: float | None = None

    if TYPE_CHECKING:  # `values` is an array once the trace is made, but it can be given as a list.

        def __init__(
            self, values: ArrayLike, step_s: float | None = None, source: str = "trace", start_s: float | None = None
        ) -> None: ...

    def __post_init__(self) -> None:
        try:
            values = np.array(self.values, dtype=float)
        except (TypeError, ValueError):
            values = np.array(0.0)
        if values.ndim != 1:
            raise InputError("trace: give a file, what read_trace returns, or a flat list of readings.")
        values[np.isinf(values)] = np.nan
        object.__setattr__(self, "values", np.maximum(values, 0.0) + 0.0)
        if self.step_s is not None:
            check_positive("step_s", self.step_s)
        if self.start_s is not None and not (isinstance(self.start_s, Real) and 0 <= self.start_s < DAY_S):
            raise InputError(f"start_s: give seconds after midnight, from 0 to under 86400, not {self.start_s!r}.")
        if not len(values):
            raise InputError(f"{self.source}: is empty. Give at least two readings.")
        if np.isnan(values).all():
            raise InputError(f"{self.source}: every reading is missing. Check the column and the logger.")

    @property
    def missing_share(self) -> float:
        return float(np.isnan(self.values).mean())

    def __str__(self) -> str:
        step = "with no step" if self.step_s is None else f"{self.step_s:g} s apart"
        start = "" if self.start_s is None else f" from {spell_time_of_day(self.start_s)}"
        missing = f"{np.isnan(self.values).sum():,} missing ({self.missing_share:.1%})"
        return for_stdout(f"{self.source}: {len(self.values):,} samples {step}{start}, {missing}")

    def __repr__(self) -> str:
        return f"<Trace of {self}>"

    def averaged(self, step_s: float) -> "Trace":
        """Means over a whole number of samples; a slot with none is missing."""
        ratio = step_s / (self.step_s or step_s)
        if abs(ratio - round(ratio)) > 1e-3 * ratio or ratio < 0.5:
            raise InputError(
                f"{self.source}: has a sample every {self.step_s:g} s, which does not divide a slot of "
                f"{step_s:g} s. Use a slot that is a whole number of samples."
            )
        return Trace(slot_means(np.arange(len(self.values)) // round(ratio), self.values), step_s, self.source)


def spell_time_of_day(seconds: float) -> str:
    return f"{seconds // 3600:02.0f}:{seconds % 3600 // 60:02.0f}"


def slot_means(slots: np.ndarray, values: np.ndarray) -> np.ndarray:
    present = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.bincount(slots, np.where(present, values, 0.0)) / np.bincount(slots, present)


def level_of(readings: ArrayLike, edges: ArrayLike) -> np.ndarray:
    """Each reading's harvest level, given the lowest reading of each level."""
    return np.searchsorted(edges, readings, side="right") - 1


def clocked_level_of(days: np.ndarray, edges: ArrayLike) -> np.ndarray:
    """The same for readings as [day, slot of the day]. The edges begin again from 0 at each time of day."""
    firsts = np.flatnonzero(np.asarray(edges) == 0)
    edges_by_slot = np.split(np.asarray(edges), firsts[1:])
    return firsts + np.column_stack(list(map(level_of, days.T, edges_by_slot)))
