"""Intervals on a mean of independent samples."""

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

# Below this many samples, the spread and the skew are too poorly known for an interval to hold.
FEWEST_SAMPLES = 32


def skewness(samples: np.ndarray) -> np.ndarray:
    """Along the last axis. It is 0 where the samples are all the same."""
    deviations = samples - samples.mean(axis=-1, keepdims=True)
    # Scaled first, since the cube of a tiny error rate would underflow.
    largest = np.abs(deviations).max(axis=-1, keepdims=True)
    deviations /= np.where(largest == 0, 1.0, largest)
    squares = deviations**2
    return np.mean(squares * deviations, axis=-1) / np.maximum(squares.mean(axis=-1) ** 1.5, 1e-300)


def half_widths(samples: np.ndarray, confidence: float = 0.95) -> np.ndarray:
    """Return the half-width of Student's interval, widened for skew by the first term of its Edgeworth expansion.

    The samples of each figure lie along the last axis.
    """
    count = samples.shape[-1]
    quantile = scipy.special.stdtrit(count - 1, (1 + confidence) / 2)
    widening = np.abs(skewness(samples)) * (2 * quantile**2 + 1) / (6 * np.sqrt(count))
    return (quantile + widening) * samples.std(axis=-1, ddof=1) / np.sqrt(count)


def half_width(samples: np.ndarray, confidence: float = 0.95) -> float:
    """The same for one figure."""
    return float(half_widths(samples, confidence))


def in_groups(samples: np.ndarray) -> list[np.ndarray]:
    """Cut into the fewest groups that give an interval. The same length is always cut alike."""
    return np.array_split(samples, FEWEST_SAMPLES)


def group_means(samples: np.ndarray) -> np.ndarray:
    return np.array([group.mean() for group in in_groups(samples)])
