"""Rayleigh fading as a chain over the levels of `ehdd_gym.quantizer`, whose edges are on z = g²/γ.

In the paper: Section II-B, equation (6), for the level-crossing chain. The other two chains are not in it.
"""

from types import ModuleType

import numpy as np

from ehdd_gym.quantizer import crossing_rates, level_probabilities

# Below this the Jakes distribution equals its level-crossing limit, and Marcum's Q is unreliable.
_SLOWEST_JAKES_DOPPLER = 3e-5


def draw_within_level(edges: np.ndarray, widths: np.ndarray, uniforms: np.ndarray, xp: ModuleType = np) -> np.ndarray:
    """z from the exponential distribution within a level."""
    return edges - xp.log1p(uniforms * xp.expm1(-widths))


def independent_matrix(edges: np.ndarray) -> np.ndarray:
    """Block fading that is drawn afresh in each slot, so every row is the levels' own distribution."""
    return np.tile(level_probabilities(edges), (len(edges), 1))


def crossing_matrix(edges: np.ndarray, doppler: float) -> np.ndarray:
    down, up = (rate * doppler for rate in crossing_rates(edges))
    return np.diag(np.maximum(1 - down - up, 0)) + np.diag(up[:-1], 1) + np.diag(down[1:], -1)


def jakes_matrix(edges: np.ndarray, doppler: float) -> np.ndarray:
    """From the bivariate Rayleigh distribution, whose complex gains have correlation J0(2π f_D T_s)."""
    from scipy.special import j0
    from scipy.stats import ncx2

    probabilities = level_probabilities(edges)
    down, up = crossing_rates(edges)
    if doppler < _SLOWEST_JAKES_DOPPLER and (down + up).max() * doppler < 0.1:
        return crossing_matrix(edges, doppler)
    power_correlation = min(j0(2 * np.pi * doppler) ** 2, 1 - 1e-9)
    scale = 2 / (1 - power_correlation)
    high, low = np.maximum.outer(edges, edges), np.minimum.outer(edges, edges)
    # P(z > high, z' > low) as a sum of positive terms, which keeps rare levels accurate.
    both_above = np.exp(-low) * ncx2.cdf(scale * power_correlation * low, 2, scale * high)
    both_above += np.exp(-high) * ncx2.sf(scale * low, 2, scale * power_correlation * high)
    joint = np.diff(np.diff(both_above, axis=0, append=0.0), axis=1, append=0.0)
    moves = np.maximum(joint + joint.T, 0) / 2
    np.fill_diagonal(moves, 0)
    moves /= probabilities[:, None]
    matrix = moves + np.diag(np.maximum(1 - moves.sum(axis=1), 0))
    return matrix / matrix.sum(axis=1, keepdims=True)
