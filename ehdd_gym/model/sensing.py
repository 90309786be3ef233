"""A sensor's local test: how often it fires with and without the event."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri

from ehdd_gym.model.quadrature import panel_rule


class LocalTest(NamedTuple):
    """Log probabilities, since P_f underflows and 1 − P_d cancels at high SNR."""

    log_false_alarm: float
    log_detection: float
    log_quiet: float
    log_miss: float


def _log_rates(amplitude: np.ndarray, detection: float, threshold: float | None) -> np.ndarray:
    """The fields of `LocalTest` at each A/σ_v."""
    if threshold is None:
        event_score = np.full_like(amplitude, ndtri(detection))
    else:
        event_score = amplitude / 2 - threshold / amplitude
    noise_score = event_score - amplitude
    return log_ndtr(np.array([noise_score, event_score, -noise_score, -event_score]))


def fixed_deployment(snr_db: float, detection: float, threshold: float | None) -> LocalTest:
    return LocalTest(*_log_rates(np.array(10 ** (snr_db / 20)), detection, threshold))


@lru_cache(maxsize=256)
def random_deployment(
    source_snr_db: float, radii_m: tuple[float, ...], detection: float, threshold: float | None
) -> LocalTest:
    """Averaged over a distance uniform between the radii, with amplitude falling as 1/r²."""
    inner_m, outer_m = radii_m
    panels = 16 + math.ceil(50 * math.log(outer_m / inner_m))
    distance_m, weights = panel_rule(np.geomspace(inner_m, outer_m, panels + 1))
    amplitude = 10 ** (source_snr_db / 20) * (inner_m / distance_m) ** 2
    rates = _log_rates(amplitude, detection, threshold)
    return LocalTest(*np.minimum(logsumexp(rates, b=weights / weights.sum(), axis=1), 0.0))
