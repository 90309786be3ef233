"""The loops of the Bellman operator. `Layout` explains the rows, the columns and the sorting."""

from typing import Any, NamedTuple

import numpy as np

from ehdd_gym.compiling import Index, compiled, jitable, kernel_step
from solvers.joint.transitions import Outcomes, expect_over_losses

# Columns that the search for the best action treats at once, as vector lanes.
LANES = 64
_NUMBERS_IN_CACHE_LINE = 8


class Refilling(NamedTuple):
    """From [sorted batteries kept, any new conditions] to the index of the next state in V.

    Columns have the same *pattern* if they have the same harvest levels and are sorted by the same swaps.
    """

    batteries: np.ndarray  # [row, sensor]
    refill: np.ndarray  # [sensor, units kept, new harvest level]
    harvest_levels: np.ndarray  # [pattern, sensor]
    battery_strides: np.ndarray  # [pattern, sensor]: each sensor's stride once the conditions are sorted
    pattern: np.ndarray  # [column]
    column_rank: np.ndarray  # [column]


@compiled(nogil=True)
def refill_rows(
    first: int, stop: int, refilling: Refilling, values: np.ndarray, after: np.ndarray, next_rows: np.ndarray
) -> None:
    """`next_rows` is scratch, as [pattern]."""
    for row in range(first, stop):
        for pattern in range(len(next_rows)):
            next_row = 0
            for sensor in range(len(refilling.refill)):
                kept, harvest = refilling.batteries[row, sensor], refilling.harvest_levels[pattern, sensor]
                battery = refilling.refill[sensor, np.uint64(kept), np.uint64(harvest)]
                next_row += battery * refilling.battery_strides[pattern, sensor]
            next_rows[pattern] = next_row
        for column in range(after.shape[1]):
            next_row = next_rows[np.uint64(refilling.pattern[column])]
            after[row, column] = values[np.uint64(next_row), np.uint64(refilling.column_rank[column])]


class Sorting(NamedTuple):
    """From [any batteries, sorted conditions] to the same state's index in W."""

    battery_rank: np.ndarray  # [row]
    condition_strides: np.ndarray  # [row, sensor]: each sensor's stride once the batteries are sorted
    conditions: np.ndarray  # [column, sensor]
    sun_offsets: np.ndarray  # [column]: where its sun's columns begin in W
    is_sorted_anew: np.ndarray  # [row]: whether its strides differ from those of the row before
    is_idle: bool  # whether no two sensors are alike, so that every state keeps its index


class Choices(NamedTuple):
    """The joint actions, and what each pays and leads to."""

    actions: np.ndarray  # [action, sensor]
    most_units: np.ndarray  # [row, sensor]
    rewards: np.ndarray  # [action, vector of channel levels], penalty included
    vector_of_column: np.ndarray
    excess_mw: np.ndarray  # [action]
    outcomes: Outcomes  # in fours, with the discount in their probabilities, and their drops times `LANES`
    retention: np.ndarray | None  # [sensor, units left, units kept]
    tie: float  # A later action must be better by this much.


class Iterate(NamedTuple):
    values: np.ndarray
    choice: np.ndarray
    multipliers: np.ndarray  # each state's price for its excess, or empty
    least_change: np.ndarray  # [column], over the batteries
    greatest_change: np.ndarray
    keeps_choice: bool  # whether to follow `choice`, and not search for a better one
    extrapolation: float  # how far to go beyond TV, in units of TV − V


class Tile(NamedTuple):
    """Up to `LANES` neighbouring columns, copied out so that they stay in the cache."""

    after: np.ndarray  # [row, lane]
    flat_after: np.ndarray  # the same numbers
    rewards: np.ndarray  # [action, lane], and then two rows of scratch for an action's value so far
    best: np.ndarray  # [lane], in that row so far
    chosen: np.ndarray  # [lane]
    columns: np.ndarray  # [lane], in W, for that row


@kernel_step
def _load(tile: Tile, sorting: Sorting, choices: Choices, after: np.ndarray, left: int, used: int) -> None:
    for row in range(len(tile.after)):
        for lane in range(used if sorting.is_sorted_anew[row] else 0):
            column = sorting.sun_offsets[np.uint64(left + lane)]
            for sensor in range(sorting.conditions.shape[1]):
                column += sorting.conditions[np.uint64(left + lane), sensor] * sorting.condition_strides[row, sensor]
            tile.columns[lane] = column
        sorted_row = np.uint64(sorting.battery_rank[row])
        if sorting.is_idle:
            for lane in range(used):
                tile.after[row, lane] = after[sorted_row, np.uint64(left + lane)]
        else:
            for lane in range(used):
                tile.after[row, lane] = after[sorted_row, np.uint64(tile.columns[lane])]
    expect_over_losses(tile.after, choices.retention)
    for action in range(len(choices.actions)):
        for lane in range(used):
            vector = np.uint64(choices.vector_of_column[np.uint64(left + lane)])
            tile.rewards[action, lane] = choices.rewards[action, vector]


@jitable
def _is_affordable(choices: Choices, row: int, action: int) -> bool:
    is_affordable = True
    for sensor in range(choices.actions.shape[1]):
        is_affordable &= choices.actions[action, sensor] <= choices.most_units[row, sensor]
    return is_affordable


@jitable
def _four_outcomes(outcomes: Outcomes, first: Index, index: int) -> tuple[Any, Any]:
    """Their discounted probabilities, and where they lead from an index in the flattened tile."""
    weights, drops = outcomes.probabilities, outcomes.drops
    second, third, fourth = first + np.uint64(1), first + np.uint64(2), first + np.uint64(3)
    return (weights[first], weights[second], weights[third], weights[fourth]), (
        np.uint64(index - drops[first]),
        np.uint64(index - drops[second]),
        np.uint64(index - drops[third]),
        np.uint64(index - drops[fourth]),
    )


@jitable
def _mean(after: np.ndarray, weights: Any, indices: Any, lane: Index) -> float:
    return (weights[0] * after[indices[0] + lane] + weights[1] * after[indices[1] + lane]) + (
        weights[2] * after[indices[2] + lane] + weights[3] * after[indices[3] + lane]
    )


@jitable
def _pick(condition: bool, new: float, old: float) -> float:
    """Adding 0 changes nothing, but keeps the compiler from a masked store, which is several times slower on AMD."""
    return (new if condition else old) + 0.0


@jitable
def _search(tile: Tile, choices: Choices, multipliers: np.ndarray, row: int, left: int, used: int) -> None:
    """The best action of one row, in each lane."""
    outcomes, sums, best, chosen = choices.outcomes, tile.rewards, tile.best, tile.chosen
    scratch = np.uint64(len(choices.actions)), np.uint64(len(choices.actions) + 1)
    for lane in range(LANES):
        best[lane], chosen[lane] = -np.inf, 0
    for action in range(len(choices.actions)):
        if not _is_affordable(choices, row, action):
            continue
        (value, spare), so_far, last = scratch, np.uint64(action), outcomes.starts[action + 1] - np.uint64(4)
        if len(multipliers):
            for lane in range(used):
                sums[value, lane] = sums[so_far, lane] - multipliers[row, left + lane] * choices.excess_mw[action]
            so_far = value
        for first in range(outcomes.starts[action], last, np.uint64(4)):
            weights, indices = _four_outcomes(outcomes, first, row * LANES)
            for lane in range(LANES):
                sums[spare, lane] = sums[so_far, lane] + _mean(tile.flat_after, weights, indices, np.uint64(lane))
            so_far, value, spare = spare, spare, value
        # The last four outcomes share their pass with the comparison.
        weights, indices = _four_outcomes(outcomes, last, row * LANES)
        for lane in range(LANES):
            own = sums[so_far, lane] + _mean(tile.flat_after, weights, indices, np.uint64(lane))
            is_better = own > best[lane] + choices.tie
            best[lane], chosen[lane] = _pick(is_better, own, best[lane]), _pick(is_better, action, chosen[lane])


@jitable
def _follow(tile: Tile, outcomes: Outcomes, choice: np.ndarray, row: int, left: int, used: int) -> None:
    """The value of the action that was last chosen, in each lane."""
    for lane in range(used):
        action = np.uint32(choice[row, np.uint64(left + lane)])
        value, first, stop = tile.rewards[action, lane], outcomes.starts[action], outcomes.starts[action + np.uint64(1)]
        while True:
            weights, indices = _four_outcomes(outcomes, first, row * LANES + lane)
            value += _mean(tile.flat_after, weights, indices, np.uint64(0))
            first += np.uint64(4)
            if first >= stop:
                break
        tile.best[lane] = value


@jitable
def _store(tile: Tile, iterate: Iterate, row: int, left: int, used: int) -> None:
    for lane in range(used):
        column = np.uint64(left + lane)
        change = tile.best[lane] - iterate.values[row, column]
        least, greatest = iterate.least_change[column], iterate.greatest_change[column]
        iterate.least_change[column] = _pick(change < least, change, least)
        iterate.greatest_change[column] = _pick(change > greatest, change, greatest)
        iterate.values[row, column] = tile.best[lane] + iterate.extrapolation * change
    for lane in range(0 if iterate.keeps_choice else used):
        iterate.choice[row, np.uint64(left + lane)] = tile.chosen[lane]


@compiled(nogil=True, fastmath={"contract"})
def improve(
    first: int, stop: int, sorting: Sorting, choices: Choices, after: np.ndarray, iterate: Iterate, tile: Tile
) -> None:
    """Replace these columns of V by TV."""
    for left in range(first, stop, LANES):
        used = min(LANES, stop - left)
        _load(tile, sorting, choices, after, left, used)
        for row in range(len(iterate.values)):
            if iterate.keeps_choice:
                _follow(tile, choices.outcomes, iterate.choice, row, left, used)
            else:
                _search(tile, choices, iterate.multipliers, row, left, used)
            _store(tile, iterate, row, left, used)


def new_tile(n_rows: int, n_actions: int) -> Tile:
    """Its rows begin where the cache's lines do, so that no vector is read from two lines."""
    size = (n_rows + n_actions + 4) * LANES
    memory = np.zeros(size + _NUMBERS_IN_CACHE_LINE)
    first = -memory.ctypes.data // memory.itemsize % _NUMBERS_IN_CACHE_LINE
    rows = memory[first : first + size].reshape(-1, LANES)
    after, rewards, (best, chosen) = rows[:n_rows], rows[n_rows:-2], rows[-2:]
    return Tile(after, after.ravel(), rewards, best, chosen, columns=np.empty(LANES, np.int64))
