"""P_e for many reports at once, as a product in the Fourier domain. It is far quicker than combining their ROCs.

Let w be the distribution of the reports' summed log-likelihood ratio ℓ under the measure √(f0 f1), and
t = log(ζ0 / ζ1). Then

    P_e = √(ζ0 ζ1) ∫ exp(−|ℓ − t| / 2) dw(ℓ)

and the transform of w is the product of the reports' own. The exponential is repeated with a period P and written as a
Fourier series. While |ℓ − t| ≤ P, the repeats add exactly q / (1 − q) to P_e, with q = exp(−P / 2).
"""

import math
from collections.abc import Sequence

import numpy as np

from ehdd_gym.compiling import compiled
from ehdd_gym.model.roc import Roc, outcome_overlaps

_TERMS = 2048
# What lies beyond this period is worth only a few q, so it need not fit.
_SHORTEST_PERIOD, _LONGEST_PERIOD = 1e-3, 40.0
_REAL, _IMAGINARY = 0, 1


@compiled(makes_arrays=False, nogil=True)
def _add_transform(masses: np.ndarray, angles: np.ndarray, spectrum: np.ndarray) -> None:
    for outcome in range(len(masses)):
        term, turn = complex(masses[outcome]), complex(math.cos(angles[outcome]), math.sin(angles[outcome]))
        for index in range(_TERMS):
            spectrum[_REAL, index] += term.real
            spectrum[_IMAGINARY, index] += term.imag
            term *= turn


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


class Spectra:
    """For any `most_reports` of these reports, which are numbered from 1."""

    def __init__(self, rocs: Sequence[Roc], most_reports: int, prior_h1: float) -> None:
        threshold, self._scale = math.log((1 - prior_h1) / prior_h1), math.sqrt(prior_h1 * (1 - prior_h1))
        widest = most_reports * max(float(np.abs(roc.log_ratios).max()) for roc in rocs) + abs(threshold)
        self._period = period = min(max(widest, _SHORTEST_PERIOD), _LONGEST_PERIOD)
        self._repeats = 1 / math.expm1(period / 2)
        frequencies = 2 * np.pi / period * np.arange(_TERMS)
        # Each term but the first stands for its negative frequency too.
        series = np.where(frequencies > 0, 2, 1) * np.exp(-1j * frequencies * threshold) / (frequencies**2 + 0.25)
        self._series = self._scale / period * np.array([series.real, series.imag])
        self._spectra = np.zeros((len(rocs), 2, _TERMS))
        for roc, spectrum in zip(rocs, self._spectra, strict=True):
            _add_transform(outcome_overlaps(roc.false_alarms, roc.misses), roc.log_ratios * frequencies[1], spectrum)

    def error_bound(self, overlap: float) -> float:
        """Of the series alone, for reports whose overlaps have at most this product."""
        terms_left_out = self._scale * overlap * self._period / (2 * np.pi**2 * (_TERMS - 1))
        return terms_left_out + 4 * math.exp(-_LONGEST_PERIOD / 2)

    def error_probabilities(self, reports: np.ndarray) -> np.ndarray:
        """`reports` is [batch, sensor], with 0 for no report."""
        return _sum_series(self._spectra, self._series, reports) - self._repeats
