"""Draws the fusion centre's errors in one slot, by importance sampling.

Given the gains and powers, P_e = ∫ min(ζ0 f0, ζ1 f1) dy. The signals y are drawn from a mixture q of networks
that fire at rates from P_f to P_d, and each draw scores min(ζ0 f0, ζ1 f1) / q. With only the two ends that is
the posterior error; the rates between them reach the decision boundary even where errors are very rare.

Rare errors also come mostly from slots in which many channels fade at once. So each sensor's gain can be chosen
among several candidates, with odds that favour a useless report, and the draw is then weighted back.
"""

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

from ehdd_gym import spaces
from ehdd_gym.model import fusion
from ehdd_gym.model.arrays import Model

_TILT_WEIGHTS = np.array([3, 1, 1, 1, 1, 1, 1, 1, 3]) / 13
_CANDIDATE_GAINS = 6


class SlotErrors:
    def __init__(self, model: Model, seed: int) -> None:
        self._model, self._generator = model, np.random.default_rng([seed, 2])
        self._log_rates = model.log_rates[model.kind].T
        false_alarm, detection = model.fire_probability[model.kind].T
        # Even steps in arcsin √p are evenly far apart as statistical hypotheses.
        first_angle, last_angle = np.arcsin(np.sqrt([false_alarm, detection]))
        self._rates = np.sin(np.linspace(first_angle, last_angle, len(_TILT_WEIGHTS))) ** 2
        self._channel = np.cumsum(model.channel_matrix, axis=2)[..., :-1]
        # A report's Bhattacharyya coefficient falls from 1 with this slope in the SNR, to this floor.
        self._overlap_floor = np.clip(np.cos(last_angle - first_angle), 1e-3, 1 - 1e-9)
        self._overlap_slope = (detection - false_alarm) ** 2 / 8

    def _snr(self, states: np.ndarray, applied: np.ndarray, for_level: np.ndarray, for_gain: np.ndarray) -> np.ndarray:
        boundaries = self._channel[self._model.kind, spaces.split_states(states).channel_levels]
        new_levels = (for_level[..., None] >= boundaries).sum(axis=-1)
        return self._model.received_snr(new_levels, applied, for_gain)

    def _faded_snr(self, states: np.ndarray, applied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """SNRs that lean towards fades, and each network's log weight."""
        model, generator = self._model, self._generator
        # The candidates lie evenly through the gain's whole law, so their mean overlap varies little.
        quantiles = (np.arange(_CANDIDATE_GAINS)[:, None, None] + generator.random(applied.shape)) / _CANDIDATE_GAINS
        last_levels = spaces.split_states(states).channel_levels
        below = np.pad(self._channel, ((0, 0), (0, 0), (1, 0)))
        new_levels = (quantiles[..., None] >= self._channel[model.kind, last_levels]).sum(axis=-1)
        moves = model.kind, last_levels, new_levels
        within_level = (quantiles - below[moves]) / np.maximum(model.channel_matrix[moves], 1e-300)
        candidates = model.received_snr(new_levels, applied, np.minimum(within_level, 1 - 1e-12))

        floor = self._overlap_floor
        overlaps = floor + (1 - floor) * np.exp(-self._overlap_slope * candidates / (1 - floor))
        running = overlaps.cumsum(axis=0)
        chosen = (running[:-1] <= generator.random(applied.shape) * running[-1]).sum(axis=0, keepdims=True)
        snr, overlap = (np.take_along_axis(table, chosen, axis=0)[0] for table in (candidates, overlaps))
        return snr, np.log(running[-1] / _CANDIDATE_GAINS / overlap).sum(axis=1)

    def draw(self, states: np.ndarray, applied: np.ndarray, seeks_fades: bool) -> tuple[np.ndarray, np.ndarray]:
        """Unbiased estimates of each network's false-alarm rate and miss rate."""
        generator, shape = self._generator, applied.shape
        if seeks_fades:
            snr, log_weight = self._faded_snr(states, applied)
        else:
            snr, log_weight = self._snr(states, applied, generator.random(shape), generator.random(shape)), np.zeros(1)
        tilt = generator.choice(len(_TILT_WEIGHTS), size=len(states), p=_TILT_WEIGHTS)
        sends = generator.random(shape) < self._rates[tilt]
        evidence = fusion.evidence(np.sqrt(snr), sends, generator.standard_normal(shape))

        log_without, log_with = fusion.log_likelihoods(evidence, self._log_rates)
        sent, silent = np.exp(np.minimum(evidence, 0)), np.exp(-np.maximum(evidence, 0))
        with np.errstate(divide="ignore"):
            between = [np.log(silent + rate * (sent - silent)).sum(axis=1) for rate in self._rates[1:-1]]
        log_mixture = scipy.special.logsumexp([log_without, *between, log_with], b=_TILT_WEIGHTS[:, None], axis=0)
        declared = fusion.decide(log_without, log_with, self._model.scenario.prior_h1)
        false_alarms = np.exp(log_without - log_mixture + log_weight) * declared
        misses = np.exp(log_with - log_mixture + log_weight) * ~declared
        return false_alarms, misses
