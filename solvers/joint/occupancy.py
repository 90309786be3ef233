"""How often a policy visits each joint state, with discount.

The state's law μ_t is pushed forward until it settles, and the later slots are taken to repeat it. Since
δ = ‖μ_T − μ_{T−1}‖₁ cannot grow, that misplaces at most δ η^(T+1) / (1 − η)² of the occupancy.
"""

from typing import NamedTuple

import numpy as np

from ehdd_gym.compiling import compiled
from solvers.core.progress import Progress
from solvers.core.threads import split
from solvers.joint.layout import Layout
from solvers.joint.transitions import mix_rows, spending_outcomes


class PolicyTable(NamedTuple):
    """A policy's applied actions in every state of an unsorted layout, states in row-major order.

    A *cell* is a state, or a whole row if `by_row`. With `starts` empty each cell has one entry.
    """

    actions: np.ndarray  # [action, sensor]
    by_row: bool
    starts: np.ndarray  # [cell + 1]
    entries: np.ndarray  # indices into `actions`
    probabilities: np.ndarray


@compiled(inline="always")
def _entry_range(starts: np.ndarray, cell: int) -> tuple[int, int]:
    return (starts[cell], starts[cell + 1]) if len(starts) else (cell, cell + 1)


@compiled(nogil=True, fastmath={"contract"})
def _spend(
    first: int, stop: int, after: np.ndarray, law: np.ndarray, by_row: bool, starts: np.ndarray, entries: np.ndarray,
    probabilities: np.ndarray, outcome_starts: np.ndarray, drops: np.ndarray, weights: np.ndarray,
) -> None:  # fmt: skip
    n_rows, n_columns = law.shape
    width = 256 if by_row else 1
    for tile in range(first, stop, 256):
        tile_stop = min(tile + 256, stop)
        for row in range(n_rows):
            # Spending only lowers the row, so this one has received nothing yet.
            after[row, tile:tile_stop] = 0.0
            for left in range(tile, tile_stop, width):
                begin, end = _entry_range(starts, row if by_row else row * n_columns + left)
                for entry in range(begin, end):
                    action, share = entries[entry], probabilities[entry] if len(starts) else 1.0
                    for outcome in range(outcome_starts[action], outcome_starts[action + 1]):
                        lower, weight = np.uint64(row - drops[outcome]), share * weights[outcome]
                        if by_row:
                            for column in range(np.uint64(left), np.uint64(tile_stop)):
                                after[lower, column] += weight * law[row, column]
                        else:
                            after[lower, np.uint64(left)] += weight * law[row, np.uint64(left)]


@compiled(nogil=True)
def _harvest(
    first: int, stop: int, law: np.ndarray, occupancy: np.ndarray, weight: float, after: np.ndarray,
    batteries: np.ndarray, arriving: np.ndarray, strides: np.ndarray, capacity: int,
) -> float:  # fmt: skip
    """Add `weight` times the law to the occupancy, replace it by the next, and return the distance moved."""
    n_rows, moved = len(law), 0.0
    arrived = np.zeros((n_rows, min(64, stop - first)))
    for left in range(first, stop, 64):
        used = min(64, stop - left)
        for row in range(n_rows):
            for lane in range(used):
                column, filled = np.uint64(left + lane), 0
                for sensor in range(len(strides)):
                    filled += min(batteries[row, sensor] + arriving[column, sensor], capacity) * strides[sensor]
                arrived[np.uint64(filled), lane] += after[row, column]
        for row in range(n_rows):
            for lane in range(used):
                column = np.uint64(left + lane)
                occupancy[row, column] += weight * law[row, column]
                moved += abs(arrived[row, lane] - law[row, column])
                law[row, column], arrived[row, lane] = arrived[row, lane], 0.0
    return moved


@compiled(nogil=True)
def _tally(
    occupancy: np.ndarray, levels: np.ndarray, reward: np.ndarray, actions: np.ndarray, by_row: bool,
    starts: np.ndarray, entries: np.ndarray, probabilities: np.ndarray,
) -> tuple[np.ndarray, float]:  # fmt: skip
    n_rows, n_columns = occupancy.shape
    by_action, divergence = np.zeros(len(actions)), 0.0
    for row in range(n_rows):
        in_row = 0.0
        for column in range(n_columns):
            begin, end = _entry_range(starts, row if by_row else row * n_columns + column)
            for entry in range(begin, end):
                action, mass = entries[entry], occupancy[row, column] * (probabilities[entry] if len(starts) else 1.0)
                by_action[action] += mass
                for sensor in range(len(reward)):
                    in_row += mass * reward[sensor, levels[column, sensor], actions[action, sensor]]
        divergence += in_row
    return by_action, divergence


def discounted_occupancy(layout: Layout, table: PolicyTable, tolerance: float) -> tuple[np.ndarray, float]:
    """Σ_t η^t μ_t, and a bound of at most `tolerance`, rounding allowing, on its error in the 1-norm."""
    scenario, (n_rows, n_columns) = layout.model.scenario, layout.shape
    discount = scenario.discount
    law = np.tile(layout.start_weights() / n_rows, (n_rows, 1))
    occupancy, after = np.zeros_like(law), np.empty_like(law)
    spending = *table[1:], *spending_outcomes(layout.model, table.actions)
    backward_chains = np.ascontiguousarray(layout.chains.transpose(0, 2, 1))
    refill = layout.batteries.vectors, layout.arriving, layout.batteries.strides, scenario.battery_capacity
    operations, weight = 50.0 * law.size, 1.0
    with Progress("Evaluating") as progress:
        while True:
            split(_spend, n_columns, operations, after, law, *spending, block=8)
            split(mix_rows, n_rows, operations, after, backward_chains)
            moved = sum(split(_harvest, n_columns, operations, law, occupancy, weight, after, *refill, block=8))
            weight *= discount
            error = moved * weight * discount / (1 - discount) ** 2
            if error <= tolerance or moved < 4e-15:
                break
            progress.update(np.log(error) / np.log(tolerance))
    law *= weight / (1 - discount)
    occupancy += law
    return occupancy, error


def tally(layout: Layout, table: PolicyTable, occupancy: np.ndarray) -> tuple[np.ndarray, float]:
    """The occupancy of each action, and the discounted divergence."""
    return _tally(occupancy, layout.levels, layout.model.reward[layout.model.kind], *table)
