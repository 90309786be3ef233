"""The best value at every limit on the mean power, which is concave and piecewise linear in that limit.

The chord between two points is reached by mixing their policies, so it lies below the frontier. A point that was solved
at the price λ gives a line of that slope, which lies above it. The chord with the most room above it is split first,
by solving at its own slope.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ehdd_gym.errors import InputError, require
from ehdd_gym.model import Model
from ehdd_gym.progress import Progress
from solvers.core.criterion import criterion_of, reward_error_bound
from solvers.core.notes import Noted
from solvers.mean_limit.points import JointPoints, LocalPoints, Point, crossing_price, priced_value

if TYPE_CHECKING:
    import pandas

# The default error, as a share of the frontier's rise. A small problem goes on, for as many solves as have so many
# state-action pairs in all.
_SHARE_OF_RISE, _SPARE_PAIRS, _MOST_SPARE_SOLVES = 1e-3, 4e6, 500
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Frontier(Noted):
    """The best value under each limit on the mean power. Its arrays have an entry for each point, from 0 mW up.

    Attributes:
        power_mw: The mean planned power, in mW. The last is that of the best policy with no limit.
        value: The best value at that power.
        multiplier: The slope from each point to the next, as reward a slot per mW. That is λ* between the two.
        error_bound: The most that `value_at` can be off, at any limit.
    """

    power_mw: np.ndarray
    value: np.ndarray
    multiplier: np.ndarray
    error_bound: float

    def __repr__(self) -> str:
        ends = (f"{self.value[end]:.6g} at {self.power_mw[end]:.4g} mW" for end in (0, -1))
        return f"<Frontier of {len(self.value):,} points, from {' to '.join(ends)}, error_bound={self.error_bound:.1e}>"

    def value_at(self, power_mw: ArrayLike) -> Any:
        """Return the best value under a limit. Past the last point it rises no more.

        Args:
            power_mw: A limit on the mean planned power in mW, or an array of them.

        Returns:
            A value, or an array of them.

        Example:
            >>> import solvers
            >>> round(solvers.frontier({"n_sensors": 2}).value_at(2.5), 4)
            37.8051
        """
        limits = np.asarray(power_mw)
        if limits.dtype.kind not in "fiu" or not (limits >= 0).all():
            raise InputError(f"power_mw: give numbers of at least 0, not {power_mw!r}.")
        values = np.interp(limits, self.power_mw, self.value)
        return values if limits.ndim else float(values)

    def to_frame(self) -> "pandas.DataFrame":
        """Return a pandas frame with a row for each point. The error bound is in its `attrs`."""
        columns = {name: getattr(self, name) for name in ("power_mw", "value", "multiplier")}
        frame = require("pandas", "traces").DataFrame(columns)
        frame.attrs["error_bound"] = self.error_bound
        return frame


class _Chord(NamedTuple):
    gap: float  # the most that the frontier can lie above it
    can_split: bool
    lower: Point
    higher: Point


def _chord(model: Model, lower: Point, higher: Point) -> _Chord:
    """Its gap is where the lines of its two ends meet, which is as if their solves were mixed to its own slope."""
    price, spread = crossing_price(model, lower, higher), lower.price - higher.price
    share = (price - higher.price) / spread if spread > 0 else 0.0
    most = share * lower.most_priced_value + (1 - share) * higher.most_priced_value
    return _Chord(_gap(model, lower, higher, price, most), True, lower, higher)


def _gap(model: Model, lower: Point, higher: Point, price: float, most_priced_value: float) -> float:
    return max(most_priced_value - min(priced_value(model, end, price) for end in (lower, higher)), 0.0)


@lru_cache(maxsize=4)
def trace_frontier(model: Model, tolerance: float | None) -> Frontier:
    """With no tolerance, it takes the default share of the rise, and goes on where that is quick."""
    criterion, scale = criterion_of(model.scenario), model.slot_reward.largest_gain
    rounding = max(_ROUNDING * criterion.value_of(scale), 1e-300)
    points = (
        LocalPoints(model)
        if model.has_summed_reward
        else JointPoints(model, min(tolerance or 1, 1e-4 * scale) / 20 + rounding)
    )
    with Progress("Tracing the frontier") as progress:
        top = points.at(0.0)
        target = tolerance or _SHARE_OF_RISE * (top.value - points.idle.value)
        spare_solves = 0 if tolerance else min(_SPARE_PAIRS // points.state_action_pairs, _MOST_SPARE_SOLVES)
        chords = [_chord(model, points.idle, top)] if top.power_mw > _ROUNDING * model.scenario.unit_mw else []
        while splittable := [place for place, own in enumerate(chords) if own.can_split]:
            gap, _, lower, higher = chords[place := max(splittable, key=lambda place: chords[place].gap)]
            # Nine tenths leave room for the points' own errors.
            if gap <= (rounding if spare_solves > 0 else 0.9 * target):
                break
            progress.update((target / gap) ** 0.5, f"error at most {gap:.1e}")
            new, spare_solves = points.at(price := crossing_price(model, lower, higher)), spare_solves - 1
            new = new._replace(choice=np.zeros(0))  # Only the figures are kept.
            is_above = priced_value(model, new, price) > priced_value(model, lower, price) + rounding
            if is_above and lower.power_mw < new.power_mw < higher.power_mw:
                chords[place : place + 1] = _chord(model, lower, new), _chord(model, new, higher)
            else:
                chords[place] = _Chord(_gap(model, lower, higher, price, new.most_priced_value), False, lower, higher)

    found = [points.idle, *(chord.higher for chord in chords)]
    power_mw, value = np.array([(own.power_mw, own.value) for own in found]).T.copy()
    multiplier = np.append(np.maximum(criterion.per_slot(np.diff(value)) / np.diff(power_mw), 0.0), 0.0)
    gap = max([top.most_priced_value - value[-1], *(chord.gap for chord in chords)])
    error_bound = gap + max(own.error_bound for own in [*found, top]) + reward_error_bound(model)
    for shared in (power_mw, value, multiplier):  # The result is cached.
        shared.flags.writeable = False
    return Frontier(power_mw, value, multiplier, float(error_bound))
