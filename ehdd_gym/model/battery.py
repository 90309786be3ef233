"""The battery law: what waking and sending cost a sensor, what it keeps, and what a harvest adds.

The four rules below are the whole law, in the order in which a slot applies them. The simulator, the masks, the
solvers and the reference policies all follow them, so a new law is a change to this file alone. `sensor` holds one
kind of sensor's own scenario fields.

In the paper: Section II-B, equation (9), which has no wake cost and no leakage.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ehdd_gym.compiling import Index, jitable
from ehdd_gym.resources import check_memory

# The last axis of `BatteryLaw.drain`.
SILENT, SENT = 0, 1

Units = TypeVar("Units", int, np.ndarray)


def _waking_cost(sensor: Mapping[str, Any]) -> int:
    """The units that a sensor pays in any slot in which it plans to send, even if its test then does not fire."""
    return sensor["wake_cost_units"]


def _sending_cost(sensor: Mapping[str, Any], planned_units: np.ndarray) -> np.ndarray:
    """The further units that each plan takes if the test fires. It is 0 for no units, and never falls with more."""
    return planned_units


def _retention(sensor: Mapping[str, Any], capacity: int) -> np.ndarray | None:
    """The chances of keeping what is left, as [units left, units kept], or None if nothing is ever lost."""
    leakage = sensor["leakage"]
    if leakage == 0:
        return None
    # Each unit leaks on its own, so the rows are binomial distributions, built as in Pascal's triangle.
    retention = np.zeros((capacity + 1, capacity + 1))
    retention[0, 0] = 1.0
    for left_units in range(1, capacity + 1):
        retention[left_units] = leakage * retention[left_units - 1]
        retention[left_units, 1:] += (1 - leakage) * retention[left_units - 1, :-1]
    return retention


@jitable
def recharged(kept_units: Units, arriving_units: Units, capacity: int) -> Units:
    """The battery at the start of the next slot."""
    return np.minimum(kept_units + arriving_units, capacity)


class BatteryLaw(NamedTuple):
    """The first three rules, as tables."""

    most_units: np.ndarray  # [kind, battery]: the largest plan that it can pay for, to which a request is clipped
    drain: np.ndarray  # [kind, planned units, SILENT or SENT]
    retention: np.ndarray | None  # [kind, units left, units kept]; with None, numba compiles no code for losses


def battery_law(sensors: Sequence[Mapping[str, Any]], capacity: int) -> BatteryLaw:
    units = np.arange(capacity + 1, dtype=np.int64)
    drain = np.empty((len(sensors), capacity + 1, 2), dtype=np.int64)
    for kind, sensor in enumerate(sensors):
        # Any cost from the capacity up means the same, that the sensor can never send.
        drain[kind, :, SILENT] = min(_waking_cost(sensor), capacity) * (units > 0)
        drain[kind, :, SENT] = drain[kind, :, SILENT] + _sending_cost(sensor, units)
    most_units = np.array([np.searchsorted(costs, units, side="right") - 1 for costs in drain[:, :, SENT]])
    if all(_retention(sensor, capacity) is None for sensor in sensors):
        return BatteryLaw(most_units, drain, None)
    job = f"leakage: in {len(sensors):,} different sensors"
    check_memory(16 * len(sensors) * (capacity + 1) ** 2, job, "Lower battery_capacity, or repeat sensors.")
    retentions, lossless = [_retention(sensor, capacity) for sensor in sensors], np.eye(capacity + 1)
    return BatteryLaw(most_units, drain, np.array([lossless if own is None else own for own in retentions]))


@jitable
def kept_after_losses(retention: np.ndarray | None, kind: Index, left_units: int, uniform: float) -> int:
    """Draw the units that are kept."""
    if retention is None:
        return left_units
    for kept_units in range(left_units, 0, -1):
        uniform -= retention[kind, left_units, kept_units]
        if uniform < 0:
            return kept_units
    return 0


@jitable
def average_over_losses(retention: np.ndarray | None, kind: Index, values: np.ndarray) -> None:
    """Turn values by the units kept into values by the units left before the losses, in place."""
    if retention is None:
        return
    # Losses only lower a battery, so from the top down no entry is needed after it is replaced.
    for left_units in range(len(values) - 1, -1, -1):
        total = 0.0
        for kept_units in range(left_units + 1):
            total += retention[kind, left_units, kept_units] * values[kept_units]
        values[left_units] = total


@jitable
def apply_losses(retention: np.ndarray | None, kind: Index, masses: np.ndarray) -> None:
    """Turn a distribution of [units left, anything] into that of the units kept, in place."""
    if retention is None:
        return
    # Losses only lower a battery, so from the bottom up no entry is needed after it is replaced.
    for kept_units in range(len(masses)):
        for column in range(masses.shape[1]):
            masses[kept_units, column] *= retention[kind, kept_units, kept_units]
        for left_units in range(kept_units + 1, len(masses)):
            for column in range(masses.shape[1]):
                masses[kept_units, column] += retention[kind, left_units, kept_units] * masses[left_units, column]
