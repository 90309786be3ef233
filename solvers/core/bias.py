"""The bias of a solved policy, from the table that its solver leaves under the long-run criterion.

With P the policy's chain and P* its long-run limit, the *bias* h is the solution of g + h = r + P h that has P* h = 0.
The table gives h up to a function of the levels: its relative part u solves d + u = r + P u, where d(x) is its entry
at empty batteries. So

    h = (u − P* u)  +  Σ_{t ≥ 0} P^t (d − P* d).

The second term needs only the levels' own chains. Those are given as in `series`, each as [batch, from, to].
"""

from collections.abc import Callable, Sequence

import numpy as np

from ehdd_gym.errors import UnsettledError
from ehdd_gym.progress import Progress
from solvers.core.criterion import Average
from solvers.core.series import doublings, expected_next, future_sum

# The discount that stands in for 1 in a sum over the levels' future. Each further round corrects what the last left.
_NEARLY_ONE, _ROUNDS = 1 - 2.0**-36, 3
_TOLERANCE, _MOST_SWEEPS = 1e-13, 1_000_000


def level_limit(by_levels: np.ndarray, chains: Sequence[np.ndarray]) -> np.ndarray:
    """Return P* f for a function of the levels, as its mean over 2, 4, 8, … slots."""
    for moves in zip(*(doublings(chain, 1 - 2.0**-50) for chain in chains), strict=True):
        by_levels = (by_levels + expected_next(by_levels, moves)) / 2
    return by_levels


def level_bias(by_levels: np.ndarray, chains: Sequence[np.ndarray]) -> np.ndarray:
    """Return Σ_{t ≥ 0} P^t (f − P* f) for a function of the levels. Where they cycle, that is a Cesàro sum."""
    deviation, bias = by_levels - level_limit(by_levels, chains), np.zeros_like(by_levels)
    for _ in range(_ROUNDS):
        residual = deviation + expected_next(bias, chains) - bias
        bias += residual + future_sum(residual, [doublings(chain, _NEARLY_ONE) for chain in chains], _NEARLY_ONE)
        bias -= level_limit(bias, chains)
    return bias


def bias_of(
    table: np.ndarray,
    expect: Callable[[np.ndarray], np.ndarray],
    on_levels: Callable[[Callable[..., np.ndarray], np.ndarray], np.ndarray],
) -> np.ndarray:
    """Return h, with the shape of the table, which is [batch, batteries, levels…].

    `expect(u)` is P u. `on_levels(function, f)` calls `level_limit` or `level_bias` on an f of [batch, levels…].
    """
    relative = table - table[:, :1]
    limit, tolerance = relative.copy(), _TOLERANCE * np.abs(table).max()
    with Progress("Finding the bias") as progress:
        for sweep in range(_MOST_SWEEPS):
            # Usually P^t u soon depends on the levels alone, and the rest of the way is then a short one.
            if np.ptp(limit, axis=1).max() <= 100 * tolerance:
                limit = on_levels(level_limit, limit[:, 0])[:, None]
                break
            change = expect(limit) - limit
            if np.abs(change).max() <= tolerance:
                break
            limit += Average.step_size * change
            progress.update(0, f"sweep {sweep:,}")
        else:
            raise UnsettledError("The batteries settle too slowly for the bias to be found. Use a discounted value.")
    return relative - limit + on_levels(level_bias, table[:, 0])[:, None]
