"""Figures of scores that come as a list for each problem, with an entry for each seed.

The IQM, the profile and the probability of improvement follow Agarwal, Schwarzer, Castro, Courville and Bellemare,
"Deep reinforcement learning at the edge of the statistical precipice", 2021.
Their bootstrap interval is too narrow at few seeds.
"""

from collections.abc import Sequence

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.
from numpy.typing import ArrayLike

Scores = Sequence[Sequence[float]]

# A few seeds cannot show how skewed the scores are, so the interval allows for this much. An exponential's is 2.
_SKEWNESS = 3.5


def mean_score(scores: Scores) -> float:
    return float(np.mean([np.mean(own) for own in scores]))


def interquartile_mean(scores: Scores) -> float:
    pooled = np.sort(np.concatenate(scores))
    return float(pooled[len(pooled) // 4 : len(pooled) - len(pooled) // 4].mean())


def mean_interval(scores: Scores, scoring_error: float = 0.0) -> tuple[float, float] | None:
    """Return the 95% interval of `mean_score`, if each problem has two seeds. The scores are from 0 to 1.

    It is Welch's, widened by the Cornish-Fisher term for the skewness, and by any error that the scores may share.
    """
    seeds, mean, half_width = np.array([len(own) for own in scores]), mean_score(scores), scoring_error
    if seeds.min() < 2:
        return None
    variances = np.array([np.var(own, ddof=1) for own in scores]) / seeds / len(scores) ** 2
    if variances.any():
        shares = variances / variances.sum()
        quantile = scipy.special.stdtrit(1 / np.sum(shares**2 / (seeds - 1)), 0.975)
        skewness_of_mean = _SKEWNESS * np.sum(np.sqrt(shares**3 / seeds))
        quantile += skewness_of_mean * (2 * scipy.special.ndtri(0.975) ** 2 + 1) / 6
        half_width += float(quantile * np.sqrt(variances.sum()))
    return max(mean - half_width, 0.0), min(mean + half_width, max(mean, 1.0))


def profile(scores: Scores, thresholds: ArrayLike) -> np.ndarray:
    """Return the share of the runs that score above each threshold."""
    return (np.concatenate(scores) > np.asarray(thresholds)[..., None]).mean(axis=-1)


def probability_of_improvement(scores: Scores, rivals: Scores) -> float:
    """Return the chance that a run beats one of the rival's on the same problem. A tie counts as a half."""
    signs = [np.sign(np.subtract.outer(own, other)).mean() for own, other in zip(scores, rivals, strict=True)]
    return float(np.mean(signs) + 1) / 2
