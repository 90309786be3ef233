"""The Markov chain that a fixed policy makes of the joint state.

A slot has three stages, and the chain's transition matrix is their product:

    P = (the policy's spending) · (the losses, the harvest levels' move and the harvest) · (the channel levels' move)

The first two stay within a block of states, as `numbering` defines it, and the third moves whole blocks. No matrix is
built. `step` applies the stages to a distribution, and `expect` applies them in the other order to values.

A battery holds at least what it has just harvested, so after the first slot only some states of a block are
*reachable*. Distributions and values are [block, reachable state] unless a method says otherwise.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

from solvers.core.criterion import criterion_of
from solvers.core.threads import split
from solvers.joint.transitions import in_groups_of, spending_outcomes
from solvers.occupancy import kernels
from solvers.occupancy.day import Day, clock_of
from solvers.occupancy.kernels import PolicyTable, Sources, Spending
from solvers.occupancy.moves import Moves, block_moves, channel_moves, joined
from solvers.occupancy.numbering import Numbering
from solvers.occupancy.vectors import combine

_NO_VISITS = np.zeros((0, 0))
_PAIRS_IN_A_BATCH = 100_000
# Roughly the operations for one state, by which the work is shared among threads.
_OPERATIONS_IN_BLOCK, _OPERATIONS_IN_CHANNEL_MOVE = 30.0, 10.0


class PolicyChain:
    def __init__(self, numbering: Numbering, table: PolicyTable) -> None:
        self.model, self.numbering, self.table = numbering.model, numbering, table
        self.listed_moves, self.reachable, self._start_in_block = block_moves(self.model)
        self.shape = numbering.n_blocks, len(self.reachable)
        self.size = math.prod(self.shape)
        # The search for the value leaves a distribution here, from which that for the long run can start.
        self.long_run_start: np.ndarray | None = None
        # Where the value is itself a long-run figure, the search for it leaves what P_e needs.
        self.known_limit: Any = None

        # The three stages.
        self.outcomes = in_groups_of(2, spending_outcomes(self.model, table.actions, numbering.battery_strides))
        self.sources = self._sources_at(self.reachable)
        self._within_blocks, self._between_blocks = joined(self.listed_moves), joined(channel_moves(self.model))

        self._channel_start = reduce(np.kron, self.model.channel_start[self.model.kind])[:, None]  # [vector, 1]
        self._block_start = self._channel_start if numbering.by_channel else np.ones((1, 1))  # [block, 1]
        self._spare = np.empty(self.shape)
        self._scratch: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def _sources_at(self, indices: np.ndarray) -> Sources:
        """Return where these states of a block find their actions in the policy's table."""
        if self.table.by_row:
            return Sources(indices, self.numbering.rows_of(indices), 0)
        return Sources(indices, indices, self.numbering.block_size)

    def _spending_at(self, sources: Sources) -> Spending:
        return Spending(self.table, self.outcomes, sources)

    @cached_property
    def day(self) -> Day | None:
        """Where the sun goes round a day, passes that do far more than `step` and `expect` for the same work."""
        clock = clock_of(self.model)
        return clock and Day(clock, self.numbering, self._spending_at(self.sources))

    def _arrays(self, first_block: int, given: np.ndarray, result: np.ndarray, visits: np.ndarray) -> kernels.Arrays:
        """Return a kernel's arrays, with the scratch of the thread whose share of the blocks begins at this one."""
        if first_block not in self._scratch:
            self._scratch[first_block] = np.zeros(self.numbering.block_size), np.zeros(self.numbering.block_size)
        return kernels.Arrays(given, result, visits, *self._scratch[first_block])

    def _in_each_block(self, job: Callable[[int, int], None]) -> None:
        """Share the blocks among threads, each of which calls `job(first, stop)`."""
        split(job, self.shape[0], _OPERATIONS_IN_BLOCK * self.shape[0] * self.numbering.block_size)

    def _channel_arrays(self, result: np.ndarray, scratch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the two in the order (input, other) in which `_move_channels` ends in `result`."""
        n_moves = len(self.model.kind) if self.numbering.by_channel else 0
        return (scratch, result) if n_moves % 2 else (result, scratch)

    def _move_channels(self, moves: Moves, given: np.ndarray, other: np.ndarray) -> None:
        """Apply the third stage, a sensor at a time. Each sensor's move reads one array and writes the other."""
        if self.numbering.by_channel:
            arguments = moves, given.ravel(), other.ravel(), self.shape[0]
            split(kernels.move_channels, self.shape[1], _OPERATIONS_IN_CHANNEL_MOVE * self.size, *arguments, block=8)

    def _move_within_blocks(
        self, distribution: np.ndarray, sources: Sources, result: np.ndarray, visits: np.ndarray = _NO_VISITS
    ) -> None:
        """Apply the first two stages to a distribution. It is also added to `visits`, unless that is empty."""

        def move(first: int, stop: int) -> None:
            arrays = self._arrays(first, distribution, result, visits)
            kernels.move_within_blocks(first, stop, arrays, self._spending_at(sources), self._within_blocks)

        self._in_each_block(move)

    def step(self, distribution: np.ndarray, result: np.ndarray) -> None:
        """Write the next slot's distribution, Pᵀ · distribution, into `result`."""
        within_blocks, other = self._channel_arrays(result, self._spare)
        self._move_within_blocks(distribution, self.sources, within_blocks)
        self._move_channels(self._between_blocks, within_blocks, other)

    def change_in_a_slot(self, distribution: np.ndarray) -> float:
        """Return how far one step moves a distribution, in the 1-norm. That is 0 for a stationary one."""
        self.step(distribution, moved := np.empty(self.shape))
        return combine(moved, 1.0, (-1.0, distribution)).norm

    def _by_action_and_levels(self, visits: np.ndarray) -> np.ndarray:
        """Return visits of [block, action] as [action, vector of channel levels]."""
        # A policy that ignores the channels meets each vector of them as often as it occurs.
        return (visits if self.numbering.by_channel else self._channel_start * visits).T

    def visits(self, distribution: np.ndarray) -> np.ndarray:
        """Return how much of a distribution takes each action, as [action, vector of channel levels]."""
        visits = np.zeros((self.shape[0], len(self.table.actions)))
        self._move_within_blocks(distribution, self.sources, self._spare, visits)
        return self._by_action_and_levels(visits)

    def slots_in(self, visits: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the channel levels and plans that occur together, both as [slot, sensor], and their shares."""
        actions, vectors = np.nonzero(visits)
        shares = visits[actions, vectors] / visits.sum()
        return self.numbering.channel_levels()[vectors], self.table.actions[actions], shares

    def state_action_shares(self, distribution: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield in batches the pairs of a state and an action that a distribution holds, whatever the channels are.

        A batch has the states' indices in a block, the actions as [pair, sensor], and the pairs' shares.
        """
        table, (n_blocks, n_reachable) = self.table, self.shape
        starts = table.starts if len(table.starts) else np.arange(len(table.entries) + 1)
        chances = table.probabilities if len(table.starts) else np.ones(len(table.entries))
        policy = scipy.sparse.csr_array((chances, table.entries, starts), (len(starts) - 1, len(table.actions)))
        size = max(_PAIRS_IN_A_BATCH * (len(starts) - 1) // len(table.entries) // n_blocks, 1)
        for first in range(0, n_reachable, size):
            # The product of [reachable state, case] and the policy's [case, action] sums over the blocks.
            shares = distribution[:, first : first + size].T
            cases = self.sources.cases[first : first + size, None] + self.sources.cases_in_block * np.arange(n_blocks)
            layout = shares.ravel(), cases.ravel().astype(np.int64), n_blocks * np.arange(len(shares) + 1)
            pairs = (scipy.sparse.csr_array(layout, (len(shares), policy.shape[0])) @ policy).tocoo()
            yield self.reachable[first + pairs.row].astype(np.int64), table.actions[pairs.col], pairs.data

    @cached_property
    def first_slot(self) -> tuple[np.ndarray, np.ndarray]:
        """The start's `visits`, and the distribution of the second slot.

        The start has mass on every state, and the same shape in every block. So each block is moved from that shape,
        and then weighed by its chance.
        """
        visits, second_slot = np.zeros((self.shape[0], len(self.table.actions))), np.empty(self.shape)
        every_state = self._sources_at(np.arange(self.numbering.block_size))
        within_blocks, other = self._channel_arrays(second_slot, self._spare)
        self._move_within_blocks(self._start_in_block[None], every_state, within_blocks, visits)
        within_blocks *= self._block_start
        self._move_channels(self._between_blocks, within_blocks, other)
        return self._by_action_and_levels(self._block_start * visits), second_slot

    def with_the_start(self, distribution: np.ndarray) -> np.ndarray:
        """Return the start's distribution plus this one, as [block, any state]."""
        total = self._block_start * self._start_in_block
        total[:, self.reachable] += distribution
        return total

    @cached_property
    def _backward_moves(self) -> tuple[Moves, Moves]:
        """The transposed moves, which act on values, as (within a block, between channel levels)."""
        within, between = self.listed_moves[::-1], channel_moves(self.model)
        return joined([move.transposed() for move in within]), joined([move.transposed() for move in between])

    def _expect_over_channels(self, values: np.ndarray, scratch: np.ndarray) -> np.ndarray:
        """Return the mean of the values over the next channel levels, in an array that the next call reuses."""
        if not self.numbering.by_channel:
            return values
        given, other = self._channel_arrays(self._spare, scratch)
        given[:] = values
        self._move_channels(self._backward_moves[1], given, other)
        return self._spare

    def expect(self, values: np.ndarray, result: np.ndarray) -> None:
        """Write each state's mean of the next slot's values, P · values, into `result`."""
        means, (moves, _) = self._expect_over_channels(values, scratch=result), self._backward_moves

        def expect_within(first: int, stop: int) -> None:
            arrays = self._arrays(first, means, result, _NO_VISITS)
            kernels.expect_within_blocks(first, stop, arrays, self._spending_at(self.sources), moves)

        self._in_each_block(expect_within)

    def add_next_values(self, values: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """Add η P · values to `totals`, and return W, the mean next value from each state that spending may leave.

        `totals` and W are [block, any state].
        """
        means, (moves, _) = self._expect_over_channels(values, np.empty(self.shape)), self._backward_moves
        every_state, after = self._sources_at(np.arange(self.numbering.block_size)), np.empty_like(totals)
        discount = criterion_of(self.model.scenario).discount

        def add(first: int, stop: int) -> None:
            arrays = self._arrays(first, means, after, _NO_VISITS)
            for block in range(first, stop):
                # To save memory, the block's P · values stands in `after` until its W takes that place.
                kernels.expect_within_blocks(block, block + 1, arrays, self._spending_at(every_state), moves)
                totals[block] += discount * after[block]
                after[block] = arrays.spent

        self._in_each_block(add)
        return after
