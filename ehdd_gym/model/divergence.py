"""What one report is worth to the fusion centre, as a function of its received SNR g²α²/σ_w².

In the paper: Section II-D. Equation (16) defines the J-divergence, (21) and (22) give the Gaussian J, and (24) its
mean over a level. We use quadrature, since the closed form, (30) and (31), overflows at low power and cancels at
high SNR.
"""

from collections.abc import Callable
from functools import lru_cache
from types import ModuleType

import numpy as np

from ehdd_gym.model.quadrature import panel_rule
from ehdd_gym.model.sensing import LocalTest
from ehdd_gym.quantizer import level_widths

# Panels shrink towards a level's lower edge, where J bends sharply at high power.
_UNIT_NODES, _UNIT_WEIGHTS = panel_rule(np.append(0.0, 4.0 ** np.arange(-20, 1)))
_WIDEST_LEVEL = 50.0
_LOG_SNR_GRID = np.arange(-14.0, 40.0, 0.125)

Curve = Callable[[np.ndarray], np.ndarray]


def gaussian_divergence(snr: np.ndarray, log_rates: np.ndarray | LocalTest, xp: ModuleType = np) -> np.ndarray:
    """The paper's J, which is 2 + twice the J-divergence of the moment-matched Gaussians.

    Its two ratios are written as 1 + a remainder, which does not cancel as P_f → 0.
    """
    false_alarm, detection, quiet, miss = xp.exp(log_rates)
    event_term = (detection - miss) / (1 + detection * miss * snr)
    noise_term = (quiet - false_alarm) / (1 + false_alarm * quiet * snr)
    return 2 + (detection - false_alarm) * snr * (event_term + noise_term)


@lru_cache(maxsize=16384)
def mixture_curve(test: LocalTest) -> Curve:
    """The J-divergence of the exact two-Gaussian mixtures, splined over log SNR. It is 0 at SNR 0."""
    from scipy.interpolate import make_interp_spline

    snr = np.exp(_LOG_SNR_GRID)[:, None]
    noise = np.linspace(-9, 9, 721)
    weights = np.exp(-(noise**2) / 2)

    def mean_llr(sign: int) -> np.ndarray:
        evidence = sign * snr / 2 + np.sqrt(snr) * noise
        llr = np.logaddexp(test.log_detection + evidence, test.log_miss)
        llr -= np.logaddexp(test.log_false_alarm + evidence, test.log_quiet)
        return llr @ weights / weights.sum()

    separation = np.exp(test.log_detection) - np.exp(test.log_false_alarm)
    divergence = np.maximum(separation * (mean_llr(1) - mean_llr(-1)), 1e-30)
    spline = make_interp_spline(_LOG_SNR_GRID, np.log(divergence), k=7)
    lowest, highest = snr[0, 0], snr[-1, 0]

    def curve(snr: np.ndarray) -> np.ndarray:
        # Below the grid J is linear in the SNR.
        return np.exp(spline(np.log(np.clip(snr, lowest, highest)))) * np.minimum(snr / lowest, 1)

    return curve


def mean_by_level(curve: Curve, edges: np.ndarray, mean_snr: np.ndarray) -> np.ndarray:
    """E[curve(mean_snr · z) | z in the level], as [level, mean SNR]."""
    means = []
    for edge, width in zip(edges, np.minimum(level_widths(edges), _WIDEST_LEVEL), strict=True):
        above_edge = width * _UNIT_NODES
        weights = _UNIT_WEIGHTS * np.exp(-above_edge)
        means.append(curve(np.outer(mean_snr, edge + above_edge)) @ weights / weights.sum())
    return np.array(means)
