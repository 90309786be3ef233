"""The Markov chain that a fixed policy makes of the joint state."""

import math
from functools import cached_property, reduce

import numpy as np

from solvers.core.threads import split
from solvers.occupancy import kernels
from solvers.occupancy.kernels import PolicyTable
from solvers.occupancy.moves import Move, Moves, channel_moves, joined, slab_moves
from solvers.occupancy.numbering import Numbering
from solvers.occupancy.spending import merged_by_row, spending_by_action
from solvers.occupancy.vectors import combine

_NO_VISITS = np.zeros((0, 0))


def _spread(starts: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For these rows of a sparse table: each of their entries' place among `rows`, and its index in the table."""
    counts = starts[rows + 1] - starts[rows]
    places = np.repeat(np.arange(len(rows)), counts)
    return places, np.arange(len(places)) + (starts[rows] - np.cumsum(counts) + counts)[places]


class PolicyChain:
    """A *distribution* is [slab, reachable place]. Only the start has mass elsewhere, so its slot is taken apart."""

    def __init__(self, numbering: Numbering, table: PolicyTable) -> None:
        self.model, self.numbering, self.table = numbering.model, numbering, table
        self._listed_moves, self.reachable, self._slab_start = slab_moves(self.model)
        self._moves, self._channel_moves = joined(self._listed_moves), joined(channel_moves(self.model))
        self._spending_by_action = spending_by_action(numbering, table)
        self._spending = merged_by_row(self._spending_by_action)
        self._sources = self._sources_at(self.reachable)
        self._channel_start = reduce(np.kron, self.model.channel_start[self.model.kind])
        self._slab_weights = self._channel_start[:, None] if numbering.by_channel else np.ones((1, 1))
        self.shape = numbering.n_slabs, len(self.reachable)
        self.size, self._spare = math.prod(self.shape), np.empty(self.shape)
        self._scratch: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        # The search for the value leaves a distribution here, from which that for the long run can start.
        self.long_run_start: np.ndarray | None = None

    @cached_property
    def first_slot(self) -> tuple[np.ndarray, np.ndarray]:
        """The start's visits, and the distribution of the second slot."""
        return self._visits_and_next(self._slab_start[None], is_start=True)

    def _sources_at(self, places: np.ndarray) -> kernels.Sources:
        if self.table.by_row:
            return kernels.Sources(places, self.numbering.rows_of(places), 0)
        return kernels.Sources(places, places, self.numbering.slab_size)

    def _scratch_from(self, first_slab: int) -> tuple[np.ndarray, np.ndarray]:
        """Each thread has its own."""
        if first_slab not in self._scratch:
            self._scratch[first_slab] = np.zeros(self.numbering.slab_size), np.zeros(self.numbering.slab_size)
        return self._scratch[first_slab]

    def _move_slabs(
        self,
        first: int,
        stop: int,
        sources: kernels.Sources,
        distribution: np.ndarray,
        moved: np.ndarray,
        visits: np.ndarray,
    ) -> None:
        work = kernels.Pass(distribution, moved, visits, *self._scratch_from(first))
        spending = self._spending_by_action if len(visits) else self._spending
        kernels.move_within_slabs(first, stop, work, *spending, sources, self._moves)

    def _push(self, distribution: np.ndarray, moved: np.ndarray, visits: np.ndarray, is_start: bool = False) -> None:
        (n_slabs, n_places), sources = self.shape, self._sources
        if is_start:
            sources = self._sources_at(np.arange(self.numbering.slab_size))
        # The channel moves swap the two arrays once for each sensor, and must end in `moved`.
        is_odd = self.numbering.by_channel and len(self.model.kind) % 2
        within, other = (self._spare, moved) if is_odd else (moved, self._spare)
        split(
            self._move_slabs, n_slabs, 30.0 * n_slabs * self.numbering.slab_size, sources, distribution, within, visits
        )
        if is_start:
            within *= self._slab_weights
            visits *= self._slab_weights
        if self.numbering.by_channel:
            arguments = self._channel_moves, within.ravel(), other.ravel(), n_slabs
            split(kernels.move_channels, n_places, 10.0 * moved.size, *arguments, block=8)

    def step(self, distribution: np.ndarray, moved: np.ndarray) -> None:
        """Write the distribution of the next slot into `moved`."""
        self._push(distribution, moved, _NO_VISITS)

    def change_in_a_slot(self, distribution: np.ndarray) -> float:
        """In the 1-norm. It is 0 for a stationary distribution."""
        self.step(distribution, moved := np.empty(self.shape))
        return combine(moved, 1.0, (-1.0, distribution)).norm

    @cached_property
    def _backward_moves(self) -> tuple[Moves, Moves]:
        """Those within a slab, and the channels'."""
        within, between = self._listed_moves[::-1], channel_moves(self.model)
        return joined([move.transposed() for move in within]), joined([move.transposed() for move in between])

    def _expect_in_slabs(self, first: int, stop: int, values: np.ndarray, expected: np.ndarray) -> None:
        work, (moves, _) = kernels.Pass(values, expected, _NO_VISITS, *self._scratch_from(first)), self._backward_moves
        kernels.expect_within_slabs(first, stop, work, *self._spending, self._sources, moves)

    def _expect_over_channels(self, values: np.ndarray, scratch: np.ndarray) -> np.ndarray:
        if not self.numbering.by_channel:
            return values
        (n_slabs, n_places), (_, between) = self.shape, self._backward_moves
        # As in `_push`, but these moves must end in the spare array.
        source, other = (scratch, self._spare) if len(self.model.kind) % 2 else (self._spare, scratch)
        source[:] = values
        split(
            kernels.move_channels, n_places, 10.0 * self.size, between, source.ravel(), other.ravel(), n_slabs, block=8
        )
        return self._spare

    def expect(self, values: np.ndarray, expected: np.ndarray) -> None:
        """Write each state's mean of the next slot's `values` into `expected`. This is the transpose of `step`."""
        n_slabs, values = self.shape[0], self._expect_over_channels(values, expected)
        split(self._expect_in_slabs, n_slabs, 30.0 * n_slabs * self.numbering.slab_size, values, expected)

    def add_next_values(self, values: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """Add η times that mean to `totals`, which has every place and not just the reachable ones.

        Returns the mean from each place that the spending may leave. Both are [slab, place].
        """
        sources, (moves, _) = self._sources_at(np.arange(self.numbering.slab_size)), self._backward_moves
        values, after = self._expect_over_channels(values, np.empty(self.shape)), np.empty_like(totals)

        def add_in_slabs(first: int, stop: int) -> None:
            for slab in range(first, stop):
                # The kernel leaves in `spent` what is to be returned, and writes the means into `after` meanwhile.
                work = kernels.Pass(values, after, _NO_VISITS, *self._scratch_from(first))
                kernels.expect_within_slabs(slab, slab + 1, work, *self._spending, sources, moves)
                totals[slab] += self.model.scenario.discount * after[slab]
                after[slab] = work.spent

        split(add_in_slabs, len(totals), 30.0 * totals.size)
        return after

    def moves_on_all_slabs(self) -> list[Move]:
        """Every stage of a slot after the spending, on flat arrays."""
        (n_slabs, n_places), between = self.shape, channel_moves(self.model) if self.numbering.by_channel else []
        within = [move.repeated(outside=n_slabs) for move in self._listed_moves]
        return within + [move.repeated(inside=n_places) for move in between]

    def _choices(self) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of a state, by its flat index, and an entry of its spending."""
        sources, table = self._sources, self._spending.table
        cells = (np.arange(self.shape[0])[:, None] * sources.cells_in_slab + sources.cells).ravel()
        if not len(table.starts):
            return np.arange(self.size), table.entries[cells]
        states, entries = _spread(table.starts, cells)
        return states, table.entries[entries]

    def count_spending_edges(self) -> int:
        return int(np.diff(self._spending.outcomes.starts)[self._choices()[1]].sum())

    def spending_edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of a state and a place that its spending can lead to, as flat indices."""
        (states, entries), outcomes = self._choices(), self._spending.outcomes
        choices, listed = _spread(outcomes.starts.astype(np.int64), entries)
        is_possible = outcomes.probabilities[listed] > 0
        states, drops = states[choices[is_possible]], outcomes.drops[listed[is_possible]]
        slabs, places = np.divmod(states, self.shape[1])
        return states, slabs * self.numbering.slab_size + self.reachable[places] - drops

    def _visits_and_next(self, distribution: np.ndarray, is_start: bool) -> tuple[np.ndarray, np.ndarray]:
        visits, moved = np.zeros((self.shape[0], len(self.table.actions))), np.empty(self.shape)
        self._push(distribution, moved, visits, is_start)
        # A policy that ignores the channels meets each vector of them as often as it occurs.
        return (visits if self.numbering.by_channel else self._channel_start[:, None] * visits).T, moved

    def visits(self, distribution: np.ndarray) -> np.ndarray:
        """How much of a distribution takes each action, as [action, vector of channel levels]."""
        return self._visits_and_next(distribution, is_start=False)[0]

    def on_every_state(self, distribution: np.ndarray) -> np.ndarray:
        """That much of the start's distribution plus this one, as [slab, place]."""
        whole = self._slab_weights * self._slab_start
        whole[:, self.reachable] += distribution
        return whole
