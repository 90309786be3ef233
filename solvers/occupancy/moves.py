"""What happens to the state after the spending, as small sparse matrices that each move one digit or two.

A battery holds at least what it has just harvested, so after the first slot many states cannot occur. The last moves
leave those out. At the default harvest that keeps 13 of each sensor's 24 pairs of a harvest level and a battery.
"""

from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from ehdd_gym.model import Model


class Move(NamedTuple):
    """A sparse matrix that acts on the middle axis of an array of [outer, source, inner]."""

    targets: np.ndarray  # [entry]
    sources: np.ndarray  # [entry]
    chances: np.ndarray  # [entry]
    shape: tuple[int, int, int, int]  # outer, sources, targets, inner

    def transposed(self) -> "Move":
        outer, n_sources, n_targets, inner = self.shape
        return Move(self.sources, self.targets, self.chances, (outer, n_targets, n_sources, inner))

    def repeated(self, outside: int = 1, inside: int = 1) -> "Move":
        """The same move in a larger array."""
        outer, n_sources, n_targets, inner = self.shape
        return self._replace(shape=(outside * outer, n_sources, n_targets, inner * inside))


class Moves(NamedTuple):
    """Moves that follow each other, as the compiled loops read them."""

    shapes: np.ndarray  # [move, 4]
    first_targets: np.ndarray  # [move]: where its targets begin in `starts`
    starts: np.ndarray  # [target + 1]: where its entries begin
    sources: np.ndarray  # [entry]
    chances: np.ndarray  # [entry]


class BlockMoves(NamedTuple):
    moves: list[Move]
    reachable: np.ndarray  # the states of a block that the last move keeps
    start: np.ndarray  # the start's distribution over a whole block


def _by_chain(chain: np.ndarray, outer: int, inner: int) -> Move:
    sources, targets = np.nonzero(chain)
    return Move(targets, sources, chain[sources, targets], (outer, len(chain), len(chain), inner))


def joined(moves: list[Move]) -> Moves:
    shapes = np.array([move.shape for move in moves], dtype=np.uint64).reshape(-1, 4)
    first_targets = np.append(0, np.cumsum([move.shape[2] for move in moves], dtype=np.int64))
    moves = moves or [_by_chain(np.zeros((0, 0)), 0, 0)]  # NumPy cannot join no arrays.
    targets = np.concatenate([move.targets + first for move, first in zip(moves, first_targets, strict=False)])
    order, counts = targets.argsort(kind="stable"), np.bincount(targets, minlength=first_targets[-1])
    return Moves(
        shapes=shapes,
        first_targets=first_targets.astype(np.uint64),
        starts=np.append(0, np.cumsum(counts)).astype(np.uint64),
        sources=np.concatenate([move.sources for move in moves])[order].astype(np.uint64),
        chances=np.concatenate([move.chances for move in moves])[order],
    )


def _losses(model: Model, kind: int, outer: int, inner: int) -> list[Move]:
    retention = model.battery.retention
    return [] if retention is None else [_by_chain(retention[kind], outer, inner)]


def _with_own_harvests(model: Model) -> tuple[list[Move], np.ndarray]:
    n_batteries, _, n_harvests = model.scenario.sensor_shape
    n_pairs, kept = n_harvests * n_batteries, np.arange(n_batteries)
    moves, reachable = [], np.zeros(1, dtype=np.int64)
    for sensor, kind in enumerate(model.kind):
        outer, inner = len(reachable), n_pairs ** (len(model.kind) - 1 - sensor)
        old, new = np.nonzero(model.harvest_matrix[kind])
        sources = (old[:, None] * n_batteries + kept).ravel()
        pairs, targets = np.unique(
            (new[:, None] * n_batteries + model.refill[kind].T[new]).ravel(), return_inverse=True
        )
        chances = np.repeat(model.harvest_matrix[kind, old, new], n_batteries)
        moves += _losses(model, kind, outer * n_harvests, inner)
        moves.append(Move(targets, sources, chances, (outer, n_pairs, len(pairs), inner)))
        reachable = (reachable[:, None] * n_pairs + pairs).ravel()
    return moves, reachable


def battery_losses(model: Model) -> list[Move]:
    """Return each sensor's losses, as moves of the batteries alone."""
    n_batteries, last = model.scenario.battery_capacity + 1, len(model.kind) - 1
    by_sensor = enumerate(model.kind)
    return [own for n, kind in by_sensor for own in _losses(model, kind, n_batteries**n, n_batteries ** (last - n))]


def _with_one_sun(model: Model) -> tuple[list[Move], np.ndarray]:
    (n_batteries, _, n_suns), n_sensors = model.scenario.sensor_shape, len(model.kind)
    moves, refilled = [own.repeated(outside=n_suns) for own in battery_losses(model)], np.arange(n_suns)[:, None]
    for kind in model.kind:
        refilled = (refilled[:, :, None] * n_batteries + model.refill[kind].T[:, None]).reshape(n_suns, -1)
    moves.append(_by_chain(model.harvest_chains[0], 1, n_batteries**n_sensors))
    reachable, targets = np.unique(refilled.ravel(), return_inverse=True)
    moves.append(Move(targets, np.arange(refilled.size), np.ones(refilled.size), (1, refilled.size, len(reachable), 1)))
    return moves, reachable


def count_reachable(model: Model) -> int:
    """At most how many states of a block the moves keep."""
    # As [sensor, harvest level]: the batteries that the level can leave.
    counts = 1.0 + np.count_nonzero(np.diff(model.refill, axis=1), axis=1)[model.kind]
    return int(counts.prod(axis=0).sum() if model.scenario.shared_harvest else counts.sum(axis=1).prod())


@lru_cache(maxsize=1)
def block_moves(model: Model) -> BlockMoves:
    """The losses, the harvest levels' move and the harvest."""
    n_batteries, harvests = model.scenario.battery_capacity + 1, model.harvest_start[model.kind]
    uniform = np.full(n_batteries, 1 / n_batteries)
    if model.scenario.shared_harvest:
        (moves, reachable), factors = _with_one_sun(model), [harvests[0], *[uniform] * len(harvests)]
    else:
        (moves, reachable), factors = _with_own_harvests(model), [np.kron(own, uniform) for own in harvests]
    return BlockMoves(moves, reachable, reduce(np.kron, factors))


def channel_moves(model: Model) -> list[Move]:
    """Return each sensor's move of its channel level. They act on whole blocks, and their shapes count blocks."""
    n_levels, n_sensors = model.edges.shape[1], len(model.kind)
    return [
        _by_chain(model.channel_matrix[kind], n_levels**sensor, n_levels ** (n_sensors - 1 - sensor))
        for sensor, kind in enumerate(model.kind)
    ]
