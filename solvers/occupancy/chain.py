"""The Markov chain that a fixed policy makes of the joint state."""

from functools import reduce

import numpy as np

from solvers.core.threads import split
from solvers.joint.transitions import in_groups_of, spending_outcomes
from solvers.occupancy import kernels
from solvers.occupancy.kernels import PolicyTable
from solvers.occupancy.moves import channel_moves, slab_moves
from solvers.occupancy.numbering import Numbering

_NO_VISITS = np.zeros((0, 0))


class PolicyChain:
    """A *distribution* is [slab, reachable place]. Only the start has mass elsewhere, so its slot is taken apart."""

    def __init__(self, numbering: Numbering, table: PolicyTable) -> None:
        self.model, self.numbering, self.table = numbering.model, numbering, table
        self._moves, self.reachable, self._slab_start = slab_moves(self.model)
        self._channel_moves = channel_moves(self.model)
        self._outcomes = in_groups_of(2, spending_outcomes(self.model, table.actions, numbering.battery_strides))
        self._sources = self._sources_at(self.reachable)
        self._channel_start = reduce(np.kron, self.model.channel_start[self.model.kind])
        self._slab_weights = self._channel_start[:, None] if numbering.by_channel else np.ones((1, 1))
        self.shape = numbering.n_slabs, len(self.reachable)
        self._spare = np.empty(self.shape)
        self._scratch: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        # The distribution that was last found for this chain, from which the next search can start.
        self.latest_distribution: np.ndarray | None = None
        # The start's visits, and the distribution of the second slot.
        self.first_slot = self._visits_and_next(self._slab_start[None], is_start=True)

    def _sources_at(self, places: np.ndarray) -> kernels.Sources:
        if self.table.by_row:
            return kernels.Sources(places, self.numbering.rows_of(places), 0)
        return kernels.Sources(places, places, self.numbering.slab_size)

    def _move_slabs(
        self,
        first: int,
        stop: int,
        sources: kernels.Sources,
        distribution: np.ndarray,
        moved: np.ndarray,
        visits: np.ndarray,
    ) -> None:
        if first not in self._scratch:
            self._scratch[first] = np.zeros(self.numbering.slab_size), np.zeros(self.numbering.slab_size)
        work = kernels.Pass(distribution, moved, visits, *self._scratch[first])
        kernels.move_within_slabs(first, stop, work, self.table, self._outcomes, sources, self._moves)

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

    def _visits_and_next(self, distribution: np.ndarray, is_start: bool) -> tuple[np.ndarray, np.ndarray]:
        visits, moved = np.zeros((self.shape[0], len(self.table.actions))), np.empty(self.shape)
        self._push(distribution, moved, visits, is_start)
        # A policy that ignores the channels meets each vector of them as often as it occurs.
        return (visits if self.numbering.by_channel else self._channel_start[:, None] * visits).T, moved

    def visits(self, distribution: np.ndarray) -> np.ndarray:
        """How much of a distribution takes each action, as [action, vector of channel levels]."""
        return self._visits_and_next(distribution, is_start=False)[0]

    def on_every_state(self, start_weight: float, distribution: np.ndarray) -> np.ndarray:
        """That much of the start's distribution plus this one, as [slab, place]."""
        whole = start_weight * self._slab_weights * self._slab_start
        whole[:, self.reachable] += distribution
        return whole
