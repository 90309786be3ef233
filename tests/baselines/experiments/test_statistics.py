import itertools

import numpy as np
import pytest
from scipy import stats

from baselines.experiments import statistics

SHAPES = {
    "normal": stats.norm(),
    "a long tail below": stats.expon(),
    "a long tail above": stats.expon(),
    "lognormal": stats.lognorm(0.75),
    "near a ceiling": stats.beta(8, 1),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("seeds", [3, 5, 10])
@pytest.mark.parametrize(
    "deviations", [[0.03], [0.03] * 6, [0.05, *[0.002] * 5]], ids=["sweep", "suite", "one noisy id"]
)
def test_the_interval_covers(shape, seeds, deviations):
    law, trials, means = SHAPES[shape], 2000, np.linspace(0.45, 0.55, len(deviations))
    noise = (law.rvs((trials, len(means), seeds), random_state=seeds) - law.mean()) / law.std()
    scores = means[:, None] + np.c_[deviations] * (-noise if "below" in shape else noise)
    low, high = np.transpose([statistics.mean_interval(own) for own in scores])
    assert np.mean((low <= means.mean()) & (means.mean() <= high)) >= 0.93
    # It is under twice as wide as Student's interval for the fewest degrees of freedom.
    standard_error = np.sqrt(scores.var(axis=2, ddof=1).sum(axis=1) / seeds) / len(means)
    assert (high - low < 2 * 2 * stats.t.ppf(0.975, seeds - 1) * standard_error).all()


def test_the_interval_takes_each_problem_apart_and_stays_within_the_scale():
    assert statistics.mean_interval([[0.1] * 4, [0.5] * 4, [0.9] * 4]) == pytest.approx((0.5, 0.5))
    assert statistics.mean_interval([[0.5] * 4], scoring_error=0.1) == pytest.approx((0.4, 0.6))
    assert statistics.mean_interval([[0.0, 1.0]]) == (0, 1) and statistics.mean_interval([[0.3], [0.4]]) is None


@pytest.mark.parametrize("seeds", range(1, 8))
def test_the_figures_equal_a_plain_computation(seeds):
    mine, theirs = np.random.default_rng(seeds).integers(5, size=(2, 6, seeds)) / 4
    assert statistics.interquartile_mean(mine) == pytest.approx(stats.trim_mean(mine, 0.25, axis=None))
    thresholds = [0, 0.3, 0.5, 1]
    above = [sum(score > threshold for score in mine.flat) / mine.size for threshold in thresholds]
    assert statistics.profile(mine, thresholds) == pytest.approx(above)
    pairs = [pair for own, other in zip(mine, theirs, strict=True) for pair in itertools.product(own, other)]
    wins = sum(1 if own > other else 0.5 if own == other else 0 for own, other in pairs)
    assert statistics.probability_of_improvement(mine, theirs) == pytest.approx(wins / len(pairs))
