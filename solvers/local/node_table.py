"""A policy in which each sensor acts alone, as the rows that an engineer would put on the nodes."""

import math

import numpy as np

from ehdd_gym.model import Model
from ehdd_gym.resources import check_memory
from ehdd_gym.scenario import Scenario, sensor_kinds

_ROW_BYTES = 800


def _trace_columns(scenario: Scenario) -> dict[str, np.ndarray]:
    """Return what each harvest level of a fitted scenario stands for. An unfitted scenario has no such columns."""
    if scenario.trace_edges is None:
        return {}
    low = np.array(scenario.trace_edges)
    # The edges start again from 0 at each time of day, whose last level is open-ended.
    following = np.append(low[1:], 0.0)
    clock = {} if scenario.trace_times_s is None else {"time_of_day_s": np.array(scenario.trace_times_s)}
    return clock | {"reading_low": low, "reading_high": np.where(following > 0, following, np.inf)}


def node_table(model: Model, plans: np.ndarray, row_of_sensor: np.ndarray) -> list[dict[str, float]]:
    """`plans` is [row, battery, channel level, harvest level], and each sensor follows one of its rows."""
    scenario = model.scenario
    shape = (scenario.n_sensors, *scenario.sensor_shape)
    job = f"A table of {math.prod(shape):,} rows"
    check_memory(_ROW_BYTES * math.prod(shape), job, "Use fewer sensors or levels, or call predict.")
    mean_gains = np.array([sensor["mean_gain"] for sensor in sensor_kinds(scenario)[0]])
    gains = np.pad(np.sqrt(model.edges * mean_gains[:, None]), ((0, 0), (0, 1)), constant_values=np.inf)
    sensor, battery, level, harvest = np.indices(shape).reshape(len(shape), -1)
    units = plans[row_of_sensor].ravel()
    columns = {
        "sensor": sensor,
        "battery": battery,
        "channel_level": level,
        "harvest_level": harvest,
        "units": units,
        "power_mw": units * float(scenario.unit_mw),
        "gain_low": gains[model.kind[sensor], level],
        "gain_high": gains[model.kind[sensor], level + 1],
        **{name: by_level[harvest] for name, by_level in _trace_columns(scenario).items()},
    }
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]
