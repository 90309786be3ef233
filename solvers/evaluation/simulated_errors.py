"""The fusion centre's long-run error rate, simulated on independent networks.

Where errors are rare, a few unlucky networks hold most of the mean, and a small sample that misses them looks
precise. So the sample grows until it is large for its skew, or so large that whatever it missed cannot matter. If
that cannot be afforded, the interval is stretched to the mean of a log-normal distribution, which a product of
many sensors' factors nearly has.
"""

import math
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from ehdd_gym.model import Model
from ehdd_gym.progress import Progress
from solvers.core.statistics import half_width, skewness
from solvers.evaluation.long_run import Samples, Watcher, joined
from solvers.evaluation.slot_errors import SlotErrors
from solvers.evaluation.warm_up import Slot
from solvers.occupancy.long_run import LongRun

# Cochran's rule asks for 25 for a plain interval; one that is widened for skew needs fewer.
_SAMPLES_A_SQUARED_SKEW = 8
_SMALL_SHARE = 0.05
TOO_RARE = (
    "P_e rests on a few unlucky networks, so it may be too low, and its interval assumes that networks' error rates "
    "are log-normal. More episodes narrow it."
)


class _Rates(NamedTuple):
    """Means over time, each with an entry for each sample."""

    error: np.ndarray
    false_alarm: np.ndarray
    miss: np.ndarray
    planned_mw: np.ndarray
    consumed_mw: np.ndarray
    over_budget: np.ndarray


def _sum_rates(model: Model, errors: SlotErrors, is_aimed: bool, slots: Iterable[Slot]) -> np.ndarray:
    """Return the sums of each network's `_Rates` over the slots, as [rate, network]."""
    prior_h1, unit_mw = model.scenario.prior_h1, model.scenario.unit_mw
    totals = np.zeros((len(_Rates._fields), 1))
    for slot in slots:
        false_alarm, miss = errors.draw(slot.states, slot.applied, is_aimed)
        units = slot.applied.sum(axis=1)
        rates = _Rates(
            error=(1 - prior_h1) * false_alarm + prior_h1 * miss,
            false_alarm=false_alarm,
            miss=miss,
            planned_mw=units * unit_mw,
            consumed_mw=slot.applied @ model.transmit_probability[model.kind] * unit_mw,
            over_budget=units > model.slot_limit_units,
        )
        totals = totals + np.array(rates)
    return totals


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
    return 0.0 if is_constant else _SAMPLES_A_SQUARED_SKEW * max(float(skewness(errors)), log_normal_skew) ** 2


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


def _sample_enough(model: Model, watcher: Watcher, seed: int) -> Samples:
    """Samples until they are enough for an interval, or until no more can be afforded."""
    errors = SlotErrors(model, seed)
    # An aimed draw costs more, and varies so little that more networks help more than more slots.
    aimed = partial(watcher.sample, partial(_sum_rates, model, errors, True), every_slots=3)
    with Progress("Simulating the fusion centre") as progress:
        samples = watcher.sample(partial(_sum_rates, model, errors, False), 1)
        if _is_enough(_Rates(*samples.figures).error):
            return samples
        samples, batches = aimed(1), 1
        while True:
            rates = _Rates(*samples.figures)
            if _is_enough(rates.error) or batches >= watcher.most_batches:
                return samples
            needed_batches = batches * _samples_needed(rates.error) / len(rates.error)
            progress.update(batches / min(needed_batches, watcher.most_batches), f"{len(rates.error):,} samples")
            more = min(batches, watcher.most_batches - batches)
            samples, batches = joined([samples, aimed(more)]), batches + more


def simulate_errors(model: Model, watcher: Watcher, seed: int) -> tuple[LongRun, str, Samples]:
    """Return the figures, any doubt about them, and the samples that they come from."""
    samples = _sample_enough(model, watcher, seed)
    rates = _Rates(*samples.figures)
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
    return figures, "" if _is_enough(rates.error) else TOO_RARE, samples
