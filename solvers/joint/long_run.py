"""A policy's long-run error rate and spending, from the law that the joint state settles to.

The law is pushed forward from the start. What it has left to move is estimated from how fast its moves shrink.
"""

import math
from dataclasses import dataclass

import numpy as np

from ehdd_gym.errors import TooLargeError
from solvers.core.progress import Progress
from solvers.joint.layout import Layout
from solvers.joint.occupancy import ROUNDING_MOVE, PolicyTable, Walk, add_visits

_TOLERANCE, _RELATIVE_TOLERANCE = 2e-7, 1e-4
# The slots over which the moves' rate of shrinking is measured.
_WINDOW = 10
_MOST_STATE_SLOTS, _MOST_SLOTS = 4e9, 200_000
_SMALLEST_MOVE = 25 * ROUNDING_MOVE


@dataclass(frozen=True)
class LongRun:
    """`ErrorProbability` explains the fields, and adds how they were found."""

    value: float
    error_bound: float
    false_alarm_rate: float
    miss_rate: float
    mean_power_mw: float
    consumed_power_mw: float
    violation_rate: float


class _Settling:
    def __init__(self, layout: Layout, table: PolicyTable) -> None:
        self.walk, self._moves = Walk(layout, table), list[float]()
        self._most_slots = min(_MOST_STATE_SLOTS / self.walk.law.size, _MOST_SLOTS)

    def _shrinking(self) -> float:
        """The factor by which the moves have lately shrunk in a slot, at its slowest."""
        recent = np.array(self._moves[-_WINDOW - 1 :])
        return float((recent[1:] / recent[:-1]).max()) if len(recent) > _WINDOW else 1.0

    def _step(self) -> None:
        law, is_stalled = self.walk.law, len(self._moves) > 1 and self._moves[-1] > 0.9999 * self._moves[-2]
        before = law.copy() if is_stalled else None
        self._moves.append(self.walk.step())
        if before is not None:
            # The batteries may go round in a cycle. Holding some of the law back ends that, and keeps the long run.
            law += (before - law) / 4

    def until(self, tolerance: float) -> float:
        """Returns how far the law is estimated to be from its limit, in the 1-norm."""
        with Progress("Finding the long run") as progress:
            while len(self._moves) < self._most_slots:
                self._step()
                moved = self._moves[-1]
                if moved < _SMALLEST_MOVE:
                    return _SMALLEST_MOVE * len(self._moves)
                shrinking = self._shrinking()
                # Twice the sum of a geometric series, since the shrinking tends to slow down.
                if shrinking < 1 and (distance := 2 * moved / (1 - shrinking)) <= tolerance:
                    return distance
                progress.update(math.log(moved) / math.log(tolerance), f"slot {len(self._moves):,}")
        raise TooLargeError(f"The batteries have not settled in {len(self._moves):,} slots.")


def _figures(layout: Layout, table: PolicyTable, law: np.ndarray, distance: float) -> LongRun:
    model, (level_vectors, vector_of_column) = layout.model, layout.distinct_channel_levels()
    visits = np.zeros((len(table.actions), len(level_vectors)))
    add_visits(table, law, vector_of_column, visits)
    visits /= visits.sum()
    actions, vectors = np.nonzero(visits)
    rates = model.fusion_errors.mean_rates(level_vectors[vectors], table.actions[actions], visits[actions, vectors])
    shares, total_units, unit_mw = visits.sum(axis=1), table.actions.sum(axis=1), model.scenario.unit_mw
    return LongRun(
        value=rates.error,
        # Half of the distance is misplaced, among slots whose P_e differ by at most a half.
        error_bound=rates.error_bound + distance / 4,
        false_alarm_rate=rates.false_alarm,
        miss_rate=rates.miss,
        mean_power_mw=float(shares @ total_units) * unit_mw,
        consumed_power_mw=float(shares @ table.actions @ model.transmit_probability[model.kind]) * unit_mw,
        violation_rate=float(shares[total_units > model.spendable_units].sum()),
    )


def long_run_of(layout: Layout, table: PolicyTable) -> LongRun:
    """Raises `TooLargeError` if the law would take too long to settle."""
    settling = _Settling(layout, table)
    distance = settling.until(_TOLERANCE)
    figures = _figures(layout, table, settling.walk.law, distance)
    if distance <= (needed := max(_RELATIVE_TOLERANCE * figures.value, _SMALLEST_MOVE)):
        return figures
    return _figures(layout, table, settling.walk.law, settling.until(needed))
