"""A slot's P_e by brute force: each sensor's log-likelihood ratio on a fine grid, convolved."""

from functools import cache, reduce

import numpy as np
from scipy import signal, stats
from support import PlainMDP, own_value

from ehdd_gym.model import build_model

LARGEST_RATIO = 36


def gains_within(low, high):
    """Nodes and weights for an exponential variable between two edges."""
    cuts = low + np.append(0, np.geomspace(1e-9, 1, 16)) * min(high - low, 30)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    half = np.diff(cuts)[:, None] / 2
    gains = (cuts[:-1, None] + half * (1 + nodes)).ravel()
    weights = (half * weights).ravel() * np.exp(low - gains)
    return gains, weights / weights.sum()


class PlainFusion:
    def __init__(self, scenario, step=2e-4, noise_points=4001):
        self.scenario, self.model, self.step = scenario, build_model(scenario), step
        self._noise = np.linspace(-7, 7, noise_points)
        self._distribution, self._distribution_at_level, self.error = (
            cache(self._distribution),
            cache(self._distribution_at_level),
            cache(self.error),
        )

    def _distribution_at_level(self, kind, level, units):
        """Of the ratio, under the measure √(f0 f1), on the grid's nodes from −LARGEST_RATIO up."""
        scenario, sensor, noise = self.scenario, self.model.kind.tolist().index(kind), self._noise
        mean_snr = own_value(scenario, "mean_gain", sensor) / own_value(scenario, "noise_power_mw", sensor)
        gains, weights = gains_within(*np.append(self.model.edges[kind], np.inf)[level : level + 2])
        amplitude = np.sqrt(gains * mean_snr * units * scenario.unit_mw)[:, None]
        # f0 + f1 is a sum of two Gaussians, so an integral over y is a mean under each of them.
        false_alarm, detection = self.model.fire_probability[kind]
        distribution = np.zeros(2 * round(LARGEST_RATIO / self.step) + 2)
        for centre, share in ((0, 2 - false_alarm - detection), (amplitude, false_alarm + detection)):
            evidence = (amplitude * (centre + noise) - amplitude**2 / 2).clip(-200, 200)
            f0, f1 = (1 - rate + rate * np.exp(evidence) for rate in (false_alarm, detection))
            mass = (
                share * weights[:, None] * stats.norm.pdf(noise) * (noise[1] - noise[0]) * np.sqrt(f0 * f1) / (f0 + f1)
            )
            place = (np.log(f1 / f0).clip(-LARGEST_RATIO, LARGEST_RATIO).ravel() + LARGEST_RATIO) / self.step
            below = place.astype(int)
            distribution += np.bincount(below, mass.ravel() * (below + 1 - place), len(distribution))
            distribution += np.bincount(below + 1, mass.ravel() * (place - below), len(distribution))
        return distribution

    def _distribution(self, kind, last_level, units):
        """Its first node's ratio, and the masses from there on."""
        matrix = self.model.channel_matrix[kind]
        chances = (matrix if self.scenario.feedback_delay else np.eye(len(matrix)))[last_level]
        distribution = sum(
            chances[level] * self._distribution_at_level(kind, level, units) for level in np.flatnonzero(chances)
        )
        first, last = np.flatnonzero(distribution > 1e-18)[[0, -1]]
        return first * self.step - LARGEST_RATIO, distribution[first : last + 1]

    def error(self, levels, units):
        prior_h1 = self.scenario.prior_h1
        distributions = [
            self._distribution(*report) for report in zip(self.model.kind, levels, units, strict=True) if report[2]
        ]
        distribution = reduce(signal.fftconvolve, [masses for _, masses in distributions], np.ones(1))
        ratios = sum(first for first, _ in distributions) + self.step * np.arange(len(distribution))
        return distribution @ np.minimum((1 - prior_h1) * np.exp(-ratios / 2), prior_h1 * np.exp(ratios / 2))


class PlainDetection(PlainMDP):
    """The explicit matrix under the detection objective. The slot errors are ours, and are tested apart."""

    def __init__(self, scenario):
        super().__init__(scenario)
        self.reward = cache(self.reward)

    def reward(self, levels, units):
        return 1 - self.model.fusion_errors.probabilities(np.array([levels]), np.array([units]))[0]
