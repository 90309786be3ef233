"""A sensor's local test: how often it fires with and without the event.

In the paper: Section II-A, equations (1) to (4). Random deployment is Section IV, equations (53) to (56).
"""

import math
from functools import lru_cache
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from ehdd_gym.model.quadrature import panel_rule


class LocalTest(NamedTuple):
    """Log probabilities, since P_f underflows and 1 − P_d cancels at high SNR."""

    log_false_alarm: float
    log_detection: float
    log_quiet: float
    log_miss: float


def _scores(amplitude: Any, detection: float, threshold: float | None) -> list[Any]:
    """The normal quantiles of the fields of `LocalTest`, at A/σ_v."""
    event = NormalDist().inv_cdf(detection) if threshold is None else amplitude / 2 - threshold / amplitude
    return [event - amplitude, event, amplitude - event, -event]


def _log_normal_cdf(score: float) -> float:
    # Importing SciPy would be a fifth of the time to an env's first step, so only far tails do.
    if score > -30:
        return math.log(math.erfc(-score / math.sqrt(2)) / 2)
    from scipy.special import log_ndtr

    return float(log_ndtr(score))


def fixed_deployment(snr_db: float, detection: float, threshold: float | None) -> LocalTest:
    return LocalTest(*map(_log_normal_cdf, _scores(10 ** (snr_db / 20), detection, threshold)))


@lru_cache(maxsize=256)
def random_deployment(
    source_snr_db: float, radii_m: tuple[float, ...], detection: float, threshold: float | None
) -> LocalTest:
    """Averaged over a distance uniform between the radii, with amplitude falling as 1/r²."""
    from scipy.special import log_ndtr, logsumexp

    inner_m, outer_m = radii_m
    panels = 16 + math.ceil(50 * math.log(outer_m / inner_m))
    distance_m, weights = panel_rule(np.geomspace(inner_m, outer_m, panels + 1))
    amplitude = 10 ** (source_snr_db / 20) * (inner_m / distance_m) ** 2
    rates = log_ndtr(np.broadcast_arrays(*_scores(amplitude, detection, threshold)))
    return LocalTest(*np.minimum(logsumexp(rates, b=weights / weights.sum(), axis=1), 0.0))
