"""Aitken's extrapolation for the sweeps that keep their choice, for as long as it helps.

Changes that shrink at a steady rate r have r / (1 − r) times the last one still to come, and a sweep can add that at
once. Where the chain cycles, as day and night do, that throws the values further off. So the first extrapolation that
has not paid by the time of the next is also the last.
"""

import math

from solvers.joint.bellman import Change

_STEADY, _SLOWEST_RATE, _SETBACK = 0.01, 0.85, 2.0


class Aitken:
    """A *width* is how far a sweep's change differs among the batteries, in any one unit."""

    def __init__(self) -> None:
        self._widths: list[float] = []
        self._has_given_up = False
        # The width that plain sweeps would have reached by now, and the rate and the largest change when we last
        # extrapolated.
        self._plain_width, self._rate, self._size = math.inf, 1.0, math.inf

    def begin_run(self, width: float) -> None:
        """Call this after a sweep that searched. Its new actions make the earlier widths meaningless."""
        self._widths, self._plain_width = [width], max(self._plain_width * self._rate, width)

    def next_extrapolation(self, width: float, change: Change) -> float:
        """Return how far the next sweep should go beyond TV, given the last one, which kept its choice."""
        self._widths.append(width)
        self._plain_width *= self._rate
        if self._has_given_up or len(self._widths) < 3:
            return 0.0
        rate, earlier_rate = width / self._widths[-2], self._widths[-2] / self._widths[-3]
        if rate > _SLOWEST_RATE or abs(rate - earlier_rate) > _STEADY:
            return 0.0
        # A width does not see the part that is the same for all batteries, and that must not grow either.
        size = max(-change.least.min(), change.greatest.max())
        self._has_given_up = width > _SETBACK * self._plain_width or size > self._size
        self._widths, self._plain_width, self._rate, self._size = [], width, rate, size
        return 0.0 if self._has_given_up else rate / (1 - rate)
