"""What the Markov chains of the channel and the harvest have in common. A matrix is [from, to]."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


def given_matrix(rows: Sequence[Sequence[float]]) -> np.ndarray:
    """A user's rows need only sum to 1 roughly."""
    matrix = np.array(rows)
    return matrix / matrix.sum(axis=1, keepdims=True)


def start_distribution(matrix: np.ndarray) -> np.ndarray:
    """The long-run distribution from a uniform first level: the stationary distribution, where there is only one."""
    # The lazy chain has the same long-run distribution and no period.
    limit = (matrix + np.eye(matrix.shape[-1])) / 2
    for _ in range(64):
        limit = limit @ limit
        limit /= limit.sum(axis=-1, keepdims=True)
    return limit.mean(axis=-2)


class SparseChains(NamedTuple):
    """The moves that can happen, which are few in a long chain such as a clock.

    Those from a level are at `starts[chain, level]` up to `starts[chain, level + 1]`.
    """

    starts: np.ndarray  # [chain, level + 1]
    targets: np.ndarray  # [move]
    chances: np.ndarray  # [move]


def sparse_chains(matrices: np.ndarray) -> SparseChains:
    n_chains, n_levels, _ = matrices.shape
    is_possible = matrices != 0
    row_starts = np.append(0, np.cumsum(is_possible.sum(axis=2)))
    starts = row_starts[n_levels * np.arange(n_chains)[:, None] + np.arange(n_levels + 1)]
    _, _, targets = np.nonzero(is_possible)
    return SparseChains(starts.astype(np.uint64), targets.astype(np.uint64), matrices[is_possible])
