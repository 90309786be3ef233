"""The mean of any function of the received SNR, given the last channel level.

The function may jump or bend anywhere, as an outage does, and a fixed rule would miss such a place by up to a node's
weight. So the SNR axis is first cut into panels on which the function is smooth, and every mean uses those cuts.
"""

import math
from collections.abc import Callable

import numpy as np

from ehdd_gym.errors import InputError
from ehdd_gym.model.arrays import Model
from ehdd_gym.model.quadrature import panel_rule
from ehdd_gym.quantizer import level_widths

_PANELS_AN_OCTAVE = 8
# A level's distribution is left out above this width, and is one panel below this share of its width.
_WIDEST_LEVEL, _FIRST_PANEL_SHARE = 50.0, 1e-11
# A panel is smooth if a polynomial fits it this well, absolutely or as a share of the function's size.
_ROUGHNESS, _RELATIVE_ROUGHNESS = 2e-7, 1e-12
# A panel this narrow, as a share of its SNR, holds too little probability to matter.
_NARROWEST_PANEL = 1e-13
_MOST_PANELS = 200_000

# Chebyshev points include a panel's ends, so no jump can hide between an end and the first point.
_DEGREE = 16
_POINTS = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
_TO_LAST_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(_POINTS, _DEGREE))[-3:].T

Curve = Callable[[np.ndarray], np.ndarray]


def _smooth_cuts(curve: Curve, lowest_snr: float, highest_snr: float) -> np.ndarray:
    """The edges of panels on which the curve is smooth, found by halving the others."""
    cuts = np.geomspace(lowest_snr, highest_snr, 2 + math.ceil(_PANELS_AN_OCTAVE * math.log2(highest_snr / lowest_snr)))
    lows, highs = cuts[:-1], cuts[1:]
    while len(lows):
        values = curve(lows[:, None] + (highs - lows)[:, None] * (1 + _POINTS) / 2)
        roughness = np.abs(values @ _TO_LAST_COEFFICIENTS).max(axis=1)
        is_rough = roughness > np.maximum(_ROUGHNESS, _RELATIVE_ROUGHNESS * np.abs(values).max(axis=1))
        is_halved = is_rough & (highs - lows > _NARROWEST_PANEL * highs)
        lows, highs = lows[is_halved], highs[is_halved]
        middles = (lows + highs) / 2
        cuts, lows, highs = np.append(cuts, middles), np.append(lows, middles), np.append(middles, highs)
        if len(cuts) > _MOST_PANELS:
            raise InputError(
                "function: jumps or swings too often to be averaged to 1e-6. Give one that is not random, works in "
                "double precision and has at most a few thousand steps; for instance, cap it at a high SNR."
            )
    return np.sort(cuts)


def _mean_in_level(curve: Curve, cuts: np.ndarray, mean_snr: float, edge: float, width: float) -> float:
    """E[curve(mean_snr · z) | z in the level], where z is exponential."""
    cuts_above_edge = cuts / mean_snr - edge
    inside = cuts_above_edge[(cuts_above_edge > _FIRST_PANEL_SHARE * width) & (cuts_above_edge < width)]
    # The whole numbers are for the exponential itself, which falls steeply across a high level's panels.
    above_edge, weights = panel_rule(np.union1d(inside, [*np.arange(0, width, 4), width]))
    weights *= np.exp(-above_edge)
    return float(curve(mean_snr * (edge + above_edge)) @ weights / weights.sum())


def expected_by_last_level(model: Model, curve: Curve) -> np.ndarray:
    """As [kind, last level, units]. The curve maps an array of SNRs to an array of finite values."""
    units = np.arange(model.scenario.battery_capacity + 1)
    widths = np.minimum(level_widths(model.edges), _WIDEST_LEVEL)
    lowest_snr = (model.unit_snr * widths[:, 0]).min() * _FIRST_PANEL_SHARE
    highest_snr = (model.unit_snr * (model.edges + widths)[:, -1]).max() * units[-1]
    by_new_level = np.full((*model.edges.shape, len(units)), curve(np.zeros(1))[0])
    cuts = _smooth_cuts(curve, lowest_snr, highest_snr)
    for kind, level, planned in np.ndindex(by_new_level.shape):
        if planned > 0:
            mean_snr = model.unit_snr.item(kind) * planned
            edge, width = model.edges.item(kind, level), widths.item(kind, level)
            by_new_level[kind, level, planned] = _mean_in_level(curve, cuts, mean_snr, edge, width)
    return model.report_levels @ by_new_level
