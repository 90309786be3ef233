"""The discounted future of a quantity that only the levels move."""

import numpy as np

EPSILON = float(np.finfo(float).eps)


def future_sum(drift: np.ndarray, chains: list[np.ndarray], discount: float) -> np.ndarray:
    """Σ_{t≥1} (ηP)^t drift, by doubling. P moves each axis after the first by its own [batch, from, to] chain."""
    total, slots = discount * _expected_next(drift, chains), 1
    while (weight := discount**slots) > EPSILON:
        total += weight * _expected_next(total, chains)
        squares = [chain @ chain for chain in chains]
        chains = [square / square.sum(axis=2, keepdims=True) for square in squares]
        slots *= 2
    return total


def _expected_next(values: np.ndarray, chains: list[np.ndarray]) -> np.ndarray:
    moved = values
    for chain in chains:
        # Each product also rotates the axes, so that after the last they are back in order.
        own_axis_last = moved.reshape(len(values), chain.shape[1], -1).transpose(0, 2, 1)
        moved = own_axis_last @ chain.transpose(0, 2, 1)
    return moved.reshape(values.shape)
