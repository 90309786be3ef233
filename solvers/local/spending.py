"""What a plan leaves in one sensor's battery, and the mean value of that.

A sensor that plans a units transmits with probability p, and its battery b then loses more than if it stays silent.
For any table W of the units left, the mean after spending is

    p W(b − drain(a, SENT)) + (1 − p) W(b − drain(a, SILENT)).

The first two functions are the two halves of that, for NumPy arrays and for compiled loops alike.
"""

from typing import Any

import numpy as np

from ehdd_gym.compiling import jitable
from ehdd_gym.model import SENT, SILENT, Model


@jitable
def units_left(drain: np.ndarray, kind: Any, battery: Any, units: Any) -> tuple[Any, Any]:
    """Return the units that a plan leaves, as (if the sensor stays silent, if it transmits)."""
    return battery - drain[kind, units, SILENT], battery - drain[kind, units, SENT]


@jitable
def mean_over_sending(sends: Any, if_silent: Any, if_sent: Any) -> Any:
    """Return the mean of two outcomes for a sensor that transmits with probability `sends`."""
    return sends * if_sent + (1 - sends) * if_silent


def indices_left(model: Model, local_states: tuple[np.ndarray, ...], units: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the flat indices of the local states that the plans leave, as (if silent, if sent).

    `local_states` is (kind, battery, channel level, harvest level), as arrays that broadcast with `units`.
    """
    kind, battery, level, harvest = local_states
    n_batteries, n_levels, n_harvests = model.scenario.sensor_shape
    index = ((kind * n_batteries + battery) * n_levels + level) * n_harvests + harvest
    # The change is the same from any battery, and a flat table of [kind, units] is much quicker to look it up in.
    changes, plan = units_left(model.battery.drain, slice(None), 0, slice(None)), kind * n_batteries + units
    return tuple(index + (change * (n_levels * n_harvests)).take(plan) for change in changes)


def mean_after_spending(
    model: Model, after: np.ndarray, local_states: tuple[np.ndarray, ...], units: np.ndarray
) -> np.ndarray:
    """Return the mean of the local table `after` at what each plan leaves. The rest is as for `indices_left`."""
    if_silent, if_sent = (after.take(indices) for indices in indices_left(model, local_states, units))
    return mean_over_sending(model.transmit_probability[local_states[0]], if_silent, if_sent)
