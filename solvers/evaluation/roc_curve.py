"""`roc`: the fusion centre's receiver operating characteristic under a fixed policy, in the long run.

The centre compares its log-likelihood ratio with one threshold in all states, and each threshold gives a point of the
curve. On a tie it draws lots, which gives the straight lines between the points.

The test at the threshold u minimises the *cost* u · false alarms + misses, and u is the curve's slope there. So at a
fixed false alarm rate, the detection rate is off by just as much as that cost is.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ehdd_gym.errors import InputError
from ehdd_gym.progress import reporting
from ehdd_gym.resources import check_memory
from solvers.core.hints import EnvLike, PolicyLike, ScoringMethod
from solvers.core.statistics import half_widths
from solvers.evaluation.long_run import LongRunResult, Samples, Watcher, in_the_long_run
from solvers.evaluation.plan import EvaluationPlan, Scoring
from solvers.evaluation.slot_errors import SlotErrors
from solvers.evaluation.value import plan_with_warnings
from solvers.evaluation.warm_up import Slot
from solvers.occupancy.chain import PolicyChain
from solvers.occupancy.limit import CesaroLimit
from solvers.occupancy.solver import ROUNDING

if TYPE_CHECKING:
    import pandas

# The curve can be very steep near 0, so one bound holds only from this false alarm rate up.
_LEAST_BOUNDED_RATE = 1e-3
# The logarithms of the thresholds that a simulation tries. They lie close together near 0, for faint reports.
_POSITIVE = np.concatenate([np.geomspace(1e-4, 0.5, 60), np.arange(0.55, 10, 0.05), np.arange(10, 30, 0.25)])
_LOG_THRESHOLDS = np.concatenate([-_POSITIVE[::-1], _POSITIVE])


def _checked_rates(false_alarm_rate: ArrayLike) -> np.ndarray:
    rates = np.asarray(false_alarm_rate)
    if rates.dtype.kind not in "fiu" or not ((rates >= 0) & (rates <= 1)).all():
        raise InputError(f"false_alarm_rate: give numbers from 0 to 1, not {false_alarm_rate!r}.")
    return rates


@dataclass(frozen=True, eq=False, repr=False)
class RocCurve(LongRunResult):
    """The most detections that the fusion centre can have at each rate of false alarms. It is concave.

    Attributes:
        false_alarm_rate: The points of the curve, rising from 0 to 1.
        detection_rate: The detection rate at each point.
        exact: Whether the curve was computed and not simulated. If not, `note` says why.
    """

    false_alarm_rate: np.ndarray
    detection_rate: np.ndarray
    _errors: np.ndarray  # of the detection rate, between each point and the next

    def __repr__(self) -> str:
        detection = ", ".join(f"{self.detection_at(rate):.4f} at {rate}" for rate in (0.01, 0.1))
        accuracy = f"error_bound={self.error_bound:.1e}, exact={self.exact}"
        return f"<RocCurve of {len(self.detection_rate):,} points, with the detection rate {detection}, {accuracy}>"

    @property
    def error_bound(self) -> float:
        """The largest `error_at` of any false alarm rate from 0.001 up."""
        return float(self._errors[self.false_alarm_rate[1:] >= _LEAST_BOUNDED_RATE].max())

    def detection_at(self, false_alarm_rate: ArrayLike) -> Any:
        """Return the detection rate of the Neyman–Pearson test with this false alarm rate.

        Args:
            false_alarm_rate: A number from 0 to 1, or an array of them.

        Returns:
            A probability, or an array of them.

        Example:
            >>> round(roc(lambda observations: 0 * observations[:, ::3], "EHDD-Pair-v0").detection_at(0.1), 3)
            0.1
        """
        rates = _checked_rates(false_alarm_rate)
        detection = np.interp(rates, self.false_alarm_rate, self.detection_rate)
        return detection if rates.ndim else float(detection)

    def error_at(self, false_alarm_rate: ArrayLike) -> Any:
        """Return how far `detection_at` can be off: a proven bound if `exact`, and otherwise a 95% half-width.

        Args:
            false_alarm_rate: A number from 0 to 1, or an array of them.

        Returns:
            The error in the detection rate, or an array of them.

        Example:
            >>> roc(lambda observations: observations[:, ::3], "EHDD-Pair-v0").error_at(0.1) < 1e-4
            True
        """
        rates = _checked_rates(false_alarm_rate)
        errors = self._errors[np.searchsorted(self.false_alarm_rate[1:-1], rates, side="right")]
        return errors if rates.ndim else float(errors)

    def rows(self) -> list[dict[str, float]]:
        """Return a row for each point, with its `false_alarm_rate`, `detection_rate` and `error`."""
        points = np.column_stack([self.false_alarm_rate, self.detection_rate, self.error_at(self.false_alarm_rate)])
        return [dict(zip(("false_alarm_rate", "detection_rate", "error"), own, strict=True)) for own in points.tolist()]

    def to_frame(self) -> "pandas.DataFrame":
        """Return a pandas frame of `rows()`. `exact` and the note are in its `attrs`."""
        from ehdd_gym.display.tables import as_frame

        frame = as_frame(self.rows())
        frame.attrs |= {"exact": self.exact, "note": self.note}
        return frame


@reporting("Scoring")
def roc(
    policy: PolicyLike,
    env: EnvLike,
    *,
    deterministic: bool = True,
    method: ScoringMethod = "auto",
    episodes: int | None = None,
    seed: int = 0,
) -> RocCurve:
    """Find the fusion centre's detection rate at each false alarm rate, in the long run under a policy.

    The policy stays as it is while the centre's threshold moves. The curve is exact wherever `error_probability` is,
    and is otherwise simulated.

    Args:
        policy: As for `evaluate`.
        env: As for `evaluate`.
        deterministic: False scores an agent's sampled actions.
        method: `"auto"`; `"exact"`, which refuses where it cannot be; or `"simulate"`.
        episodes: The independent networks to simulate.
        seed: Fixes a simulation.

    Returns:
        A `RocCurve`, with the arrays `.false_alarm_rate` and `.detection_rate`, and `.detection_at(false_alarm_rate)`.

    Example:
        >>> curve = roc(lambda observations: observations[:, ::3].clip(0, 1), "EHDD-v0")
        >>> round(curve.detection_at(0.1), 2), curve.exact
        (0.32, True)
    """
    plan = plan_with_warnings(policy, env, Scoring(deterministic, method, episodes, seed))
    return in_the_long_run("The ROC", plan, plan.options, _exactly, partial(_from_samples, plan))


def _curve(false_alarms: np.ndarray, misses: np.ndarray, errors: np.ndarray) -> RocCurve:
    """From tests that go from "always declare an event" to "never". Rounding must not make either rate fall."""
    rates = np.maximum.accumulate(np.clip([false_alarms[::-1], 1 - misses[::-1]], 0, 1), axis=1)
    rates[:, 0], rates[:, -1] = 0.0, 1.0
    return RocCurve(rates[0], rates[1], errors[::-1].clip(0, 1))


def _exactly(chain: PolicyChain) -> RocCurve:
    limit = CesaroLimit(chain)
    tests = chain.model.fusion_errors.mean_roc(*chain.slots_in(chain.visits(limit.distribution)))
    # The cost is too high by at most excess · √u. No slot's cost is above 1, so a misplaced share adds only itself.
    errors = tests.excess * np.exp(tests.log_ratios / 2) + limit.distance + ROUNDING
    return _curve(tests.false_alarms, tests.misses, errors)


def _sum_by_ratio(errors: SlotErrors, slots: Iterable[Slot]) -> np.ndarray:
    """Return the weight of the draws between each two thresholds, as [hypothesis and then interval, network]."""
    totals: np.ndarray = np.zeros(0)
    for slot in slots:
        log_ratios, weights = errors.draw_ratios(slot.states, slot.applied)
        if not totals.size:
            totals = np.zeros((2, len(_LOG_THRESHOLDS) + 1, len(log_ratios)))
        totals[:, np.searchsorted(_LOG_THRESHOLDS, log_ratios), np.arange(len(log_ratios))] += weights
    return totals.reshape(-1, totals.shape[2])


def _from_samples(plan: EvaluationPlan, watcher: Watcher) -> tuple[RocCurve, Samples]:
    job = f"episodes: a ROC from {watcher.networks_at_once:,} networks"
    check_memory(100 * len(_LOG_THRESHOLDS) * watcher.networks_at_once, job, "Use fewer.")
    draws = SlotErrors(plan.model, plan.options.seed)
    samples = watcher.sample(partial(_sum_by_ratio, draws), watcher.usual_batches)
    weights = samples.figures.reshape(2, -1, samples.figures.shape[1])
    weights = weights[:, weights.any(axis=(0, 2))]
    without_event, with_event = weights / weights.sum(axis=1).mean(axis=1)[:, None, None]  # [interval, sample]

    # Each sample's rates, as [test, sample]. A rate is a ratio of two means, and this is its first-order form.
    false_alarms = np.pad(without_event[::-1].cumsum(axis=0)[::-1], ((0, 1), (0, 0)))
    misses = np.pad(with_event.cumsum(axis=0), ((1, 0), (0, 0)))
    false_alarms -= false_alarms.mean(axis=1, keepdims=True) * (false_alarms[0] - 1)
    misses -= misses.mean(axis=1, keepdims=True) * (misses[-1] - 1)

    slopes = with_event.mean(axis=1) / np.maximum(without_event.mean(axis=1), 1e-100)
    at_ends = [half_widths(slopes[:, None] * false_alarms[end] + misses[end]) for end in (slice(-1), slice(1, None))]
    # At 95%, slots unlike any of the n that were drawn take under 3 / n of the time.
    errors = np.maximum(*at_ends) + 3 / draws.count
    return _curve(false_alarms.mean(axis=1), misses.mean(axis=1), errors), samples
