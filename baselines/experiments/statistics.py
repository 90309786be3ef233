"""The interquartile mean of scores, with a stratified bootstrap interval.

They follow Agarwal, Schwarzer, Castro, Courville and Bellemare, "Deep reinforcement learning at the edge of the
statistical precipice", 2021.
"""

from collections.abc import Sequence

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

_RESAMPLES = 10_000


def interquartile_mean(*scores_by_problem: Sequence[float]) -> tuple[float | None, float | None, float | None]:
    """Return the mean of the middle half of all the scores, and the two ends of its 95% interval.

    The interval draws each problem's runs anew from that problem's own, so it needs two runs of each.
    """
    pooled = [score for scores in scores_by_problem for score in scores]
    middle = float(scipy.stats.trim_mean(pooled, 0.25)) if pooled else None
    if min(map(len, scores_by_problem)) < 2:
        return middle, None, None
    generator = np.random.default_rng(0)
    resampled = np.hstack([generator.choice(sorted(own), size=(_RESAMPLES, len(own))) for own in scores_by_problem])
    low, high = np.quantile(scipy.stats.trim_mean(resampled, 0.25, axis=1), [0.025, 0.975])
    return middle, float(low), float(high)
