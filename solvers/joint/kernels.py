"""The loops of the Bellman operator. `Layout` explains the rows, the columns and the sorting."""

from typing import NamedTuple

import numpy as np

from ehdd_gym.compiling import compiled, kernel_step
from solvers.joint.transitions import Outcomes, expect_over_losses

# Columns that the search for the best action treats at once, as vector lanes.
LANES = 64


class Refilling(NamedTuple):
    """From [sorted batteries kept, any new conditions] to the place of the next state in V.

    Columns have the same *pattern* if they have the same harvest levels and are sorted by the same swaps.
    """

    batteries: np.ndarray  # [row, sensor]
    refill: np.ndarray  # [sensor, units kept, new harvest level]
    harvest_levels: np.ndarray  # [pattern, sensor]
    battery_strides: np.ndarray  # [pattern, sensor]: each sensor's stride once the conditions are sorted
    pattern: np.ndarray  # [column]
    column_rank: np.ndarray  # [column]


@compiled(makes_arrays=False, nogil=True)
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
    """From [any batteries, sorted conditions] to the same state's place in W."""

    battery_rank: np.ndarray  # [row]
    condition_strides: np.ndarray  # [row, sensor]: each sensor's stride once the batteries are sorted
    conditions: np.ndarray  # [column, sensor]
    sun_offsets: np.ndarray  # [column]: where its sun's columns begin in W


class Choices(NamedTuple):
    """The joint actions, and what each pays and leads to."""

    actions: np.ndarray  # [action, sensor]
    most_units: np.ndarray  # [row, sensor]
    rewards: np.ndarray  # [action, vector of channel levels], penalty included
    vector_of_column: np.ndarray
    excess_mw: np.ndarray  # [action]
    outcomes: Outcomes  # with the discount in their probabilities
    retention: np.ndarray | None  # [sensor, units left, units kept]
    tie: float  # A later action must be better by this much.


class Iterate(NamedTuple):
    values: np.ndarray
    choice: np.ndarray
    multipliers: np.ndarray  # each state's price for its excess, or empty
    least_change: np.ndarray  # [column], over the batteries
    greatest_change: np.ndarray
    keeps_choice: bool  # whether to follow `choice`, and not search for a better one


class _Tile(NamedTuple):
    """Up to `LANES` neighbouring columns, copied out so that they stay in the cache."""

    after: np.ndarray  # [row, lane]
    rewards: np.ndarray  # [action, lane]
    worth: np.ndarray  # [lane], of one action in one row
    best: np.ndarray  # [lane], in that row so far
    chosen: np.ndarray  # [lane]


@kernel_step
def _load(tile: _Tile, sorting: Sorting, choices: Choices, after: np.ndarray, left: int, used: int) -> None:
    for row in range(len(tile.after)):
        for lane in range(used):
            column = sorting.sun_offsets[np.uint64(left + lane)]
            for sensor in range(sorting.conditions.shape[1]):
                column += sorting.conditions[np.uint64(left + lane), sensor] * sorting.condition_strides[row, sensor]
            tile.after[row, lane] = after[np.uint64(sorting.battery_rank[row]), np.uint64(column)]
    expect_over_losses(tile.after, choices.retention)
    for action in range(len(tile.rewards)):
        for lane in range(used):
            tile.rewards[action, lane] = choices.rewards[action, choices.vector_of_column[left + lane]]


@kernel_step
def _is_affordable(choices: Choices, row: int, action: int) -> bool:
    is_affordable = True
    for sensor in range(choices.actions.shape[1]):
        is_affordable &= choices.actions[action, sensor] <= choices.most_units[row, sensor]
    return is_affordable


@kernel_step
def _weigh(tile: _Tile, outcomes: Outcomes, row: int, action: int) -> None:
    """An action's worth in each lane. It has one outcome or an even number, which are taken two at a time."""
    begin, end = outcomes.starts[action], outcomes.starts[action + 1]
    weights, drops, after, worth = outcomes.probabilities, outcomes.drops, tile.after, tile.worth
    second = min(begin + 1, end - 1)
    weight, lower = weights[begin], np.uint64(row - drops[begin])
    next_weight, next_lower = weights[second] if second > begin else 0.0, np.uint64(row - drops[second])
    for lane in range(LANES):
        worth[lane] = tile.rewards[action, lane] + weight * after[lower, lane] + next_weight * after[next_lower, lane]
    for outcome in range(begin + 2, end, 2):
        weight, lower = weights[outcome], np.uint64(row - drops[outcome])
        next_weight, next_lower = weights[outcome + 1], np.uint64(row - drops[outcome + 1])
        for lane in range(LANES):
            worth[lane] += weight * after[lower, lane] + next_weight * after[next_lower, lane]


@kernel_step
def _search(tile: _Tile, choices: Choices, multipliers: np.ndarray, row: int, left: int, used: int) -> None:
    """The best action of one row, in each lane."""
    worth, best, chosen = tile.worth, tile.best, tile.chosen
    for lane in range(LANES):
        best[lane], chosen[lane] = -np.inf, 0
    for action in range(len(choices.actions)):
        if not _is_affordable(choices, row, action):
            continue
        _weigh(tile, choices.outcomes, row, action)
        if len(multipliers):
            for lane in range(used):
                worth[lane] -= multipliers[row, left + lane] * choices.excess_mw[action]
        for lane in range(LANES):
            is_better = worth[lane] > best[lane] + choices.tie
            best[lane] = worth[lane] if is_better else best[lane]
            chosen[lane] = action if is_better else chosen[lane]


@kernel_step
def _follow(tile: _Tile, outcomes: Outcomes, choice: np.ndarray, row: int, left: int, used: int) -> None:
    """The worth of the action that was last chosen, in each lane."""
    for lane in range(used):
        action = np.uint64(choice[row, np.uint64(left + lane)])
        worth = tile.rewards[action, lane]
        for outcome in range(np.uint64(outcomes.starts[action]), np.uint64(outcomes.starts[action + np.uint64(1)])):
            worth += outcomes.probabilities[outcome] * tile.after[np.uint64(row - outcomes.drops[outcome]), lane]
        tile.best[lane], tile.chosen[lane] = worth, action


@kernel_step
def _store(tile: _Tile, iterate: Iterate, row: int, left: int, used: int) -> None:
    for lane in range(used):
        column = np.uint64(left + lane)
        change = tile.best[lane] - iterate.values[row, column]
        iterate.least_change[column] = min(iterate.least_change[column], change)
        iterate.greatest_change[column] = max(iterate.greatest_change[column], change)
        iterate.values[row, column], iterate.choice[row, column] = tile.best[lane], tile.chosen[lane]


@compiled(makes_arrays=False, nogil=True, fastmath={"contract"})
def _improve_tiles(
    first: int, stop: int, sorting: Sorting, choices: Choices, after: np.ndarray, iterate: Iterate, tile: _Tile
) -> None:
    for left in range(first, stop, LANES):
        used = min(LANES, stop - left)
        _load(tile, sorting, choices, after, left, used)
        for row in range(len(iterate.values)):
            if iterate.keeps_choice:
                _follow(tile, choices.outcomes, iterate.choice, row, left, used)
            else:
                _search(tile, choices, iterate.multipliers, row, left, used)
            _store(tile, iterate, row, left, used)


def improve(first: int, stop: int, sorting: Sorting, choices: Choices, after: np.ndarray, iterate: Iterate) -> None:
    """Replace these columns of V by TV."""
    tile = _Tile(
        after=np.zeros((len(iterate.values), LANES)),
        rewards=np.zeros((len(choices.actions), LANES)),
        worth=np.empty(LANES),
        best=np.empty(LANES),
        chosen=np.empty(LANES, np.int64),
    )
    _improve_tiles(first, stop, sorting, choices, after, iterate, tile)
