"""The loops that push a distribution through one slot. `numbering` explains the slabs, and `moves` the matrices."""

from typing import Any, NamedTuple

import numpy as np

from ehdd_gym.compiling import compiled, jitable, kernel_step
from solvers.joint.transitions import Outcomes
from solvers.occupancy.moves import Moves

# The channel moves take this many numbers at a time, which then stay in the cache.
_TILE_SIZE = 16_384


class PolicyTable(NamedTuple):
    """A policy's applied actions. A *cell* is a state or, if `by_row`, a row of `Numbering`.

    With `starts` empty each cell has one entry.
    """

    actions: np.ndarray  # [action, sensor]
    by_row: bool
    entries: np.ndarray  # indices into `actions`
    starts: np.ndarray = np.zeros(0, dtype=np.int64)  # [cell + 1]
    probabilities: np.ndarray = np.zeros(0)  # [entry]

    def means(self, by_action: np.ndarray, first_cell: int, n_cells: int) -> np.ndarray:
        """In each of these cells, the mean of a figure that each action has."""
        if not len(self.starts):
            return by_action.take(self.entries[first_cell : first_cell + n_cells])
        starts = self.starts[first_cell : first_cell + n_cells + 1]
        own = slice(starts[0], starts[-1])
        return np.add.reduceat(by_action.take(self.entries[own]) * self.probabilities[own], starts[:-1] - starts[0])


class Sources(NamedTuple):
    """The states of a slab that a distribution has a number for."""

    places: np.ndarray  # in the slab
    cells: np.ndarray  # in the policy's table, for the first slab
    cells_in_slab: int


class Pass(NamedTuple):
    distribution: np.ndarray  # [slab, source], or one row that serves for every slab
    moved: np.ndarray  # [slab, reachable place]
    visits: np.ndarray  # [slab, action], to which the distribution is added, or empty
    spent: np.ndarray  # a whole slab of scratch
    spare: np.ndarray  # another


@jitable
def _move_block(
    moves: Moves, move: int, source: np.ndarray, target: np.ndarray, origin: Any, into: Any, pitch: Any, length: Any
) -> None:
    """Rows of `length` numbers, `pitch` apart, from `origin` to `into`. All four are unsigned."""
    starts, sources, chances, one = moves.starts, moves.sources, moves.chances, np.uint64(1)
    for row in range(moves.shapes[move, 2]):
        entry, stop = starts[moves.first_targets[move] + row], starts[moves.first_targets[move] + row + one]
        place = np.uint64(into + row * pitch)
        if length == 1:
            total = 0.0
            for own in range(entry, stop):
                total += chances[own] * source[origin + sources[own] * pitch]
            target[place] = total
            continue
        # Two entries a pass halve the writing. An odd one goes first, and no entry at all leaves 0.
        is_odd = (stop - entry) & one
        chance, first = (chances[entry], origin + sources[entry] * pitch) if is_odd else (0.0, origin)
        for offset in range(length):
            target[place + offset] = chance * source[first + offset]
        for own in range(entry + is_odd, stop, np.uint64(2)):
            chance, first = chances[own], origin + sources[own] * pitch
            other_chance, second = chances[own + one], origin + sources[own + one] * pitch
            for offset in range(length):
                target[place + offset] += chance * source[first + offset] + other_chance * source[second + offset]


@kernel_step
def _move_slab(moves: Moves, source: np.ndarray, result: np.ndarray, odd: np.ndarray, even: np.ndarray) -> None:
    """All the moves in turn. The first, third and so on write into `odd`, but the last writes into `result`."""
    for move in range(len(moves.shapes)):
        target = result if move == len(moves.shapes) - 1 else odd
        n_sources, n_targets, inner = moves.shapes[move, 1], moves.shapes[move, 2], moves.shapes[move, 3]
        for outer in range(moves.shapes[move, 0]):
            _move_block(moves, move, source, target, outer * n_sources * inner, outer * n_targets * inner, inner, inner)
        source, odd, even = target, even, odd


@kernel_step
def _scatter(spent: np.ndarray, outcomes: Outcomes, action: Any, place: int, mass: float) -> None:
    """Move a state's mass to where the action's outcomes leave it, which must be `in_groups_of` two."""
    one = np.uint64(1)
    outcome, stop = outcomes.starts[action], outcomes.starts[action + one]
    while True:
        spent[np.uint64(place - outcomes.drops[outcome])] += mass * outcomes.probabilities[outcome]
        spent[np.uint64(place - outcomes.drops[outcome + one])] += mass * outcomes.probabilities[outcome + one]
        outcome += one + one
        if outcome >= stop:
            break


@kernel_step
def _spend(work: Pass, slab: int, table: PolicyTable, outcomes: Outcomes, sources: Sources) -> None:
    spent, distribution, first_cell = (
        work.spent,
        work.distribution[min(slab, len(work.distribution) - 1)],
        slab * sources.cells_in_slab,
    )
    for place in range(len(spent)):
        spent[place] = 0.0
    is_mixed = len(table.starts) > 0
    if not (is_mixed or len(work.visits)):
        # Nearly all sweeps are of this kind, and a loop that does nothing else is twice as quick.
        for source in range(len(distribution)):
            action = np.uint32(table.entries[np.uint64(first_cell + sources.cells[source])])
            _scatter(spent, outcomes, action, sources.places[source], distribution[source])
        return
    for source in range(len(distribution)):
        cell = first_cell + sources.cells[source]
        entry, stop = (table.starts[cell], table.starts[cell + 1]) if is_mixed else (cell, cell + 1)
        while entry < stop:
            action = np.uint32(table.entries[np.uint64(entry)])
            mass = distribution[source] * table.probabilities[np.uint64(entry)] if is_mixed else distribution[source]
            if len(work.visits):
                work.visits[slab, action] += mass
            _scatter(spent, outcomes, action, sources.places[source], mass)
            entry += 1


@compiled(makes_arrays=False, nogil=True, fastmath={"contract"})
def move_within_slabs(
    first: int, stop: int, work: Pass, table: PolicyTable, outcomes: Outcomes, sources: Sources, moves: Moves
) -> None:
    """The spending, and then all the moves but the channels'."""
    for slab in range(first, stop):
        _spend(work, slab, table, outcomes, sources)
        _move_slab(moves, work.spent, work.moved[slab], work.spare, work.spent)


@compiled(makes_arrays=False, nogil=True, fastmath={"contract"})
def expect_within_slabs(
    first: int, stop: int, work: Pass, table: PolicyTable, outcomes: Outcomes, sources: Sources, moves: Moves
) -> None:
    """The transpose of `move_within_slabs`, given its moves transposed and in the other order."""
    # The last move must not read the array that it writes.
    odd, even = (work.spent, work.spare) if len(moves.shapes) % 2 else (work.spare, work.spent)
    after, is_mixed, one = work.spent, len(table.starts) > 0, np.uint64(1)
    for slab in range(first, stop):
        _move_slab(moves, work.distribution[slab], after, odd, even)
        for source in range(len(sources.places)):
            cell, place, mean = slab * sources.cells_in_slab + sources.cells[source], sources.places[source], 0.0
            entry, end = (table.starts[cell], table.starts[cell + 1]) if is_mixed else (cell, cell + 1)
            while entry < end:
                action, total = np.uint32(table.entries[np.uint64(entry)]), 0.0
                for outcome in range(outcomes.starts[action], outcomes.starts[action + one]):
                    total += outcomes.probabilities[outcome] * after[np.uint64(place - outcomes.drops[outcome])]
                mean += total * table.probabilities[np.uint64(entry)] if is_mixed else total
                entry += 1
            work.moved[slab, source] = mean


@compiled(makes_arrays=False, nogil=True, fastmath={"contract"})
def move_channels(
    first: int, stop: int, moves: Moves, distribution: np.ndarray, spare: np.ndarray, n_slabs: int
) -> None:
    """On these places of every slab. The arrays are flat. After an odd number of moves the result is in `spare`."""
    width, tile = np.uint64(len(distribution) // n_slabs), max(_TILE_SIZE // n_slabs, 64)
    for left in range(first, stop, tile):
        source, target, length = distribution, spare, np.uint64(min(tile, stop - left))
        for move in range(len(moves.shapes)):
            n_levels, inner = moves.shapes[move, 1], moves.shapes[move, 3]
            for outer in range(moves.shapes[move, 0]):
                for slab in range(outer * n_levels * inner, outer * n_levels * inner + inner):
                    origin = slab * width + np.uint64(left)
                    _move_block(moves, move, source, target, origin, origin, inner * width, length)
            source, target = target, source
