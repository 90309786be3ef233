"""How long a simulation must run before it shows the long run."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ehdd_gym.errors import UnsettledError
from ehdd_gym.progress import stop_if_unwanted
from ehdd_gym.spaces import split_states
from solvers.core.statistics import half_width

_FIRST_WARM_UP, _LONGEST_WARM_UP = 20, 5_000
_DRIFT_CONFIDENCE, _LEAST_DRIFT = 0.999, 1e-4


class Slot(NamedTuple):
    """Of a batch of networks."""

    states: np.ndarray
    applied: np.ndarray
    replayed_units: np.ndarray | None = None  # what a replayed trace brings after the slot


def rise_weights(slot_weights: np.ndarray) -> np.ndarray:
    """Return the weights that give a figure's mean in the later half of the slots that count, less the earlier half."""
    (earlier, later), weights = np.array_split(np.flatnonzero(slot_weights), 2), np.zeros(len(slot_weights))
    weights[earlier], weights[later] = -1 / len(earlier), 1 / len(later)
    return weights


def is_drift(changes: np.ndarray, confidence: float = _DRIFT_CONFIDENCE) -> bool:
    """Return whether these independent samples of a change, in units for each sensor, have a mean that is not 0."""
    return abs(changes.mean()) > half_width(changes, confidence) + _LEAST_DRIFT


def unsettled(figure: str, is_played: bool) -> UnsettledError:
    """`figure` is its name, as it begins a sentence."""
    remedy = (
        "Give the env longer episodes, or make its wrappers' changes by scenario fields."
        if is_played
        else "The batteries settle too slowly. Use a discounted value, or fewer and larger energy units."
    )
    return UnsettledError(f"{figure} is still drifting where it is measured, so its long run is not known. {remedy}")


def warm_up(slots: Iterator[Slot], capacity: int) -> tuple[int, bool]:
    """Play stretches of doubling length while the mean battery drifts. Return the slots, and whether it still does."""

    def mean_battery(length: int) -> np.ndarray:
        stop_if_unwanted()
        return np.mean([split_states(slot.states).batteries.mean(axis=1) for slot in islice(slots, length)], 0)

    length = played = _FIRST_WARM_UP + 2 * capacity
    before = mean_battery(length)
    while True:
        after, played = mean_battery(length), played + length
        is_drifting = is_drift(after - before, 0.99)
        if not is_drifting or length > _LONGEST_WARM_UP + 2 * capacity:
            return played, is_drifting
        before, length = after, 2 * length
