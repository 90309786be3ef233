"""Intervals on a mean of independent samples."""

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.


def half_width(samples: np.ndarray, confidence: float = 0.95) -> float:
    """Of Student's two-sided interval."""
    quantile = scipy.special.stdtrit(len(samples) - 1, (1 + confidence) / 2)
    return float(quantile * samples.std(ddof=1) / np.sqrt(len(samples)))
