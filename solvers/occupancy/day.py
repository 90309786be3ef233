"""A sun that goes round a day, and a pass over a policy's chain that follows it.

A plain sweep moves everything on by one slot, so a day takes as many sweeps as it has slots. Here the sun's levels are
put in the order of the clock, and each is updated from those that have just been, as in the method of Gauss and Seidel.
One pass then covers a whole day.

Split the chain's matrix as L + U, where U has the moves to a level that is no later in the order. Those levels are the
*dawn*. A pass solves x = b + η L x + (what comes through the dawn), and finds what would come through it next. So only
the dawn's states, which are few, are left to solve for.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

from ehdd_gym.compiling import compiled, jitable
from ehdd_gym.model import Model, SparseChains
from solvers.occupancy.kernels import Spending, add_means, apply_move, spend
from solvers.occupancy.moves import Moves, battery_losses, block_moves, channel_moves, joined
from solvers.occupancy.numbering import Numbering

# A pass must cover this many slots on average to be worth more than a sweep.
_SHORTEST_DAY = 3


class Clock(NamedTuple):
    order: np.ndarray  # the levels
    rank: np.ndarray  # [level]: its place in that order
    moves: SparseChains
    firsts: np.ndarray  # [level + 1]: where its states begin among the reachable ones
    dawn_firsts: np.ndarray  # likewise among those of the dawn
    refilled: np.ndarray  # [level, row of the batteries kept]: which of its states the harvest leads to


def _in_order_of_clock(chain: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the levels by the slots on the likeliest way to each or, if the chain has a period, by their phase."""
    search, first, surprise = scipy.sparse.csgraph, shares.argmax(), scipy.sparse.csr_array(chain)
    surprise.data = 1e-9 - np.log(surprise.data)
    ways = search.reconstruct_path(surprise, search.dijkstra(surprise, indices=first, return_predecessors=True)[1])
    slots = search.dijkstra(ways, indices=first, unweighted=True)
    slots, is_reached = np.nan_to_num(slots, posinf=0).astype(np.int64), np.isfinite(slots)
    old, new = np.nonzero(chain * is_reached[:, None])
    period = np.gcd.reduce(slots[old] + 1 - slots[new])
    return np.argsort(slots % period if period > 1 else slots, kind="stable")


@lru_cache(maxsize=1)
def clock_of(model: Model) -> Clock | None:
    """None unless there is one sun, which mostly moves onwards."""
    chain, shares = model.harvest_chains[0], model.harvest_start[0]
    if not model.scenario.shared_harvest or len(chain) < _SHORTEST_DAY:
        return None
    order = _in_order_of_clock(chain, shares)
    rank = order.argsort()
    turning_back = chain * (rank <= rank[:, None])
    if _SHORTEST_DAY * (shares @ turning_back).sum() > 1 + 1e-9:
        return None
    moves, reachable, _ = block_moves(model)
    refilled = moves[-1].targets.reshape(len(chain), -1)
    firsts = np.searchsorted(reachable, refilled.shape[1] * np.arange(len(chain) + 1))
    dawn_firsts = np.append(0, np.cumsum(np.diff(firsts) * turning_back.any(axis=0)))
    return Clock(
        order, rank, model.harvest_moves, firsts, dawn_firsts, (refilled - firsts[:-1, None]).astype(np.uint32)
    )


@jitable
def _states_at(clock: Clock, sun: int, new_sun: int, x: np.ndarray, dawn: np.ndarray, block: int) -> np.ndarray:
    """Return a block's entries from the first state of the new level on, which are the dawn's if it is no later."""
    if clock.rank[new_sun] > clock.rank[sun]:
        return x[block, clock.firsts[new_sun] :]
    return dawn[block, clock.dawn_firsts[new_sun] :]


@compiled(nogil=True, fastmath={"contract"})
def _forwards(
    discount: float, x: np.ndarray, dawn: np.ndarray, clock: Clock, policy: Spending, moves: Moves, rows: np.ndarray
) -> None:
    """`rows` is scratch, as [2, block and batteries]."""
    n_rows, no_visits = clock.refilled.shape[1], x[:0]
    for sun in clock.order:
        first, stop = clock.firsts[sun], clock.firsts[sun + 1]
        for block in range(len(x)):
            spend(x[block], rows[0, block * n_rows : (block + 1) * n_rows], no_visits, block, policy, first, stop)
        for move in range(len(moves.shapes)):
            apply_move(moves, move, rows[move % 2], rows[1 - move % 2])
        for move in range(clock.moves.starts[0, sun], clock.moves.starts[0, sun + 1]):
            new_sun, weight = clock.moves.targets[move], discount * clock.moves.chances[move]
            for block in range(len(x)):
                arriving, refilled = _states_at(clock, sun, new_sun, x, dawn, block), clock.refilled[new_sun]
                kept = rows[len(moves.shapes) % 2, block * n_rows :]
                for row in range(n_rows):
                    arriving[refilled[row]] += weight * kept[row]


@compiled(nogil=True, fastmath={"contract"})
def _backwards(
    discount: float, x: np.ndarray, dawn: np.ndarray, clock: Clock, policy: Spending, moves: Moves, rows: np.ndarray
) -> None:
    """The transpose of `_forwards`, given its moves transposed."""
    n_rows = clock.refilled.shape[1]
    for sun in clock.order[::-1]:
        for index in range(rows.shape[1]):
            rows[0, index] = 0.0
        for move in range(clock.moves.starts[0, sun], clock.moves.starts[0, sun + 1]):
            new_sun, weight = clock.moves.targets[move], discount * clock.moves.chances[move]
            for block in range(len(x)):
                values, refilled = _states_at(clock, sun, new_sun, x, dawn, block), clock.refilled[new_sun]
                of_kept = rows[0, block * n_rows :]
                for row in range(n_rows):
                    of_kept[row] += weight * values[refilled[row]]
        for move in range(len(moves.shapes)):
            apply_move(moves, move, rows[move % 2], rows[1 - move % 2])
        first, stop = clock.firsts[sun], clock.firsts[sun + 1]
        for block in range(len(x)):
            add_means(rows[len(moves.shapes) % 2, block * n_rows :], x[block], block, policy, first, stop)


class Day:
    """The passes for one policy. Tables are [block, reachable state], and the dawn's are [block, state at dawn]."""

    def __init__(self, clock: Clock, numbering: Numbering, policy: Spending) -> None:
        model, n_blocks, n_rows = numbering.model, numbering.n_blocks, clock.refilled.shape[1]
        self._clock, sources = clock, policy.sources
        self._policy = policy._replace(sources=sources._replace(indices=sources.indices % n_rows))
        # These act on different digits, so their order does not matter.
        moves = [own.repeated(inside=n_rows) for own in channel_moves(model) * numbering.by_channel]
        moves += [own.repeated(outside=n_blocks) for own in battery_losses(model)]
        self._moves, self._backward_moves = joined(moves), joined([own.transposed() for own in moves])
        self._dawn = np.flatnonzero(np.repeat(np.diff(clock.dawn_firsts) > 0, np.diff(clock.firsts)))
        self._rows, self._dawn_shape = np.empty((2, n_blocks * n_rows)), (n_blocks, len(self._dawn))

    def forwards(self, discount: float, x: np.ndarray, dawn: np.ndarray | None) -> np.ndarray:
        """For a distribution. It turns `x` from b into the solution, and returns the mass at the next dawn."""
        if dawn is not None:
            x[:, self._dawn] += dawn
        arriving = np.zeros(self._dawn_shape)
        _forwards(discount, x, arriving, self._clock, self._policy, self._moves, self._rows)
        return arriving

    def backwards(self, discount: float, x: np.ndarray, dawn: np.ndarray | None) -> np.ndarray:
        """The same for values, given those of the next dawn. It returns those of this one."""
        dawn = np.zeros(self._dawn_shape) if dawn is None else dawn
        _backwards(discount, x, dawn, self._clock, self._policy, self._backward_moves, self._rows)
        return x.take(self._dawn, axis=1)
