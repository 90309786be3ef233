"""An evenly sampled series of readings."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ehdd_gym.errors import InputError, check_positive

MAX_SAMPLES = 50_000_000


@dataclass(frozen=True, eq=False)
class Trace:
    """Evenly sampled readings.

    Args:
        values: They are kept as floats, with negative readings as 0 and missing ones as NaN.
        step_s: The time between readings, or None if it is not known.
        source: Says what was read.

    Example:
        >>> Trace([0, -2, 410], step_s=3600).values.tolist()
        [0.0, 0.0, 410.0]
    """

    values: np.ndarray = field(repr=False)
    step_s: float | None = None
    source: str = "trace"

    if TYPE_CHECKING:  # `values` is an array once the trace is made, but it can be given as a list.

        def __init__(self, values: ArrayLike, step_s: float | None = None, source: str = "trace") -> None: ...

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
        if not len(values):
            raise InputError(f"{self.source}: is empty. Give at least two readings.")
        if np.isnan(values).all():
            raise InputError(f"{self.source}: every reading is missing. Check the column and the logger.")

    def averaged(self, step_s: float) -> "Trace":
        """Means over a whole number of samples; a slot with none is missing."""
        ratio = step_s / (self.step_s or step_s)
        if abs(ratio - round(ratio)) > 1e-3 * ratio or ratio < 0.5:
            raise InputError(
                f"{self.source}: has a sample every {self.step_s:g} s, which does not divide a slot of "
                f"{step_s:g} s. Use a slot that is a whole number of samples."
            )
        return Trace(slot_means(np.arange(len(self.values)) // round(ratio), self.values), step_s, self.source)


def slot_means(slots: np.ndarray, values: np.ndarray) -> np.ndarray:
    present = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.bincount(slots, np.where(present, values, 0.0)) / np.bincount(slots, present)


def level_of(readings: ArrayLike, edges: ArrayLike) -> np.ndarray:
    """Each reading's harvest level, given the lowest reading of each level."""
    return np.searchsorted(edges, readings, side="right") - 1
