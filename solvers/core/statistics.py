"""Intervals on a mean of independent samples."""

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

# Below this many samples, the spread and the skew are too poorly known for an interval to hold.
FEWEST_SAMPLES = 32


def skewness(samples: np.ndarray) -> float:
    deviations = samples - samples.mean()
    # Scaled first, since the cube of a tiny error rate would underflow.
    largest = np.abs(deviations).max()
    if largest == 0:
        return 0.0
    deviations /= largest
    return float(np.mean(deviations**3) / np.mean(deviations**2) ** 1.5)


def half_width(samples: np.ndarray, confidence: float = 0.95) -> float:
    """Return the half-width of Student's interval, widened for skew by the first term of its Edgeworth expansion."""
    root_count = np.sqrt(len(samples))
    quantile = scipy.special.stdtrit(len(samples) - 1, (1 + confidence) / 2)
    widening = abs(skewness(samples)) * (2 * quantile**2 + 1) / (6 * root_count)
    return float((quantile + widening) * samples.std(ddof=1) / root_count)


def in_groups(samples: np.ndarray) -> list[np.ndarray]:
    """Cut into the fewest groups that give an interval. The same length is always cut alike."""
    return np.array_split(samples, FEWEST_SAMPLES)


def group_means(samples: np.ndarray) -> np.ndarray:
    return np.array([group.mean() for group in in_groups(samples)])
