"""What the Markov chains of the channel and the harvest have in common. A matrix is [from, to]."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


def given_matrix(rows: Sequence[Sequence[float]]) -> np.ndarray:
    """A user's rows need only sum to 1 roughly."""
    matrix = np.array(rows)
    return matrix / matrix.sum(axis=1, keepdims=True)


def start_distribution(matrix: np.ndarray) -> np.ndarray:
    """Return the long-run distribution from a uniform first level, for one chain or for a batch of them.

    That is the stationary distribution, where there is only one. The method is that of Grassmann, Taksar and Heyman
    (Operations Research 33(5), 1985). It never subtracts, so a rare move counts as accurately as a common one. It works
    on logarithms here, since a run of rare moves can be rarer than the smallest float.
    """
    n_levels = matrix.shape[-1]
    with np.errstate(divide="ignore"):
        log_inflows, class_shares = _eliminate_levels(np.log(matrix.reshape(-1, n_levels, n_levels), dtype=float))
    # Put the levels back, lowest first. Each gets a weight relative to the lowest level of its closed class.
    chains, is_lowest = np.arange(len(class_shares)), class_shares > 0
    log_weights, lowest = np.where(is_lowest, 0.0, -np.inf), np.zeros(is_lowest.shape, int)
    for level in range(n_levels):
        terms = log_weights + log_inflows[:, level]
        log_weights[:, level] = np.where(is_lowest[:, level], 0.0, np.logaddexp.reduce(terms, axis=1))
        lowest[:, level] = np.where(is_lowest[:, level], level, lowest[chains, terms.argmax(axis=1)])
    own_class, log_totals = (chains[:, None], lowest), np.where(is_lowest, -np.inf, 0.0)
    np.logaddexp.at(log_totals, own_class, log_weights)
    distribution = class_shares[own_class] * np.exp(log_weights - log_totals[own_class])
    return (distribution / distribution.sum(axis=1, keepdims=True)).reshape(matrix.shape[:-1])


def _eliminate_levels(log_moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take the levels out of each chain, highest first, and send the moves into each on to where it leads.

    A level that then leads to no other is the lowest of a closed class, and stays. `log_moves` is overwritten.

    Returns:
        The log of each move into a level over its chance of leaving, when it was taken out, as [chain, to, from].
        And the share of a uniform start that ends in each closed class, at that class's lowest level.
    """
    n_chains, n_levels, _ = log_moves.shape
    log_inflows, shares = np.empty(log_moves.shape), np.full((n_chains, n_levels), 1 / n_levels)
    for level in reversed(range(n_levels)):
        log_moves[:, level, level] = -np.inf
        log_leaving = np.logaddexp.reduce(log_moves[:, level], axis=1, keepdims=True)
        leaves = np.isfinite(log_leaving)
        log_leaving[~leaves] = 0.0
        onward, inward = log_moves[:, level] - log_leaving, np.where(leaves, log_moves[:, :, level], -np.inf)
        log_inflows[:, level] = inward - log_leaving
        sources, targets = (np.flatnonzero(np.isfinite(moves).any(axis=0)) for moves in (inward, onward))
        block = slice(None), sources[:, None], targets
        log_moves[block] = np.logaddexp(log_moves[block], inward[:, sources, None] + onward[:, None, targets])
        shares += shares[:, [level]] * np.exp(onward)
        shares[leaves[:, 0], level] = 0.0
        log_moves[:, level] = log_moves[leaves[:, 0], :, level] = -np.inf
    return log_inflows, shares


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
