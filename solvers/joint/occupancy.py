"""How often a policy visits each joint state, with discount.

The state's law μ_t is pushed forward until it settles, and the later slots are taken to repeat it. Since
δ = ‖μ_T − μ_{T−1}‖₁ cannot grow, that misplaces at most δ η^(T+1) / (1 − η)² of the occupancy.
"""

from typing import NamedTuple

import numpy as np

from ehdd_gym.compiling import compiled, kernel_step
from solvers.core.progress import Progress
from solvers.core.threads import split
from solvers.joint.layout import Layout
from solvers.joint.transitions import LevelMixer, Outcomes, spending_outcomes, spread_by_losses

# Columns that are treated together, so that all their rows stay in the cache.
_SPENDING_TILE, _HARVEST_TILE = 256, 64
# A law that moves less than this in a slot has settled as far as rounding lets it.
ROUNDING_MOVE = 4e-15


class PolicyTable(NamedTuple):
    """A policy's applied actions in every state of an unsorted layout, states in row-major order.

    A *cell* is a state, or a whole row if `by_row`. With `starts` empty each cell has one entry.
    """

    actions: np.ndarray  # [action, sensor]
    by_row: bool
    entries: np.ndarray  # indices into `actions`
    starts: np.ndarray = np.zeros(0, dtype=np.int64)  # [cell + 1]
    probabilities: np.ndarray = np.zeros(0)  # [entry]


class _Flow(NamedTuple):
    """Each is [row, column]."""

    law: np.ndarray  # at the start of a slot
    after: np.ndarray  # on its way through the slot
    occupancy: np.ndarray


class _Arrivals(NamedTuple):
    batteries: np.ndarray  # [row, sensor]
    row_steps: np.ndarray  # [sensor, units kept, new harvest level]: the next battery, times the sensor's stride
    harvest_levels: np.ndarray  # [column, sensor]


@kernel_step
def _entries_at(table: PolicyTable, row: int, column: int, n_columns: int) -> range:
    cell = row if table.by_row else row * n_columns + column
    if len(table.starts):
        return range(table.starts[cell], table.starts[cell + 1])
    return range(cell, cell + 1)


@kernel_step
def _spend_in_cell(flow: _Flow, table: PolicyTable, outcomes: Outcomes, row: int, left: int, right: int) -> None:
    """Move the mass of these columns of one row, which take the same actions, to the rows that spending leaves."""
    for entry in _entries_at(table, row, left, flow.law.shape[1]):
        action, share = table.entries[entry], table.probabilities[entry] if len(table.starts) else 1.0
        for outcome in range(outcomes.starts[action], outcomes.starts[action + 1]):
            lower, weight = np.uint64(row - outcomes.drops[outcome]), share * outcomes.probabilities[outcome]
            # A loop over one column would be mostly overhead.
            if table.by_row:
                for column in range(np.uint64(left), np.uint64(right)):
                    flow.after[lower, column] += weight * flow.law[row, column]
            else:
                flow.after[lower, np.uint64(left)] += weight * flow.law[row, np.uint64(left)]


@compiled(makes_arrays=False, nogil=True, fastmath={"contract"})
def _spend(first: int, stop: int, flow: _Flow, table: PolicyTable, outcomes: Outcomes) -> None:
    cell_width = _SPENDING_TILE if table.by_row else 1
    for tile in range(first, stop, _SPENDING_TILE):
        tile_stop = min(tile + _SPENDING_TILE, stop)
        for row in range(len(flow.law)):
            # Spending only lowers the row, so this one has received nothing yet.
            for column in range(np.uint64(tile), np.uint64(tile_stop)):
                flow.after[row, column] = 0.0
            for left in range(tile, tile_stop, cell_width):
                _spend_in_cell(flow, table, outcomes, row, left, tile_stop)


@kernel_step
def _recharge_tile(flow: _Flow, arrivals: _Arrivals, arrived: np.ndarray, left: int, used: int) -> None:
    for row in range(len(arrived)):
        for lane in range(used):
            column, next_row = np.uint64(left + lane), 0
            for sensor in range(len(arrivals.row_steps)):
                kept, harvest = arrivals.batteries[row, sensor], arrivals.harvest_levels[column, sensor]
                next_row += arrivals.row_steps[sensor, np.uint64(kept), np.uint64(harvest)]
            arrived[np.uint64(next_row), lane] += flow.after[row, column]


@compiled(nogil=True)
def _harvest(first: int, stop: int, flow: _Flow, arrivals: _Arrivals, weight: float) -> float:
    """Add `weight` times the law to the occupancy, replace it by the next, and return the distance moved."""
    law, moved = flow.law, 0.0
    arrived = np.zeros((len(law), min(_HARVEST_TILE, stop - first)))
    for left in range(first, stop, _HARVEST_TILE):
        used = min(_HARVEST_TILE, stop - left)
        _recharge_tile(flow, arrivals, arrived, left, used)
        for row in range(len(law)):
            for lane in range(used):
                column = np.uint64(left + lane)
                flow.occupancy[row, column] += weight * law[row, column]
                moved += abs(arrived[row, lane] - law[row, column])
                law[row, column], arrived[row, lane] = arrived[row, lane], 0.0
    return moved


class Walk:
    """The state's `law` under a policy, a slot at a time from the start."""

    def __init__(self, layout: Layout, table: PolicyTable) -> None:
        self._layout, self._table, (n_rows, _) = layout, table, layout.shape
        self.law = np.tile(layout.start_weights() / n_rows, (n_rows, 1))
        self.occupancy = np.zeros_like(self.law)
        self._flow = _Flow(self.law, after=np.empty_like(self.law), occupancy=self.occupancy)
        self._outcomes = spending_outcomes(layout.model, table.actions)
        self._move_levels = LevelMixer(layout.chains.transposed())
        row_steps = layout.refill * layout.batteries.strides[:, None, None]
        self._arrivals = _Arrivals(layout.batteries.vectors, row_steps, layout.harvest_levels)

    def step(self, weight: float = 0.0) -> float:
        """Add `weight` times the law to `occupancy`, and move on. Returns how far the law moved, in the 1-norm."""
        (n_rows, n_columns), flow, operations = self._layout.shape, self._flow, 50.0 * self.law.size
        split(_spend, n_columns, operations, flow, self._table, self._outcomes, block=8)
        if self._layout.retention is not None:
            split(spread_by_losses, n_columns, operations, flow.after, self._layout.retention, block=8)
        split(self._move_levels, n_rows, operations, flow.after)
        return sum(split(_harvest, n_columns, operations, flow, self._arrivals, weight, block=8))


def discounted_occupancy(layout: Layout, table: PolicyTable, tolerance: float) -> tuple[np.ndarray, float]:
    """Σ_t η^t μ_t, and a bound of at most `tolerance`, rounding allowing, on its error in the 1-norm."""
    discount, walk, weight = layout.model.scenario.discount, Walk(layout, table), 1.0
    with Progress("Evaluating") as progress:
        while True:
            moved = walk.step(weight)
            weight *= discount
            error = moved * weight * discount / (1 - discount) ** 2
            if error <= tolerance or moved < ROUNDING_MOVE:
                break
            progress.update(np.log(error) / np.log(tolerance))
    walk.law *= weight / (1 - discount)
    walk.occupancy += walk.law
    return walk.occupancy, error


@compiled(makes_arrays=False, nogil=True)
def add_visits(table: PolicyTable, occupancy: np.ndarray, label_of_column: np.ndarray, visits: np.ndarray) -> None:
    """Sum the occupancy into `visits`, which is [action, label]."""
    n_rows, n_columns = occupancy.shape
    for row in range(n_rows):
        for column in range(n_columns):
            for entry in _entries_at(table, row, column, n_columns):
                share = table.probabilities[entry] if len(table.starts) else 1.0
                visits[table.entries[entry], label_of_column[column]] += share * occupancy[row, column]
