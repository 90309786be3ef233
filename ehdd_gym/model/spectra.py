"""P_e for many reports at once, as a product in the Fourier domain. It is far quicker than combining their ROCs.

Let w be the distribution of the reports' summed log-likelihood ratio ℓ under the measure √(f0 f1), and
t = log(ζ0 / ζ1). Then

    P_e = √(ζ0 ζ1) ∫ exp(−|ℓ − t| / 2) dw(ℓ)

and the transform of w is the product of the reports' own. The exponential is repeated with a period P and written as a
Fourier series. While |ℓ − t| ≤ P, the repeats add exactly q / (1 − q) to P_e, with q = exp(−P / 2).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ehdd_gym.compiling import compiled
from ehdd_gym.model.roc import Roc, outcome_overlaps

_TERMS = 2048
# What lies beyond this period is worth only a few q, so it need not fit.
_SHORTEST_PERIOD, _LONGEST_PERIOD = 1e-3, 40.0
_REAL, _IMAGINARY = 0, 1
_LONGEST_SHORT_PERIOD, _DEVIATIONS_COVERED = 24.0, 5
# A short series takes the fewest of these terms that follow P_e to this share of its spread.
_SHORT_TERMS, _SHORT_ERROR_SHARE = (31, 63, 127), 0.01


@compiled(nogil=True, fastmath={"contract", "reassoc"})
def _fill_transform(masses: np.ndarray, cosines: np.ndarray, sines: np.ndarray, spectrum: np.ndarray) -> None:
    """From one term to the next, each outcome turns by its own angle. The outcomes are the inner loop, to vectorise."""
    real, imaginary = masses.copy(), np.zeros(len(masses))
    for index in range(_TERMS):
        real_sum, imaginary_sum = 0.0, 0.0
        for outcome in range(len(masses)):
            real_sum += real[outcome]
            imaginary_sum += imaginary[outcome]
            turned = real[outcome] * cosines[outcome] - imaginary[outcome] * sines[outcome]
            imaginary[outcome] = real[outcome] * sines[outcome] + imaginary[outcome] * cosines[outcome]
            real[outcome] = turned
        spectrum[_REAL, index], spectrum[_IMAGINARY, index] = real_sum, imaginary_sum


@compiled(nogil=True, fastmath={"contract", "reassoc"})
def _sum_series(spectra: np.ndarray, series: np.ndarray, reports: np.ndarray) -> np.ndarray:
    sums, real, imaginary = np.empty(len(reports)), np.empty(_TERMS), np.empty(_TERMS)
    for row in range(len(reports)):
        for index in range(_TERMS):
            real[index], imaginary[index] = series[_REAL, index], series[_IMAGINARY, index]
        for report in reports[row]:
            if report == 0:
                continue
            own = spectra[report - 1]
            for index in range(_TERMS):
                product = real[index] * own[_REAL, index] - imaginary[index] * own[_IMAGINARY, index]
                imaginary[index] = real[index] * own[_IMAGINARY, index] + imaginary[index] * own[_REAL, index]
                real[index] = product
        total = 0.0
        for index in range(_TERMS):
            total += real[index]
        sums[row] = total
    return sums


def _widest_sum(rocs: Sequence[Roc], most_reports: int) -> float:
    return most_reports * max(float(np.abs(roc.log_ratios).max()) for roc in rocs)


def _fourier_series(period: float, n_terms: int, prior_h1: float) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies and the coefficients of the repeated exponential."""
    threshold, scale = math.log((1 - prior_h1) / prior_h1), math.sqrt(prior_h1 * (1 - prior_h1))
    frequencies = 2 * np.pi / period * np.arange(n_terms)
    # Each term but the first stands for its negative frequency too.
    series = np.where(frequencies > 0, 2, 1) * np.exp(-1j * frequencies * threshold) / (frequencies**2 + 0.25)
    return frequencies, scale / period * series


class Spectra:
    """For any `most_reports` of these reports, which are numbered from 1."""

    def __init__(self, rocs: Sequence[Roc], most_reports: int, prior_h1: float) -> None:
        threshold, self._scale = math.log((1 - prior_h1) / prior_h1), math.sqrt(prior_h1 * (1 - prior_h1))
        widest = _widest_sum(rocs, most_reports) + abs(threshold)
        self._period = period = min(max(widest, _SHORTEST_PERIOD), _LONGEST_PERIOD)
        self._repeats = 1 / math.expm1(period / 2)
        frequencies, series = _fourier_series(period, _TERMS, prior_h1)
        self._series = np.array([series.real, series.imag])
        self._spectra = np.empty((len(rocs), 2, _TERMS))
        for roc, spectrum in zip(rocs, self._spectra, strict=True):
            angles = roc.log_ratios * frequencies[1]
            _fill_transform(outcome_overlaps(roc.false_alarms, roc.misses), np.cos(angles), np.sin(angles), spectrum)

    def error_bound(self, overlap: float) -> float:
        """Of the series alone, for reports whose overlaps have at most this product."""
        terms_left_out = self._scale * overlap * self._period / (2 * np.pi**2 * (_TERMS - 1))
        return terms_left_out + 4 * math.exp(-_LONGEST_PERIOD / 2)

    def error_probabilities(self, reports: np.ndarray) -> np.ndarray:
        """`reports` is [batch, sensor], with 0 for no report."""
        return _sum_series(self._spectra, self._series, reports) - self._repeats


class ShortSeries(NamedTuple):
    """P_e is roughly Re Σ coefficients · Π transforms less a constant, with the product over the reports that are made.

    It has no proven error, and is for a planner that weighs thousands of plans in a slot.
    """

    coefficients: np.ndarray  # [term]
    transforms: np.ndarray  # [report, term]


def _likely_sum(rocs: Sequence[Roc], masses: list[np.ndarray], most_reports: int) -> float:
    """A size that the summed log-likelihood ratio seldom passes."""
    means, variances = np.zeros((2, len(rocs)))
    for place, (roc, own) in enumerate(zip(rocs, masses, strict=True)):
        if own.sum() > 0:
            means[place] = np.average(roc.log_ratios, weights=own)
            variances[place] = np.average((roc.log_ratios - means[place]) ** 2, weights=own)
    return most_reports * np.abs(means).max() + _DEVIATIONS_COVERED * math.sqrt(most_reports * variances.max())


def _terms_needed(series: np.ndarray, transforms: np.ndarray, most_reports: int) -> int:
    """As judged on random sets of a few reports, for which the series converges most slowly."""
    drawn = np.random.default_rng(0).integers(len(transforms), size=(min(most_reports, 3), 100))
    partial_sums = (series * transforms[drawn].cumprod(axis=0)).real.cumsum(axis=-1).reshape(-1, len(series))
    allowed = _SHORT_ERROR_SHARE * partial_sums[:, -1].std()
    return next(count for count in _SHORT_TERMS if (partial_sums[:, count - 1] - partial_sums[:, -1]).std() <= allowed)


def short_series(rocs: Sequence[Roc], most_reports: int, prior_h1: float) -> ShortSeries:
    masses = [outcome_overlaps(roc.false_alarms, roc.misses) for roc in rocs]
    # With so few terms the period must be no longer than the likely sums need.
    widest = min(_likely_sum(rocs, masses, most_reports), _widest_sum(rocs, most_reports))
    period = min(max(widest + abs(math.log((1 - prior_h1) / prior_h1)), _SHORTEST_PERIOD), _LONGEST_SHORT_PERIOD)
    frequencies, series = _fourier_series(period, _SHORT_TERMS[-1], prior_h1)
    waves = (np.exp(1j * np.outer(roc.log_ratios, frequencies)) for roc in rocs)
    transforms = np.array([own @ wave for own, wave in zip(masses, waves, strict=True)])
    n_terms, repeats = _terms_needed(series, transforms, most_reports), 1 / math.expm1(period / 2)
    series, transforms = series[:n_terms], transforms[:, :n_terms]
    # The series is worst where no report is made. One more term, which any report cancels, makes that case exact.
    correction = min(prior_h1, 1 - prior_h1) - (series.sum().real - repeats)
    return ShortSeries(np.append(series, correction), np.pad(transforms, ((0, 0), (0, 1))))
