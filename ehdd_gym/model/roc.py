"""The fusion centre's best trade-offs between false alarms and misses, as polygons with a proven error.

A set of reports has a receiver operating characteristic (ROC). The test that declares an event where the likelihood
ratio passes u minimises the *cost* u · false alarms + misses, and P_e is ζ1 times the cost at u = ζ0 / ζ1.

A `Roc` keeps only some of those tests, so its cost is never too low. The true cost is concave in u, so the excess is
largest where two neighbouring tests tie. A test is added at each such place until the excess is at most tolerance · √u.
Measured so, an excess shrinks by the other reports' *overlap* ∫ √(f0 f1) when reports are combined.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ehdd_gym.compiling import compiled, kernel_step

# Good reports get a tolerance in proportion to their overlap, so that a very small P_e keeps several digits.
_RELATIVE_TOLERANCE, _LEAST_TOLERANCE = 1e-5, 1e-14
_LARGEST_LOG_RATIO = 600.0
# Past this many deviations a normal tail is 0 in double precision, and `erfc` is slow to say so.
_FARTHEST_SCORE = 39.0

# From the logarithms of thresholds u to the best tests there, as [FALSE_ALARM or MISS, threshold].
Tests = Callable[[np.ndarray], np.ndarray]
FALSE_ALARM, MISS = 0, 1
# While a polygon is built, each test also has the u at which it is the best.
_THRESHOLD = 2


class Roc(NamedTuple):
    """Tests from "always declare an event" to "never". Between two neighbours lies one *outcome* of the reports."""

    false_alarms: np.ndarray  # [test]
    misses: np.ndarray  # [test]
    log_ratios: np.ndarray  # [outcome], rising
    overlap: float
    excess: float  # The cost is too high by at most this times √u.


WITHOUT_REPORTS = Roc(np.array([1.0, 0.0]), np.array([0.0, 1.0]), np.zeros(1), overlap=1.0, excess=0.0)


class Report(NamedTuple):
    """One sensor's report, with its received SNR as a quadrature rule."""

    snr: np.ndarray
    weights: np.ndarray
    rates: np.ndarray  # the probabilities of the fields of `LocalTest`


def outcome_overlaps(false_alarms: np.ndarray, misses: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(-np.diff(false_alarms) * np.diff(misses), 0.0))


@kernel_step
def _both_tails(score: float) -> tuple[float, float]:
    """P(Z ≤ score) and P(Z > score), the smaller to full relative precision."""
    smaller = 0.0 if abs(score) > _FARTHEST_SCORE else 0.5 * math.erfc(abs(score) * math.sqrt(0.5))
    return (smaller, 1 - smaller) if score < 0 else (1 - smaller, smaller)


@compiled(nogil=True)
def _fill_report_tests(report: Report, amplitudes: np.ndarray, log_thresholds: np.ndarray, tests: np.ndarray) -> None:
    """The likelihood ratio rises with the evidence that the sensor sent, which is N(±snr / 2, snr)."""
    false_alarm, detection, quiet, miss = report.rates[0], report.rates[1], report.rates[2], report.rates[3]
    for place in range(len(log_thresholds)):
        threshold = math.exp(log_thresholds[place])
        against, in_favour = threshold * quiet - miss, detection - threshold * false_alarm
        if in_favour <= 0 or against <= 0:
            tests[MISS if in_favour <= 0 else FALSE_ALARM, place] = 1.0
            continue
        evidence = math.log(against) - math.log(in_favour)
        false_alarms, misses = 0.0, 0.0
        for node in range(len(amplitudes)):
            amplitude = amplitudes[node]
            sent_below, sent_above = _both_tails(evidence / amplitude - amplitude / 2)
            silent_below, silent_above = _both_tails(evidence / amplitude + amplitude / 2)
            false_alarms += report.weights[node] * (false_alarm * sent_above + quiet * silent_above)
            misses += report.weights[node] * (detection * sent_below + miss * silent_below)
        tests[FALSE_ALARM, place], tests[MISS, place] = false_alarms, misses


def report_tests(report: Report, log_thresholds: np.ndarray) -> np.ndarray:
    tests = np.zeros((2, len(log_thresholds)))
    _fill_report_tests(report, np.sqrt(report.snr), log_thresholds, tests)
    return tests


@compiled(nogil=True)
def _fill_pair_tests(first: Roc, second: Roc, log_thresholds: np.ndarray, tests: np.ndarray) -> None:
    for place in range(len(log_thresholds)):
        test, false_alarms, misses = len(first.log_ratios), 0.0, 0.0
        for outcome in range(np.uint64(len(second.log_ratios))):
            left_to_pass, following = log_thresholds[place] - second.log_ratios[outcome], outcome + np.uint64(1)
            while test > 0 and first.log_ratios[np.uint64(test - 1)] > left_to_pass:
                test -= 1
            without_event = second.false_alarms[outcome] - second.false_alarms[following]
            with_event = second.misses[following] - second.misses[outcome]
            false_alarms += without_event * first.false_alarms[np.uint64(test)]
            misses += with_event * first.misses[np.uint64(test)]
        tests[FALSE_ALARM, place], tests[MISS, place] = false_alarms, misses


def pair_tests(first: Roc, second: Roc, log_thresholds: np.ndarray) -> np.ndarray:
    """For independent reports: each outcome of the second moves the threshold that the first has to pass."""
    tests = np.empty((2, len(log_thresholds)))
    _fill_pair_tests(first, second, log_thresholds, tests)
    return tests


def _may_need_a_test(lower: np.ndarray, upper: np.ndarray, ties: np.ndarray, tolerance: float) -> np.ndarray:
    """The true cost lies over its chord between the two tests' own thresholds, which often proves the excess small."""
    first, last = lower[_THRESHOLD], upper[_THRESHOLD]
    # Both sides are multiplied by 1 − first / last, which rounding could make 0.
    over_chord = (lower[FALSE_ALARM] - upper[FALSE_ALARM]) * (ties - first) * (1 - ties / last)
    return over_chord > tolerance * np.sqrt(ties) * (1 - first / last)


def _polygon(best_tests: Tests, tolerance: float) -> Roc:
    lower, upper = np.array([[1.0], [0.0], [0.0]]), np.array([[0.0], [1.0], [np.inf]])
    found = [lower, upper]
    while lower.size:
        without_event, with_event = lower[FALSE_ALARM] - upper[FALSE_ALARM], upper[MISS] - lower[MISS]
        # Beyond these ratios a cost is too small to be too high.
        is_open = (without_event > tolerance**2 * with_event) & (with_event > tolerance**2 * without_event)
        lower, upper, ties = lower[:, is_open], upper[:, is_open], with_event[is_open] / without_event[is_open]
        is_open = _may_need_a_test(lower, upper, ties, tolerance)
        lower, upper, ties = lower[:, is_open], upper[:, is_open], ties[is_open]
        best = np.vstack([best_tests(np.log(ties)), ties])
        saved = lower - best
        is_needed = ties * saved[FALSE_ALARM] + saved[MISS] > tolerance * np.sqrt(ties)
        best = best[:, is_needed]
        found.append(best)
        lower, upper = np.hstack([lower[:, is_needed], best]), np.hstack([best, upper[:, is_needed]])
    tests = np.hstack(found)
    false_alarms, misses, _ = np.ascontiguousarray(tests[:, np.argsort(tests[_THRESHOLD])])
    smallest = math.exp(-_LARGEST_LOG_RATIO)
    ratios = np.maximum(np.diff(misses), smallest) / np.maximum(-np.diff(false_alarms), smallest)
    overlap = float(outcome_overlaps(false_alarms, misses).sum())
    return Roc(false_alarms, misses, np.maximum.accumulate(np.log(ratios)), overlap, tolerance)


def _suited(tolerance: float, overlap: float) -> float:
    return max(min(tolerance, _RELATIVE_TOLERANCE * overlap), _LEAST_TOLERANCE)


def report_roc(report: Report, tolerance: float) -> Roc:
    tests = partial(report_tests, report)
    # The cost at u = 1 is at most the overlap, so a rough polygon to that scale finds the overlap.
    rough = _polygon(tests, max(0.01 * float(tests(np.zeros(1)).sum()), _LEAST_TOLERANCE))
    return _polygon(tests, _suited(tolerance, rough.overlap))


def rough_roc(report: Report, share: float) -> Roc:
    """Its tolerance is this share of the cost at u = 1, or of what a faint report saves there."""
    tests = partial(report_tests, report)
    cost = float(tests(np.zeros(1)).sum())
    return _polygon(tests, max(share * min(cost, 1 - cost), _LEAST_TOLERANCE))


def pair_excess(first: Roc, second: Roc) -> float:
    return first.excess * second.overlap + second.excess * first.overlap


def pair_roc(first: Roc, second: Roc, tolerance: float) -> Roc:
    roc = _polygon(partial(pair_tests, first, second), _suited(tolerance, first.overlap * second.overlap))
    return roc._replace(excess=roc.excess + pair_excess(first, second))


def mean_roc(pairs: Sequence[tuple[Roc, Roc]], shares: np.ndarray, tolerance: float) -> Roc:
    """Return the ROC of one threshold in all slots, where each pair of reports has its share of the time."""

    def mean_tests(log_thresholds: np.ndarray) -> np.ndarray:
        total = np.zeros((2, len(log_thresholds)))
        for share, (first, second) in zip(shares, pairs, strict=True):
            total += share * pair_tests(first, second, log_thresholds)
        return total

    roc = _polygon(mean_tests, tolerance)
    return roc._replace(excess=roc.excess + float(shares @ [pair_excess(*pair) for pair in pairs]))
