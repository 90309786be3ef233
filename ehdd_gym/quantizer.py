"""Cuts a Rayleigh channel into levels. A scenario is checked against these, and the model is built on them.

An *edge* is a level's lower limit on z = g²/γ, which is exponential with mean 1.

In the paper: Section II-B, equation (5) for the levels' probabilities and (6) for the crossing rates. The MMAE and MOE
quantizers are in Section V.
"""

import math
from functools import lru_cache

import numpy as np

from ehdd_gym.errors import InputError

# A level above this edge has a probability that a float cannot hold.
_LARGEST_EDGE = 600.0


@lru_cache(maxsize=128)
def quantizer_edges(quantizer: str, levels: int) -> np.ndarray:
    if quantizer == "moe" or levels == 1:
        return -np.log1p(-np.arange(levels) / levels) + 0.0
    return _mmae_amplitudes(levels) ** 2


def _mmae_amplitudes(levels: int) -> np.ndarray:
    """Minimise E[g − lower edge of its level]: F(μ₊) − F(μ) = f(μ)(μ − μ₋), solved by shooting."""

    def shoot(first: float) -> list[float] | None:
        amplitudes = [0.0, first]
        while True:
            below, here = amplitudes[-2:]
            left_above = 1 - 2 * here * (here - below)
            if left_above <= 0:
                return None
            if len(amplitudes) == levels:
                return amplitudes
            amplitudes.append(math.sqrt(here**2 - math.log(left_above)))

    low, high, best = 0.0, 1.0, [0.0]
    for _ in range(60):
        middle = (low + high) / 2
        if found := shoot(middle):
            low, best = middle, found
        else:
            high = middle
    return np.array(best)


def threshold_edges(thresholds: tuple[float, ...], mean_gain: float) -> np.ndarray:
    edges = np.square(thresholds) / mean_gain
    if edges[-1] > _LARGEST_EDGE or (np.diff(edges) < 1e-100).any():
        raise InputError(
            f"channel_thresholds: at mean_gain {mean_gain:g} a level of {list(thresholds)} is never reached. "
            f"Keep them apart, and below {math.sqrt(_LARGEST_EDGE * mean_gain):.4g}."
        )
    return edges


def level_widths(edges: np.ndarray) -> np.ndarray:
    return np.diff(edges, append=np.inf)


def level_probabilities(edges: np.ndarray) -> np.ndarray:
    return np.exp(-edges) * -np.expm1(-level_widths(edges))


def crossing_rates(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chance of moving down and up from each level, per unit of Doppler."""
    crossings = np.sqrt(2 * np.pi * edges) * np.exp(-edges)
    probabilities = level_probabilities(edges)
    # The first edge is 0 and is never crossed, so the roll also closes the last level.
    return crossings / probabilities, np.roll(crossings, -1, axis=-1) / probabilities


def check_doppler(edges: np.ndarray, doppler: np.ndarray) -> None:
    """Refuse fading too fast for the level-crossing model. Both have a row for each sensor."""
    down, up = crossing_rates(edges)
    leaving = (down + up).max(axis=1)
    too_fast = leaving * doppler > 1
    if too_fast.any():
        worst = np.argmax(leaving * too_fast)
        digit = 10.0 ** (math.floor(-math.log10(leaving[worst])) - 3)
        largest = math.floor(1 / leaving[worst] / digit) * digit
        raise InputError(
            f"doppler: {doppler[worst]:g} is too fast for the level-crossing model with these "
            f"{edges.shape[1]} channel levels; the largest that works is {largest:.4g}. "
            'Lower it, use fewer levels, or set channel_model="jakes" or "independent", which take any speed.'
        )
