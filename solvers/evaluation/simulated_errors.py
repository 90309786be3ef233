"""The fusion centre's long-run error rate, simulated on independent networks.

Where errors are rare, a few unlucky networks hold most of the mean, and a small sample that misses them looks
precise. So the sample grows until it is large for its skew, or so large that whatever it missed cannot matter. If
that cannot be afforded, the interval is stretched to the mean of a log-normal distribution, which a product of
many sensors' factors nearly has.
"""

import math
from collections.abc import Callable, Iterable
from itertools import islice
from typing import NamedTuple

import numpy as np

from ehdd_gym import spaces
from ehdd_gym.dynamics import stream_keys
from ehdd_gym.errors import UnplayableError, warn
from ehdd_gym.model import Model, build_model
from ehdd_gym.progress import Progress
from ehdd_gym.resources import check_memory
from solvers.adapters.playing import Player
from solvers.adapters.target import Target
from solvers.core.statistics import FEWEST_SAMPLES, half_width, skewness
from solvers.evaluation.plan import OnModel, Scoring
from solvers.evaluation.simulated import affordable_share, independent_batches, rollout
from solvers.evaluation.slot_errors import SlotErrors
from solvers.evaluation.warm_up import Slot, is_drift, warm_up
from solvers.occupancy.long_run import LongRun

_MEASURED_SLOTS = 100
_DEFAULT_SENSORS = 6_000  # sensors times networks
_MOST_SENSORS = 150_000
_MOST_PLAYED_SLOTS = 200_000
# Cochran's rule asks for 25 for a plain interval; one that is widened for skew needs fewer.
_SAMPLES_A_SQUARED_SKEW = 8
_SMALL_SHARE = 0.05
TOO_RARE = (
    "P_e rests on a few unlucky networks, so it may be too low, and its interval assumes that networks' error rates "
    "are log-normal. More episodes narrow it."
)
STILL_DRIFTING = "P_e is still drifting where it is measured, so the long run may lie outside its interval."
CAVEATS = (TOO_RARE, STILL_DRIFTING)


class _Rates(NamedTuple):
    """Means over time, each with an entry for each sample."""

    error: np.ndarray
    false_alarm: np.ndarray
    miss: np.ndarray
    planned_mw: np.ndarray
    consumed_mw: np.ndarray
    over_budget: np.ndarray
    # The second half of the time less the first, in units for each sensor.
    battery_drift: np.ndarray
    plan_drift: np.ndarray


def _measure(model: Model, errors: SlotErrors, slots: Iterable[Slot], length: int, is_aimed: bool) -> np.ndarray:
    """The `_Rates` of each network over an even number of slots, as [rate, network]."""
    prior_h1, unit_mw = model.scenario.prior_h1, model.scenario.unit_mw
    totals = np.zeros((len(_Rates._fields), 1))
    for place, (states, applied) in enumerate(slots):
        half = 2.0 if place >= length / 2 else -2.0
        false_alarm, miss = errors.draw(states, applied, is_aimed)
        units = applied.sum(axis=1)
        rates = _Rates(
            error=(1 - prior_h1) * false_alarm + prior_h1 * miss,
            false_alarm=false_alarm,
            miss=miss,
            planned_mw=units * unit_mw,
            consumed_mw=applied @ model.transmit_probability[model.kind] * unit_mw,
            over_budget=units > model.slot_limit_units,
            battery_drift=half * spaces.split_states(states).batteries.mean(axis=1),
            plan_drift=half * applied.mean(axis=1),
        )
        totals = totals + np.array(rates)
    return totals / length


class _ModelSampler:
    """Networks of the model, warmed up and then watched. Where they may share draws, a sample is a group of them."""

    def __init__(self, target: Target, policy: OnModel, options: Scoring) -> None:
        self._target, self._policy, self._model = target, policy, build_model(target.scenario)
        self._errors, self._generator = SlotErrors(self._model, options.seed), np.random.default_rng(options.seed)
        n_sensors, share = target.scenario.n_sensors, affordable_share(policy)
        self._networks = max(options.episodes or int(min(_DEFAULT_SENSORS // n_sensors, 4000) * share), FEWEST_SAMPLES)
        check_memory(1000 * self._networks * n_sensors, f"episodes: {self._networks:,}", "Use fewer.")
        self.most_batches = int(_MOST_SENSORS * share) // (self._networks * n_sensors)
        self.warm_up_slots, self.is_drifting = 0, False
        if policy.probe.may_share_draws:
            # A group is too small to show a drift, so one whole batch sets the warm-up for all.
            with policy.actor(self._networks) as actor:
                self.warm_up_slots, self.is_drifting = warm_up(
                    rollout(target, actor, self._keys(1)), target.scenario.battery_capacity
                )

    def _keys(self, batches: int) -> np.ndarray:
        return stream_keys(self._generator, batches * self._networks)

    def sample(self, batches: int, is_aimed: bool) -> np.ndarray:
        if not self._policy.probe.may_share_draws:
            return self._watch(self._keys(batches), is_aimed)
        groups = (keys for _ in range(batches) for keys in independent_batches(self._keys(1), self._policy))
        return np.column_stack([self._watch(keys, is_aimed).mean(axis=1) for keys in groups])

    def _watch(self, keys: np.ndarray, is_aimed: bool) -> np.ndarray:
        with self._policy.actor(len(keys)) as actor:
            slots, skipped = rollout(self._target, actor, keys), self.warm_up_slots
            if not skipped:
                self.warm_up_slots, self.is_drifting = warm_up(slots, self._target.scenario.battery_capacity)
            # An aimed draw costs more, and varies so little that more networks help more than more slots.
            watched = range(skipped, skipped + _MEASURED_SLOTS, 3 if is_aimed else 1)
            measured = islice(slots, watched.start, watched.stop, watched.step)
            return _measure(self._model, self._errors, measured, len(watched), is_aimed)


class _EnvSampler:
    """Rounds on the user's env. Its wrappers restart with each episode, whose second half is nearest the long run."""

    def __init__(self, model: Model, player: Player, options: Scoring) -> None:
        self._model, self._player, self._errors = model, player, SlotErrors(model, options.seed)
        self._rounds = player.count_rounds(options.episodes)
        self.most_batches = _MOST_PLAYED_SLOTS // (self._rounds * player.slots)

    def sample(self, batches: int, is_aimed: bool) -> np.ndarray:
        return np.column_stack([self._watch_round(is_aimed) for _ in range(batches * self._rounds)])

    def _watch_round(self, is_aimed: bool) -> np.ndarray:
        played = self._player.play_round()
        if played.terminated.any():
            raise UnplayableError("env: a layer ends its episodes, so it has no long run. Remove that layer for P_e.")
        quarter = max(played.lengths.min() // 4, 1)
        firsts = max(played.lengths.min() - 2 * quarter, 0), played.lengths.min() - quarter
        parts = [slice(first, first + quarter) for first in firsts]
        last_quarters = [
            Slot(np.concatenate(played.states[part]), np.concatenate(played.applied[part])) for part in parts
        ]
        return _measure(self._model, self._errors, last_quarters, 2, is_aimed).mean(axis=1)


def _log_variance(errors: np.ndarray) -> float:
    """Of the log-normal distribution with the same upper half. The lower half is mostly the noise of the draws."""
    median, upper = np.quantile(errors, [0.5, 0.84])
    return min(math.log(upper / median) ** 2, 50.0) if median > 0 else 0.0


def _log_normal_limit(errors: np.ndarray) -> float:
    """An upper confidence limit on the mean, exp(μ + σ²/2), with μ and σ read from quantiles."""
    variance = _log_variance(errors)
    standard_error = math.sqrt((1.6 * variance + 2 * variance**2) / len(errors))
    return min(float(np.median(errors)) * math.exp(variance / 2 + 2 * standard_error), 0.5)


def _samples_needed(errors: np.ndarray) -> float:
    """A small sample understates its own skew, so that of a log-normal distribution counts too."""
    log_variance = _log_variance(errors)
    log_normal_skew = (math.exp(log_variance) + 2) * math.sqrt(math.expm1(log_variance))
    is_constant = np.ptp(errors) <= 1e-12 * errors.max()
    return 0.0 if is_constant else _SAMPLES_A_SQUARED_SKEW * max(skewness(errors), log_normal_skew) ** 2


def _most_missed(errors: np.ndarray) -> float:
    """What networks unlike any sampled can add. Under 3 in n are such, at 95%, and none errs over half the time."""
    return 1.5 / len(errors)


def _is_enough(errors: np.ndarray) -> bool:
    return _samples_needed(errors) <= len(errors) or _most_missed(errors) <= _SMALL_SHARE * errors.mean()


def _error_bound(errors: np.ndarray) -> float:
    plain = half_width(errors)
    if _samples_needed(errors) <= len(errors):
        return plain
    widest = plain + _most_missed(errors)
    return widest if _is_enough(errors) else float(np.clip(_log_normal_limit(errors) - errors.mean(), plain, widest))


def _sample_enough(sample: Callable[[int, bool], np.ndarray], most_batches: int) -> _Rates:
    """Samples until they are enough for an interval, or until no more can be afforded."""
    with Progress("Simulating the fusion centre") as progress:
        rates = _Rates(*sample(1, False))
        if _is_enough(rates.error):
            return rates
        samples, batches = sample(1, True), 1
        while True:
            rates = _Rates(*samples)
            if _is_enough(rates.error) or batches >= most_batches:
                return rates
            needed_batches = batches * _samples_needed(rates.error) / len(rates.error)
            progress.update(batches / min(needed_batches, most_batches), f"{len(rates.error):,} samples")
            more = min(batches, most_batches - batches)
            samples, batches = np.hstack([samples, sample(more, True)]), batches + more


def simulate_errors(
    target: Target, source: OnModel | Player, options: Scoring, is_slow: bool
) -> tuple[LongRun, list[str]]:
    """The figures, and notes on them. `is_slow` says that the chain is known to settle slowly."""
    if isinstance(source, Player):
        on_env = _EnvSampler(build_model(target.scenario), source, options)
        rates = _sample_enough(on_env.sample, on_env.most_batches)
        notes = ["P_e is measured over the second half of each episode."]
    else:
        on_model = _ModelSampler(target, source, options)
        rates, is_slow = _sample_enough(on_model.sample, on_model.most_batches), is_slow or on_model.is_drifting
        notes = [
            f"It is measured after a warm-up of about {on_model.warm_up_slots:,} slots, and misses any slower change."
        ]
    if is_slow or is_drift(rates.battery_drift) or is_drift(rates.plan_drift):
        notes.append(STILL_DRIFTING)
        warn(STILL_DRIFTING)
    if not _is_enough(rates.error):
        notes.append(TOO_RARE)
    means = _Rates(*np.mean(rates, axis=1).tolist())
    figures = LongRun(
        value=float(means.error),
        error_bound=_error_bound(rates.error),
        false_alarm_rate=min(float(means.false_alarm), 1.0),
        miss_rate=min(float(means.miss), 1.0),
        mean_power_mw=float(means.planned_mw),
        consumed_power_mw=float(means.consumed_mw),
        violation_rate=float(means.over_budget),
    )
    return figures, notes
