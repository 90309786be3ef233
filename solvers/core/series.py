"""The discounted future of a quantity that only the levels move."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

EPSILON = float(np.finfo(float).eps)


def doublings(chain: np.ndarray, discount: float) -> Iterator[np.ndarray]:
    """The moves over 1, 2, 4, … slots, for as long as they count. A chain is [batch, from, to]."""
    slots = 1
    while True:
        yield chain
        slots *= 2
        if discount**slots <= EPSILON:
            return
        chain = chain @ chain
        chain /= chain.sum(axis=2, keepdims=True)


def future_sum(drift: np.ndarray, chains: Sequence[Iterable[np.ndarray]], discount: float) -> np.ndarray:
    """Σ_{t≥1} (ηP)^t drift, by doubling.

    P moves each axis after the first by its own chain, given as its `doublings`. A batch of one chain serves for all.
    """
    total = drift
    for doubling, moves in enumerate(zip(*chains, strict=True)):
        if doubling == 0:
            total = discount * expected_next(drift, moves)
        total += discount ** (2**doubling) * expected_next(total, moves)
    return total


def expected_next(values: np.ndarray, chains: Sequence[np.ndarray]) -> np.ndarray:
    """Return P · values, with P as in `future_sum`."""
    moved = values
    for chain in chains:
        # Each product also rotates the axes, so that after the last they are back in order.
        own_axis_last = moved.reshape(len(values), chain.shape[1], -1).transpose(0, 2, 1)
        moved = own_axis_last @ chain.transpose(0, 2, 1)
    return moved.reshape(values.shape)
