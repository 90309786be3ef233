"""Tables that a user can work out from a scenario: the sensors' own error rates, and a `reward_table`."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ehdd_gym.errors import InputError
from ehdd_gym.model import Model, build_model, expected_by_last_level
from ehdd_gym.progress import reporting
from ehdd_gym.registry import ScenarioLike, make_scenario


class SensorRates(NamedTuple):
    """How often each sensor's own test fires. Each is an array with an entry for each sensor."""

    detection_rate: np.ndarray  # P_d: when the event is there
    false_alarm_rate: np.ndarray  # P_f: when it is not
    transmit_probability: np.ndarray  # ζ̂1: in all


def _model_of(source: Any) -> Model:
    if isinstance(source, gym.Env | gym.vector.VectorEnv):
        source = getattr(source.unwrapped, "scenario", source)
    return build_model(make_scenario(source))


def sensor_rates(scenario: ScenarioLike | gym.Env[Any, Any] | gym.vector.VectorEnv) -> SensorRates:
    """Work out how often each sensor's own test fires, with the event and without it.

    These rates follow from `snr_db`, and from `detection_probability` or `llr_threshold`.

    Args:
        scenario: A `Scenario`, a dict of fields, an id, a scenario file or an env.

    Returns:
        Three arrays of probabilities, with an entry for each sensor. They are `.detection_rate` (P_d),
        `.false_alarm_rate` (P_f) and `.transmit_probability`.

    Example:
        >>> sensor_rates({"n_sensors": 2, "snr_db": [3, 10]}).false_alarm_rate.round(3)
        array([0.448, 0.03 ])
    """
    model = _model_of(scenario)
    false_alarm, detection = model.fire_probability[model.kind].T
    return SensorRates(detection, false_alarm, model.transmit_probability[model.kind])


@reporting("Tabulating the reward")
def tabulate_reward(
    scenario: ScenarioLike | gym.Env[Any, Any] | gym.vector.VectorEnv, function: Callable[[Any], ArrayLike]
) -> np.ndarray:
    """Turn a function of the received SNR into a `reward_table`, so that it becomes the reward.

    Each entry is p · E[function(received SNR) | the channel level that the policy sees], to within 1e-6.

    Here p is the probability that the sensor transmits. The table does not follow the other fields, so make it last.

    Args:
        scenario: A `Scenario`, a dict of fields, an id, a scenario file or an env.
        function: It takes the received SNR as a ratio, not in dB, in an array or one number at a time. It may have
            steps, and must be finite from an SNR of 0 up.

    Returns:
        An array of [level, units], or of [sensor, level, units] where the sensors' tables differ.

    Example:
        >>> from ehdd_gym import Scenario
        >>> scenario = Scenario(battery_capacity=2)
        >>> throughput = tabulate_reward(scenario, lambda snr: np.log2(1 + snr))
        >>> scenario.replace(reward_table=throughput).reward_table[2][1] == throughput[2, 1].item()
        True
    """
    if not callable(function):
        raise InputError("function: give a function of the SNR, such as lambda snr: np.log2(1 + snr).")
    model = _model_of(scenario)
    by_kind = model.transmit_probability[:, None, None] * expected_by_last_level(model, partial(_values, function))
    return by_kind[0] if (by_kind == by_kind[0]).all() else by_kind[model.kind]


def _values(function: Callable[[Any], ArrayLike], snr: np.ndarray) -> np.ndarray:
    """Checked, and in the shape of `snr`."""
    flat, values = snr.ravel(), None
    # A function that takes only one number fails on an array in one of these ways, or gives the wrong shape.
    with np.errstate(all="ignore"):
        with suppress(TypeError, ValueError, AttributeError):
            values = np.asarray(function(flat.copy()), dtype=float)
        if values is None or values.shape != flat.shape:
            values = np.array([_one_value(function, own) for own in flat.tolist()])
    if not np.isfinite(values).all():
        place = np.argmin(np.isfinite(values))
        raise InputError(f"function: gives {values[place]} at an SNR of {flat[place]:g}. Keep it finite from 0 up.")
    return values.reshape(snr.shape)


def _one_value(function: Callable[[Any], Any], snr: float) -> float:
    try:
        return float(function(snr))
    except (TypeError, ValueError, ArithmeticError) as error:
        raise InputError(
            f"function: fails at an SNR of {snr:g} ({error}). It must give one finite number for each SNR from 0 up."
        ) from error
