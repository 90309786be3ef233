"""The loops that push a distribution through one slot. `numbering` explains the blocks, and `moves` the matrices."""

from typing import Any, NamedTuple

import numpy as np

from ehdd_gym.compiling import compiled, jitable, kernel_step
from solvers.joint.transitions import Outcomes
from solvers.occupancy.moves import Moves

# The channel moves take this many numbers at a time, which then stay in the cache.
_TILE_SIZE = 16_384


class PolicyTable(NamedTuple):
    """A policy's applied actions. A *case* is a state or, if `by_row`, a row of `Numbering`.

    With `starts` empty each case has one entry.
    """

    actions: np.ndarray  # [action, sensor]
    by_row: bool
    entries: np.ndarray  # indices into `actions`
    starts: np.ndarray = np.zeros(0, dtype=np.int64)  # [case + 1]
    probabilities: np.ndarray = np.zeros(0)  # [entry]

    def means(self, by_action: np.ndarray, first_case: int, n_cases: int) -> np.ndarray:
        """In each of these cases, the mean of a figure that each action has."""
        if not len(self.starts):
            return by_action.take(self.entries[first_case : first_case + n_cases])
        starts = self.starts[first_case : first_case + n_cases + 1]
        own = slice(starts[0], starts[-1])
        return np.add.reduceat(by_action.take(self.entries[own]) * self.probabilities[own], starts[:-1] - starts[0])


class Sources(NamedTuple):
    """The states of a block that a distribution has a number for."""

    indices: np.ndarray  # in the block
    cases: np.ndarray  # in the policy's table, for the first block
    cases_in_block: int


class Spending(NamedTuple):
    """What a policy does to the batteries."""

    table: PolicyTable
    outcomes: Outcomes
    sources: Sources


class Arrays(NamedTuple):
    given: np.ndarray  # a distribution or values, as [block, source], or one row that serves for every block
    result: np.ndarray  # [block, state]
    visits: np.ndarray  # [block, action], to which the distribution is added, or empty
    spent: np.ndarray  # scratch for a whole block, by what the spending leaves
    spare: np.ndarray  # another


@jitable
def _move_rows(
    moves: Moves, move: int, source: np.ndarray, target: np.ndarray, origin: Any, into: Any, pitch: Any, length: Any
) -> None:
    """Apply one move to rows of `length` numbers, `pitch` apart, from `origin` to `into`. All are unsigned."""
    starts, sources, chances, one = moves.starts, moves.sources, moves.chances, np.uint64(1)
    for row in range(moves.shapes[move, 2]):
        entry, stop = starts[moves.first_targets[move] + row], starts[moves.first_targets[move] + row + one]
        index = np.uint64(into + row * pitch)
        if length == 1:
            total = 0.0
            for own in range(entry, stop):
                total += chances[own] * source[origin + sources[own] * pitch]
            target[index] = total
            continue
        # Two entries a pass halve the writing. An odd one goes first, and no entry at all leaves 0.
        is_odd = (stop - entry) & one
        chance, first = (chances[entry], origin + sources[entry] * pitch) if is_odd else (0.0, origin)
        for offset in range(length):
            target[index + offset] = chance * source[first + offset]
        for own in range(entry + is_odd, stop, np.uint64(2)):
            chance, first = chances[own], origin + sources[own] * pitch
            other_chance, second = chances[own + one], origin + sources[own + one] * pitch
            for offset in range(length):
                target[index + offset] += chance * source[first + offset] + other_chance * source[second + offset]


@kernel_step
def apply_move(moves: Moves, move: int, source: np.ndarray, target: np.ndarray) -> None:
    n_sources, n_targets, inner = moves.shapes[move, 1], moves.shapes[move, 2], moves.shapes[move, 3]
    for outer in range(moves.shapes[move, 0]):
        _move_rows(moves, move, source, target, outer * n_sources * inner, outer * n_targets * inner, inner, inner)


@kernel_step
def _apply_moves(moves: Moves, source: np.ndarray, result: np.ndarray, odd: np.ndarray, even: np.ndarray) -> None:
    """Apply all the moves in turn. The first, third and so on write into `odd`, but the last writes into `result`."""
    for move in range(len(moves.shapes)):
        target = result if move == len(moves.shapes) - 1 else odd
        apply_move(moves, move, source, target)
        source, odd, even = target, even, odd


@kernel_step
def _scatter(spent: np.ndarray, outcomes: Outcomes, action: Any, index: int, mass: float) -> None:
    """Move a state's mass to where the action's outcomes leave it, which must be `in_groups_of` two."""
    one = np.uint64(1)
    outcome, stop = outcomes.starts[action], outcomes.starts[action + one]
    while True:
        spent[np.uint64(index - outcomes.drops[outcome])] += mass * outcomes.probabilities[outcome]
        spent[np.uint64(index - outcomes.drops[outcome + one])] += mass * outcomes.probabilities[outcome + one]
        outcome += one + one
        if outcome >= stop:
            break


@jitable
def spend(
    distribution: np.ndarray, spent: np.ndarray, visits: np.ndarray, block: int, policy: Spending, first: Any, stop: Any
) -> None:
    """Fill `spent` with what these sources of a block leave. They are added to `visits` too, unless that is empty."""
    table, outcomes, sources = policy
    for index in range(len(spent)):
        spent[index] = 0.0
    is_mixed, first_case = len(table.starts) > 0, block * sources.cases_in_block
    if not (is_mixed or len(visits)):
        # Nearly all sweeps are of this kind, and a loop that does nothing else is twice as quick.
        for source in range(np.uint64(first), np.uint64(stop)):
            action = np.uint32(table.entries[np.uint64(first_case + sources.cases[source])])
            _scatter(spent, outcomes, action, sources.indices[source], distribution[source])
        return
    for source in range(np.uint64(first), np.uint64(stop)):
        case = first_case + sources.cases[source]
        entry, end = (table.starts[case], table.starts[case + 1]) if is_mixed else (case, case + 1)
        while entry < end:
            action = np.uint32(table.entries[np.uint64(entry)])
            mass = distribution[source] * table.probabilities[np.uint64(entry)] if is_mixed else distribution[source]
            if len(visits):
                visits[block, action] += mass
            _scatter(spent, outcomes, action, sources.indices[source], mass)
            entry += 1


@jitable
def _mean_over_outcomes(after: np.ndarray, outcomes: Outcomes, action: Any, index: int) -> float:
    """The transpose of `_scatter`."""
    one, total = np.uint64(1), 0.0
    outcome, stop = outcomes.starts[action], outcomes.starts[action + one]
    while True:
        first = outcomes.probabilities[outcome] * after[np.uint64(index - outcomes.drops[outcome])]
        total += first + outcomes.probabilities[outcome + one] * after[np.uint64(index - outcomes.drops[outcome + one])]
        outcome += one + one
        if outcome >= stop:
            break
    return total


@jitable
def add_means(after: np.ndarray, totals: np.ndarray, block: int, policy: Spending, first: Any, stop: Any) -> None:
    """The transpose of `spend`: add to each source's total the mean value of what it leaves."""
    table, outcomes, sources = policy
    first_case = block * sources.cases_in_block
    if not len(table.starts):
        for source in range(np.uint64(first), np.uint64(stop)):
            action = np.uint32(table.entries[np.uint64(first_case + sources.cases[source])])
            totals[source] += _mean_over_outcomes(after, outcomes, action, sources.indices[source])
        return
    for source in range(np.uint64(first), np.uint64(stop)):
        case, index, mean = first_case + sources.cases[source], sources.indices[source], 0.0
        for entry in range(np.uint64(table.starts[case]), np.uint64(table.starts[case + 1])):
            action = np.uint32(table.entries[entry])
            mean += table.probabilities[entry] * _mean_over_outcomes(after, outcomes, action, index)
        totals[source] += mean


@compiled(nogil=True, fastmath={"contract"})
def move_within_blocks(first: int, stop: int, arrays: Arrays, policy: Spending, moves: Moves) -> None:
    """The spending, and then all the moves but the channels'."""
    for block in range(first, stop):
        given = arrays.given[min(block, len(arrays.given) - 1)]
        spend(given, arrays.spent, arrays.visits, block, policy, np.int64(0), len(given))
        _apply_moves(moves, arrays.spent, arrays.result[block], arrays.spare, arrays.spent)


@compiled(nogil=True, fastmath={"contract"})
def expect_within_blocks(first: int, stop: int, arrays: Arrays, policy: Spending, moves: Moves) -> None:
    """The transpose of `move_within_blocks`, given its moves transposed and in the other order."""
    # The last move must not read the array that it writes.
    odd, even = (arrays.spent, arrays.spare) if len(moves.shapes) % 2 else (arrays.spare, arrays.spent)
    for block in range(first, stop):
        _apply_moves(moves, arrays.given[block], arrays.spent, odd, even)
        result = arrays.result[block]
        for source in range(len(result)):
            result[source] = 0.0
        add_means(arrays.spent, result, block, policy, np.int64(0), len(result))


@compiled(nogil=True, fastmath={"contract"})
def move_channels(
    first: int, stop: int, moves: Moves, distribution: np.ndarray, spare: np.ndarray, n_blocks: int
) -> None:
    """Apply the moves between blocks to these states of every block.

    The arrays are flat, and each move writes into the other one. So after an odd number the result is in `spare`.
    """
    width, tile = np.uint64(len(distribution) // n_blocks), max(_TILE_SIZE // n_blocks, 64)
    for left in range(first, stop, tile):
        source, target, length = distribution, spare, np.uint64(min(tile, stop - left))
        for move in range(len(moves.shapes)):
            n_levels, inner = moves.shapes[move, 1], moves.shapes[move, 3]
            for outer in range(moves.shapes[move, 0]):
                for block in range(outer * n_levels * inner, outer * n_levels * inner + inner):
                    origin = block * width + np.uint64(left)
                    _move_rows(moves, move, source, target, origin, origin, inner * width, length)
            source, target = target, source
