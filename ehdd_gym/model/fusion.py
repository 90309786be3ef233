"""The fusion centre's Bayes rule on the exact mixtures, in the log domain.

Signals are in units of the noise's standard deviation: y = amplitude · [transmitted] + N(0, 1).

In the paper: Section II-C, equation (11) for the signal, (12) and (13) for the rule, and (14) for P_e.
"""

from types import ModuleType

import numpy as np


def evidence(amplitude: np.ndarray, transmitted: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """log p(y | sent) − log p(y | silent), for each sensor."""
    return amplitude * (amplitude * (transmitted - 0.5) + noise)


def log_likelihood(
    evidence: np.ndarray, log_fires: np.ndarray, log_rests: np.ndarray, xp: ModuleType = np
) -> np.ndarray:
    """Of all the sensors' signals (last axis), up to a term that does not depend on their rates."""
    larger = xp.maximum(evidence, 0)
    terms = xp.logaddexp(log_fires + (evidence - larger), log_rests - larger)
    # A sensor with no power must add exactly 0, or rounding would break ties.
    return xp.where(evidence == 0, 0.0, terms).sum(axis=-1)


def log_likelihoods(evidence: np.ndarray, log_rates: np.ndarray, xp: ModuleType = np) -> tuple[np.ndarray, np.ndarray]:
    """Without the event and with it. `log_rates` is [field of LocalTest, sensor]."""
    false_alarm, detection, quiet, miss = log_rates
    return log_likelihood(evidence, false_alarm, quiet, xp), log_likelihood(evidence, detection, miss, xp)


def decide(log_without: np.ndarray, log_with: np.ndarray, prior_h1: float, xp: ModuleType = np) -> np.ndarray:
    """Whether to declare the event; a tie does not."""
    return log_with - log_without > xp.log((1 - prior_h1) / prior_h1)
