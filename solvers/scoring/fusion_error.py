"""The fusion centre's long-run error rate.

Given the gains and powers, P_e = ∫ min(ζ0 f0, ζ1 f1) dy. The signals y are drawn from a mixture q of networks
that fire at rates from P_f to P_d, and each draw scores min(ζ0 f0, ζ1 f1) / q. With only the two ends that is
the posterior error; the rates between them reach the decision boundary even where errors are very rare.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

from ehdd_gym.dynamics.networks import episode_slots
from ehdd_gym.errors import InputError, check_count
from ehdd_gym.model import fusion
from ehdd_gym.model.arrays import Model, build_model
from solvers.progress import Progress
from solvers.scoring import wrapped
from solvers.scoring.actor import Actor
from solvers.scoring.simulated import rollout
from solvers.scoring.statistics import half_width

_TILT_WEIGHTS = np.array([3, 1, 1, 1, 1, 1, 1, 1, 3]) / 13
_MEASURED_SLOTS = 100
_SENSOR_SLOTS = 600_000
_FIRST_WARM_UP, _LONGEST_WARM_UP = 20, 5_000

Slots = Iterator[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class ErrorProbability:
    """`error_bound` is a 95% half-width on `value`. The other figures are long-run too."""

    value: float
    error_bound: float
    false_alarm_rate: float
    miss_rate: float
    mean_power_mw: float  # planned
    consumed_power_mw: float  # spent by the sensors that transmit
    violation_rate: float


class _Sampler:
    """Draws one slot's false alarm and miss, as [2, batch], for given states and applied actions."""

    def __init__(self, model: Model, seed: int) -> None:
        self._model, self._generator = model, np.random.default_rng([seed, 2])
        self._log_rates = model.log_rates[model.kind].T
        # Even steps in arcsin √p are evenly far apart as statistical hypotheses.
        ends = np.arcsin(np.sqrt(model.fire_probability[model.kind].T))
        self._rates = np.sin(np.linspace(ends[0], ends[1], len(_TILT_WEIGHTS))) ** 2
        self._channel = np.cumsum(model.channel_matrix, axis=2)[..., :-1]

    def __call__(self, states: np.ndarray, applied: np.ndarray) -> np.ndarray:
        model, generator, shape = self._model, self._generator, applied.shape
        levels = (generator.random((*shape, 1)) >= self._channel[model.kind, states[:, 1::3]]).sum(axis=2)
        snr = model.received_snr(levels, applied, generator.random(shape))
        tilt = generator.choice(len(_TILT_WEIGHTS), size=len(states), p=_TILT_WEIGHTS)
        sends = generator.random(shape) < self._rates[tilt]
        evidence = fusion.evidence(np.sqrt(snr), sends, generator.standard_normal(shape))

        log_without, log_with = fusion.log_likelihoods(evidence, self._log_rates)
        sent, silent = np.exp(np.minimum(evidence, 0)), np.exp(-np.maximum(evidence, 0))
        with np.errstate(divide="ignore"):
            between = [np.log(silent + rate * (sent - silent)).sum(axis=1) for rate in self._rates[1:-1]]
        log_mixture = scipy.special.logsumexp([log_without, *between, log_with], b=_TILT_WEIGHTS[:, None], axis=0)
        declared = fusion.decide(log_without, log_with, model.scenario.prior_h1)
        return np.exp([log_without - log_mixture, log_with - log_mixture]) * [declared, ~declared]


def _warm_up(slots: Slots, capacity: int) -> None:
    """Play stretches of doubling length until the mean battery stops drifting."""

    def mean_battery(length: int) -> np.ndarray:
        return sum(states[:, ::3].mean(axis=1) for states, _ in islice(slots, length)) / length  # type: ignore[return-value]

    length = _FIRST_WARM_UP + 2 * capacity
    before = mean_battery(length)
    while True:
        after = mean_battery(length)
        if abs((after - before).mean()) <= half_width(after - before, 0.99) + 1e-4:
            return
        if length > _LONGEST_WARM_UP + 2 * capacity:
            warnings.warn("The batteries still drift after the warm-up, so P_e is not yet long-run.", stacklevel=4)
            return
        before, length = after, 2 * length


def _settled_slots(actor: Actor, networks: int | None, seed: int) -> tuple[Slots, int]:
    scenario = actor.scenario
    if not actor.target.unknown:
        networks = networks or int(np.clip(_SENSOR_SLOTS / _MEASURED_SLOTS / scenario.n_sensors, 16, 4000))
        slots = rollout(actor, networks, seed)
        _warm_up(slots, scenario.battery_capacity)
        return islice(slots, _MEASURED_SLOTS), _MEASURED_SLOTS
    # Unknown wrappers restart with the episodes, whose second halves are the nearest thing to the long run.
    length = episode_slots(scenario.discount)
    played = wrapped.play(actor, networks, seed)
    if any(len(states) < length for states, _ in played):
        raise InputError('lifetime: P_e through unknown wrappers needs lifetime="fixed".')
    states, applied = (
        np.stack([part[length // 2 : length] for part in parts], axis=1) for parts in zip(*played, strict=True)
    )
    return zip(states, applied, strict=True), len(states)


def error_probability(
    policy: Any, env: Any, *, deterministic: bool = True, episodes: int | None = None, seed: int = 0
) -> ErrorProbability:
    """P_e under a policy, from `episodes` independent networks that are warmed up and then watched."""
    seed, episodes = check_count("seed", seed, 0), None if episodes is None else check_count("episodes", episodes, 2)
    actor = Actor(policy, env, deterministic, seed)
    model = build_model(actor.scenario)
    sample, unit_mw, prior_h1 = _Sampler(model, seed), model.scenario.unit_mw, model.scenario.prior_h1
    totals: Any = 0.0
    with Progress("Simulating the fusion centre") as progress:
        slots, length = _settled_slots(actor, episodes, seed)
        for slot, (states, applied) in enumerate(slots):
            units, consumed = applied.sum(axis=1), applied @ model.transmit_probability[model.kind]
            over = units > model.spendable_units
            totals = totals + np.array([*sample(states, applied), units * unit_mw, consumed * unit_mw, over])
            progress.update(slot / length)
    means = totals / length
    errors = (1 - prior_h1) * means[0] + prior_h1 * means[1]
    false_alarm, miss, *usage = means.mean(axis=1).tolist()
    return ErrorProbability(float(errors.mean()), half_width(errors), min(false_alarm, 1.0), min(miss, 1.0), *usage)
