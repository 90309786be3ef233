"""The fusion centre's error probability in one slot, given the last channel levels and the plan.

A sensor that plans to send makes a *report*, which is numbered from 1 by its kind, last level and units. Wherever the
joint problem could be solved, the reports' ROCs are combined in pairs, to a proven `PRECISE_ERROR`. In larger networks
three reports or more go through their spectra instead.
"""

import math
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from ehdd_gym.errors import TooLargeError
from ehdd_gym.model import roc
from ehdd_gym.model.quadrature import panel_rule
from ehdd_gym.model.spectra import ShortSeries, Spectra, short_series
from ehdd_gym.quantizer import level_widths
from ehdd_gym.resources import core_count
from ehdd_gym.spaces import row_keys

PRECISE_ERROR = 5e-7
MOST_SENSORS, MOST_SPECTRA = 100, 5_000
# The ROCs' part of the error in a large network.
_SPECTRA_ROC_ERROR = 1e-5
# In a mean over slots, the rarest ones, up to this share of the time, can be rougher.
_RARE_SHARE, _RARE_ERROR = 0.02, 1e-5
_MOST_KEPT_ROCS, _MOST_KEPT_ERRORS = 4096, 1_000_000
_WIDEST_LEVEL, _FAINTEST_SNR = 40.0, 1e-6
# Outcomes this near the threshold are taken to fall evenly on its two sides.
_NEAR_TIE = 1e-5
_PRIORS_TESTED, _PRIORS_CHECKED = 33, 1025
_ROUGH_ROC_SHARE = 3e-4


class Links(NamedTuple):
    """What a report depends on, from the `Model`."""

    kind: np.ndarray  # [sensor]
    log_rates: np.ndarray
    edges: np.ndarray
    unit_snr: np.ndarray
    report_levels: np.ndarray  # [kind, last level, the report's level], with one more last level: "unknown"
    capacity: int
    prior_h1: float


class ErrorRates(NamedTuple):
    error: float
    error_bound: float  # The true P_e is at most this much lower.
    false_alarm: float
    miss: float


# The reports of a sensor share a rule for each new level, whatever their last level is.
@lru_cache(maxsize=1024)
def _gain_rule(edge: float, width: float, mean_snr: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for z = g²/γ within a level. A report changes evenly with log z, and the weight with z."""
    width = min(width, _WIDEST_LEVEL)
    lowest = edge or _FAINTEST_SNR * min(width, 1 / mean_snr)
    by_ratio = np.geomspace(lowest, edge + width, 1 + math.ceil(math.log((edge + width) / lowest, 4))) - edge
    above_edge, weights = panel_rule(np.union1d(by_ratio[:-1], [*np.arange(0, width, 15), width]))
    weights *= np.exp(-above_edge)
    return edge + above_edge, weights / weights.sum()


class FusionErrors:
    """Each error is found when it is first asked for, and is then kept."""

    def __init__(self, links: Links, is_precise: bool, precise_error: float = PRECISE_ERROR) -> None:
        self._links, self.is_precise = links, is_precise
        n_kinds, n_last_levels, _ = links.report_levels.shape
        self.unknown_level = n_last_levels - 1
        self._report_shape = (n_kinds, n_last_levels, links.capacity)
        n_sensors, n_reports = len(links.kind), math.prod(self._report_shape)
        if not is_precise and (n_sensors > MOST_SENSORS or n_reports > MOST_SPECTRA):
            raise TooLargeError(
                f'objective: "detection" takes up to {MOST_SENSORS} sensors, with different sensors × (channel '
                f"levels + 1) × battery_capacity up to {MOST_SPECTRA:,}; this has {n_sensors:,} and {n_reports:,}. "
                'Use fewer, or train on "divergence" and measure solvers.error_probability.'
            )
        self._scale = math.sqrt(links.prior_h1 * (1 - links.prior_h1))
        self._log_threshold = math.log((1 - links.prior_h1) / links.prior_h1)
        # N reports take N polygons of their own and N − 2 of pairs, and `_scale` is at most a half.
        self._tolerance = (precise_error if is_precise else 2 * _SPECTRA_ROC_ERROR) / max(n_sensors - 1, 1)
        # Kinds may differ in what no report depends on, such as their harvests. They then share their ROCs.
        by_kind = [
            own.reshape(n_kinds, -1) for own in (links.log_rates, links.edges, links.unit_snr, links.report_levels)
        ]
        _, firsts, link = np.unique(np.hstack(by_kind), axis=0, return_index=True, return_inverse=True)
        self._first_alike = [0, *(1 + np.arange(n_reports).reshape(n_kinds, -1)[firsts[link.ravel()]].ravel()).tolist()]
        self._own_rocs: dict[tuple[int, ...], roc.Roc] = {}
        self._joint_rocs: dict[tuple[int, ...], roc.Roc] = {}
        self._known_rates: dict[tuple[int, ...], ErrorRates] = {}
        self._errors: dict[bytes, float] = {}
        # Policies that are scored side by side need much the same ROCs, which only one of them should find.
        self._finding = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[Links, bool]]:
        # What is kept is large, and a copy can find it again.
        return type(self), (self._links, self.is_precise)

    @property
    def error_without_reports(self) -> float:
        return min(self._links.prior_h1, 1 - self._links.prior_h1)

    @cached_property
    def error_bound(self) -> float:
        """On any slot's error probability."""
        if self.is_precise:
            return PRECISE_ERROR
        three_weakest = np.sort(self.overlaps.max(axis=(1, 2))[self._links.kind])[-3:]
        return self._spectra.error_bound(float(three_weakest.prod())) + 2 * _SPECTRA_ROC_ERROR

    @cached_property
    def overlaps(self) -> np.ndarray:
        """Each report's Bhattacharyya coefficient ∫ √(f0 f1), as [kind, last level or "unknown", units − 1]."""
        return np.reshape([own.overlap for own in self._all_rocs], self._report_shape)

    def _numbers(self, levels: np.ndarray, units: np.ndarray) -> np.ndarray:
        """Each row's reports in rising order, after a 0 for each sensor that makes none."""
        _, n_last_levels, capacity = self._report_shape
        numbers = ((self._links.kind * n_last_levels + levels) * capacity + units) * (units > 0)
        return np.sort(numbers.astype(np.int32, order="C"), axis=1)

    def _slots(self, numbers: np.ndarray) -> list[tuple[int, ...]]:
        return [tuple(self._first_alike[number] for number in row if number) for row in numbers.tolist()]

    def _report(self, number: int) -> roc.Report:
        links, (kind, last_level, fewer_units) = self._links, np.unravel_index(number - 1, self._report_shape)
        edges, mean_snr = links.edges[kind], float(links.unit_snr[kind] * (fewer_units + 1))
        chances, widths = links.report_levels[kind, last_level], level_widths(edges)
        rules = {level: _gain_rule(edges[level], widths[level], mean_snr) for level in np.flatnonzero(chances)}
        snr = mean_snr * np.concatenate([gains for gains, _ in rules.values()])
        weights = np.concatenate([chances[level] * own for level, (_, own) in rules.items()])
        return roc.Report(snr, weights, np.exp(links.log_rates[kind]))

    def _new_roc(self, reports: tuple[int, ...]) -> roc.Roc:
        if len(reports) == 1:
            return roc.report_roc(self._report(reports[0]), self._tolerance)
        first, second = map(self._roc, self._halves(reports))
        return roc.pair_roc(first, second, self._tolerance)

    def _roc(self, reports: tuple[int, ...]) -> roc.Roc:
        kept = self._own_rocs if len(reports) == 1 else self._joint_rocs
        if (found := kept.get(reports)) is None:
            found = kept[reports] = self._new_roc(reports)
        return found

    def _halves(self, reports: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The larger half has the reports of fewest units, since those meet most often and share its ROC."""
        by_units = sorted(range(len(reports)), key=lambda place: (reports[place] - 1) % self._links.capacity)
        smaller, larger = sorted(by_units[(len(reports) + 1) // 2 :]), sorted(by_units[: (len(reports) + 1) // 2])
        return tuple(reports[place] for place in smaller), tuple(reports[place] for place in larger)

    def _prepare(self, slots: list[tuple[int, ...]]) -> None:
        """Find on every core the ROCs of single reports and of pairs that these slots need."""
        if len(self._joint_rocs) > _MOST_KEPT_ROCS:
            self._joint_rocs = {}
        halves = {half for reports in slots if len(reports) > 1 for half in self._halves(reports)}
        singles = {(number,) for half in halves for number in half} - self._own_rocs.keys()
        pairs = {half for half in halves if len(half) == 2} - self._joint_rocs.keys()
        if len(singles) + len(pairs) > 3:
            with ThreadPoolExecutor(core_count()) as pool:
                for wanted in (singles, pairs):
                    list(pool.map(self._roc, wanted))

    @cached_property
    def _all_rocs(self) -> list[roc.Roc]:
        with ThreadPoolExecutor(core_count()) as pool:
            list(pool.map(self._roc, {(number,) for number in self._first_alike[1:]}))
        return [self._roc((number,)) for number in self._first_alike[1:]]

    @cached_property
    def _spectra(self) -> Spectra:
        return Spectra(self._all_rocs, len(self._links.kind), self._links.prior_h1)

    def short_series(self, largest_plan: int, most_reports: int) -> ShortSeries:
        """Its transforms are [kind, last level, units up to `largest_plan`, term], and are 1 for no units."""
        numbers = 1 + np.arange(math.prod(self._report_shape)).reshape(self._report_shape)[:, :-1, :largest_plan]
        rocs = [roc.rough_roc(self._report(number), _ROUGH_ROC_SHARE) for number in numbers.ravel().tolist()]
        series = short_series(rocs, most_reports, self._links.prior_h1)
        by_units = series.transforms.reshape(*numbers.shape, -1)
        return series._replace(transforms=np.concatenate([np.ones_like(by_units[:, :, :1]), by_units], axis=2))

    def _all_rates(self, numbers: np.ndarray) -> list[ErrorRates]:
        slots = self._slots(numbers)
        with self._finding:
            if len(self._known_rates) > _MOST_KEPT_ERRORS:
                self._known_rates = {}
            known = self._known_rates
            new = [reports for reports in dict.fromkeys(slots) if reports not in known]
            for first in range(0, len(new), _MOST_KEPT_ROCS):
                self._prepare(batch := new[first : first + _MOST_KEPT_ROCS])
                known.update(zip(batch, map(self._rates, batch), strict=True))
        return [known[reports] for reports in slots]

    def _rates(self, reports: tuple[int, ...]) -> ErrorRates:
        prior_h1 = self._links.prior_h1
        if not reports:
            # A tie decides "no event".
            return ErrorRates(self.error_without_reports, 0.0, float(prior_h1 > 0.5), float(prior_h1 <= 0.5))
        if len(reports) == 1:
            tests, excess, near = partial(roc.report_tests, self._report(reports[0])), 0.0, 0.0
        else:
            first, second = map(self._roc, self._halves(reports))
            tests, excess, near = partial(roc.pair_tests, first, second), roc.pair_excess(first, second), _NEAR_TIE
        false_alarms, misses = tests(self._log_threshold + np.array([0.0, -near, near])).tolist()
        error = (1 - prior_h1) * false_alarms[0] + prior_h1 * misses[0]
        return ErrorRates(error, self._scale * excess, sum(false_alarms[1:]) / 2, sum(misses[1:]) / 2)

    def _find(self, numbers: np.ndarray) -> np.ndarray:
        errors = np.empty(len(numbers))
        is_many = (np.count_nonzero(numbers, axis=1) > 2) & (not self.is_precise)
        if is_many.any():
            errors[is_many] = self._spectra.error_probabilities(numbers[is_many])
        errors[~is_many] = [rates.error for rates in self._all_rates(numbers[~is_many])]
        return errors.clip(0, self.error_without_reports)

    def probabilities(self, levels: np.ndarray, units: np.ndarray) -> np.ndarray:
        """P_e for last channel levels and plans that are [batch, sensor]."""
        numbers = self._numbers(levels, units)
        keys = row_keys(numbers)
        if len(self._errors) > _MOST_KEPT_ERRORS:
            self._errors = {}
        known = self._errors
        if row_of_new := {key: row for row, key in enumerate(keys) if key not in known}:
            known.update(zip(row_of_new, self._find(numbers[list(row_of_new.values())]).tolist(), strict=True))
        return np.fromiter(map(known.__getitem__, keys), float, len(keys))

    def _distinct(self, levels: np.ndarray, units: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the different sets of reports among these slots, and the share of the time that each has."""
        distinct, place = np.unique(self._numbers(levels, units), axis=0, return_inverse=True)
        return distinct, np.bincount(place.ravel(), shares)

    def mean_roc(self, levels: np.ndarray, units: np.ndarray, shares: np.ndarray) -> roc.Roc:
        """Over a batch of slots that have these shares of the time. It is as precise as a rare slot's P_e."""
        (distinct, shares), rougher = self._distinct(levels, units, shares), self._for_rare_slots
        slots = self._slots(distinct)
        with rougher._finding:
            rougher._prepare(slots)
            halves = [
                [rougher._roc(half) if half else roc.WITHOUT_REPORTS for half in self._halves(own)] for own in slots
            ]
        return roc.mean_roc([(first, second) for first, second in halves], shares, _RARE_ERROR)

    def mean_rates(self, levels: np.ndarray, units: np.ndarray, shares: np.ndarray) -> ErrorRates:
        """Over a batch of slots that have these shares of the time."""
        distinct, shares = self._distinct(levels, units, shares)
        rarest_first = shares.argsort(kind="stable")
        n_rare = int(np.searchsorted(np.cumsum(shares[rarest_first]), _RARE_SHARE))
        rare, common = np.split(distinct[rarest_first], [n_rare])
        rates = self._for_rare_slots._all_rates(rare) + self._all_rates(common)
        return ErrorRates(*(shares[rarest_first] @ np.array(rates)).tolist())

    @cached_property
    def _for_rare_slots(self) -> "FusionErrors":
        return FusionErrors(self._links, True, _RARE_ERROR) if self.is_precise else self

    @cached_property
    def largest_unit_gain(self) -> float:
        """At least the most that one more unit can take off a slot's P_e.

        The other reports only move the prior that a sensor's report meets, so it is enough to try each sensor alone at
        every prior. P_e is concave in the prior: it lies under each test's line and over each chord.
        """
        n_kinds, n_last_levels, capacity = self._report_shape
        tested, checked = np.linspace(0, 1, _PRIORS_TESTED), np.linspace(0, 1, _PRIORS_CHECKED)
        log_thresholds, largest = np.log((1 - tested[1:-1]) / tested[1:-1]), 0.0
        without_report = np.minimum(checked, 1 - checked)
        for kind, level in np.ndindex(n_kinds, self.unknown_level):
            most_before = without_report
            for units in range(1, capacity + 1):
                report = self._report((kind * n_last_levels + level) * capacity + units)
                false_alarms, misses = roc.report_tests(report, log_thresholds)
                errors = np.pad((1 - tested[1:-1]) * false_alarms + tested[1:-1] * misses, 1)
                largest = max(largest, float((most_before - np.interp(checked, tested, errors)).max()))
                lines = np.outer(false_alarms, 1 - checked) + np.outer(misses, checked)
                most_before = np.minimum(lines.min(axis=0), without_report)
        # Between two checked priors a difference of two errors can rise by at most their distance.
        return min(largest + float(checked[1]) + 2 * self.error_bound, self.error_without_reports)
