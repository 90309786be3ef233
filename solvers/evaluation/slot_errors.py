"""Draws the fusion centre's errors in one slot, by importance sampling.

Given the gains and powers, P_e = ∫ min(ζ0 f0, ζ1 f1) dy. The signals y are drawn from a mixture q of networks
that fire at rates from P_f to P_d, and each draw scores min(ζ0 f0, ζ1 f1) / q. With only the two ends that is
the posterior error; the rates between them reach the decision boundary even where errors are very rare.

Where errors are rare, draws can be *aimed*. The mixture is then cut down to the rates that land near the boundary.
And since such errors come mostly from slots in which many channels fade at once, each sensor's gain is chosen
among several candidates, with odds that favour a useless report. The draw is then weighted back.
"""

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

from ehdd_gym import spaces
from ehdd_gym.model import Model, fusion

_EVEN_WEIGHTS = np.array([3, 1, 1, 1, 1, 1, 1, 1, 3]) / 13
_CANDIDATE_GAINS = 6
_AIMING_NETWORKS = 64


def _log_weighted_sum(weights: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Over the first axis. SciPy's `logsumexp` takes several times as long."""
    largest = logs.max(axis=0)
    return largest + np.log((weights[:, None] * np.exp(logs - largest)).sum(axis=0))


class SlotErrors:
    def __init__(self, model: Model, seed: int) -> None:
        self._model, self._generator = model, np.random.default_rng([seed, 2])
        self._log_rates = model.log_rates[model.kind].T
        false_alarm, detection = model.fire_probability[model.kind].T
        # Even steps in arcsin √p are evenly far apart as statistical hypotheses.
        first_angle, last_angle = np.arcsin(np.sqrt([false_alarm, detection]))
        self._rates = np.sin(np.linspace(first_angle, last_angle, len(_EVEN_WEIGHTS))) ** 2
        self._aimed_weights: np.ndarray | None = None
        self.count = 0  # the draws so far
        self._channel = np.cumsum(model.report_levels, axis=2)[..., :-1]
        # A report's Bhattacharyya coefficient falls from 1 with this slope in the SNR, to this floor.
        self._overlap_floor = np.clip(np.cos(last_angle - first_angle), 1e-3, 1 - 1e-9)
        self._overlap_slope = (detection - false_alarm) ** 2 / 8

    def _new_levels(self, last_levels: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
        new_levels = np.zeros(quantiles.shape, dtype=np.int64)
        for boundary in np.moveaxis(self._channel, -1, 0):
            new_levels += quantiles >= boundary[self._model.kind, last_levels]
        return new_levels

    def _snr(self, states: np.ndarray, applied: np.ndarray, for_level: np.ndarray, for_gain: np.ndarray) -> np.ndarray:
        new_levels = self._new_levels(spaces.split_states(states).channel_levels, for_level)
        return self._model.received_snr(new_levels, applied, for_gain)

    def _faded_snr(self, states: np.ndarray, applied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """SNRs that lean towards fades, and each network's log weight."""
        model, generator = self._model, self._generator
        # The candidates lie evenly through the gain's whole distribution, so their mean overlap varies little.
        quantiles = (np.arange(_CANDIDATE_GAINS)[:, None, None] + generator.random(applied.shape)) / _CANDIDATE_GAINS
        last_levels = spaces.split_states(states).channel_levels
        below = np.pad(self._channel, ((0, 0), (0, 0), (1, 0)))
        new_levels = self._new_levels(last_levels, quantiles)
        moves = model.kind, last_levels, new_levels
        within_level = (quantiles - below[moves]) / np.maximum(model.report_levels[moves], 1e-300)
        candidates = model.received_snr(new_levels, applied, np.minimum(within_level, 1 - 1e-12))

        floor = self._overlap_floor
        overlaps = floor + (1 - floor) * np.exp(-self._overlap_slope * candidates / (1 - floor))
        running = overlaps.cumsum(axis=0)
        chosen = (running[:-1] <= generator.random(applied.shape) * running[-1]).sum(axis=0, keepdims=True)
        snr, overlap = (np.take_along_axis(table, chosen, axis=0)[0] for table in (candidates, overlaps))
        return snr, np.log(running[-1] / _CANDIDATE_GAINS / overlap).sum(axis=1)

    def _evidence(self, snr: np.ndarray, rates: np.ndarray) -> np.ndarray:
        sends = self._generator.random(snr.shape) < rates
        evidence = fusion.evidence(np.sqrt(snr), sends, self._generator.standard_normal(snr.shape))
        # NumPy is quickest with the longer axis innermost.
        networks, sensors = evidence.shape
        return np.asfortranarray(evidence) if networks > sensors else evidence

    def _aim(self, states: np.ndarray, applied: np.ndarray) -> np.ndarray:
        """Weights for the rates, by the density that each gives the decision boundary in a trial."""
        rows = self._generator.integers(len(states), size=_AIMING_NETWORKS)
        snr, prior_h1 = self._faded_snr(states[rows], applied[rows])[0], self._model.scenario.prior_h1
        log_densities = []
        for rates in self._rates:
            log_without, log_with = fusion.log_likelihoods(self._evidence(snr, rates), self._log_rates)
            margins = log_with - log_without - np.log((1 - prior_h1) / prior_h1)
            variance = margins.var() + 1
            log_densities.append(-(margins.mean() ** 2 / variance + np.log(variance)) / 2)
        # Every rate keeps some weight, in case the trial misled.
        return 0.9 * scipy.special.softmax(log_densities) + 0.1 * _EVEN_WEIGHTS

    def draw(self, states: np.ndarray, applied: np.ndarray, is_aimed: bool) -> tuple[np.ndarray, np.ndarray]:
        """Unbiased estimates of each network's false-alarm rate and miss rate."""
        log_ratios, (without_event, with_event) = self.draw_ratios(states, applied, is_aimed)
        declared = fusion.decide(np.zeros(1), log_ratios, self._model.scenario.prior_h1)
        return without_event * declared, with_event * ~declared

    def draw_ratios(
        self, states: np.ndarray, applied: np.ndarray, is_aimed: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a log-likelihood ratio for each network, and its weights as [without or with the event, network]."""
        generator, shape = self._generator, applied.shape
        self.count += len(states)
        if is_aimed:
            if self._aimed_weights is None:
                self._aimed_weights = self._aim(states, applied)
            weights = self._aimed_weights
            snr, log_weight = self._faded_snr(states, applied)
        else:
            weights, log_weight = _EVEN_WEIGHTS, np.zeros(1)
            snr = self._snr(states, applied, generator.random(shape), generator.random(shape))
        evidence = self._evidence(snr, self._rates[generator.choice(len(weights), size=len(states), p=weights)])

        log_without, log_with = fusion.log_likelihoods(evidence, self._log_rates)
        sent, silent = np.exp(np.minimum(evidence, 0)), np.exp(-np.maximum(evidence, 0))
        with np.errstate(divide="ignore"):
            between = [np.log(silent + rate * (sent - silent)).sum(axis=1) for rate in self._rates[1:-1]]
        log_mixture = _log_weighted_sum(weights, np.array([log_without, *between, log_with]))
        return log_with - log_without, np.exp(np.array([log_without, log_with]) - log_mixture + log_weight)
