"""The raw observation and action spaces, and checks on what users put in them."""

import math
import reprlib
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box, Dict, MultiDiscrete

from ehdd_gym.errors import InputError
from ehdd_gym.scenario import Scenario


class States(NamedTuple):
    """The three parts of flat states, each as [batch, sensor]. They are views, so they can be written to."""

    batteries: np.ndarray
    channel_levels: np.ndarray
    harvest_levels: np.ndarray


# One sensor's part of a flat state. Compiled loops view flat states as [batch, sensor] of these.
SENSOR_STATE = np.dtype((np.record, [("battery", np.int64), ("channel_level", np.int64), ("harvest_level", np.int64)]))
STATE_PARTS = len(States._fields)


def by_sensor(states: np.ndarray) -> np.ndarray:
    """Flat states as [batch, sensor, part]."""
    return states.reshape(*states.shape[:-1], states.shape[-1] // STATE_PARTS, STATE_PARTS)


def split_states(states: np.ndarray) -> States:
    return States(*(states[..., part::STATE_PARTS] for part in range(STATE_PARTS)))


def blank_states(batch_shape: tuple[int, ...], n_sensors: int) -> np.ndarray:
    return np.zeros((*batch_shape, STATE_PARTS * n_sensors), dtype=np.int64)


def state_sizes(scenario: Scenario) -> np.ndarray:
    return np.tile(scenario.sensor_shape, scenario.n_sensors)


def count_sorted(size: int, groups: np.ndarray) -> int:
    """The vectors of digits below `size` that are sorted within each group of sensors."""
    return math.prod(math.comb(size + int(members) - 1, int(members)) for members in np.bincount(groups))


class Sizes(NamedTuple):
    """How many values each part of a joint state takes. A harvest level is each sensor's own, or else the sun's."""

    batteries: int
    channel_levels: int
    own_harvests: int
    suns: int

    @property
    def conditions(self) -> int:
        """A sensor's own two levels, taken as one number."""
        return self.channel_levels * self.own_harvests

    def count_columns(self, groups: np.ndarray) -> int:
        """The suns, times the vectors of conditions that are sorted within these groups."""
        return self.suns * count_sorted(self.conditions, groups)


def sizes_of(scenario: Scenario) -> Sizes:
    batteries, levels, harvests = scenario.sensor_shape
    return Sizes(batteries, levels, 1, harvests) if scenario.shared_harvest else Sizes(batteries, levels, harvests, 1)


def count_stored_states(scenario: Scenario, groups: np.ndarray) -> int:
    """The joint states that a solver holds, if the sensors within each group are alike."""
    sizes = sizes_of(scenario)
    return sizes.batteries**scenario.n_sensors * sizes.count_columns(groups)


def observation_space(scenario: Scenario) -> MultiDiscrete:
    return MultiDiscrete(state_sizes(scenario), dtype=np.int64)


def action_space(scenario: Scenario) -> MultiDiscrete:
    return MultiDiscrete(np.full(scenario.n_sensors, scenario.battery_capacity + 1), dtype=np.int64)


def _holds_whole_floats(array: np.ndarray) -> bool:
    return array.dtype.kind == "f" and bool((np.abs(array) < 2**53).all() and (array == np.floor(array)).all())


def as_integers(value: object, field: str) -> np.ndarray:
    """Contiguous int64; whole floats pass, since some libraries keep actions in float buffers."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):
        array = np.asarray(None)
    if array.dtype.kind not in "iub" and not _holds_whole_floats(array):
        raise InputError(f"{field}: give whole numbers; got {reprlib.repr(value)}.")
    return np.asarray(array, dtype=np.int64, order="C")


def check_range(array: np.ndarray, sizes: np.ndarray | int, field: str) -> np.ndarray:
    outside = (array < 0) | (array >= sizes)
    if outside.any():
        size = np.broadcast_to(sizes, array.shape)[outside][0]
        raise InputError(f"{field}: {array[outside][0]} is outside its space. Give 0 to {size - 1} there.")
    return array


def as_states(value: object, scenario: Scenario, field: str = "observation") -> np.ndarray:
    """One raw observation or a batch, checked."""
    states = as_integers(value, field)
    length = STATE_PARTS * scenario.n_sensors
    if states.ndim not in (1, 2) or states.shape[-1] != length:
        raise InputError(
            f"{field}: has shape {states.shape}. Give {length} numbers: battery, channel "
            f"level and harvest level for each of {scenario.n_sensors} sensors."
        )
    check_range(states, state_sizes(scenario), field)
    if scenario.shared_harvest:
        check_one_sun(states, field)
    return states


def check_one_sun(states: np.ndarray, field: str) -> None:
    harvest_levels = split_states(states).harvest_levels
    if (harvest_levels != harvest_levels[..., :1]).any():
        raise InputError(
            f"{field}: the sensors' harvest levels differ, and under shared_harvest there is no such state. "
            "Give them all the same harvest level."
        )


def random_states(scenario: Scenario, generator: np.random.Generator, count: int) -> np.ndarray:
    """Uniform over the states that exist."""
    sizes = state_sizes(scenario)
    states = generator.integers(sizes, size=(count, len(sizes)))
    if scenario.shared_harvest:
        harvest_levels = split_states(states).harvest_levels
        harvest_levels[:] = harvest_levels[:, :1]
    return states


def battery_masks(most_units: np.ndarray, capacity: int) -> np.ndarray:
    """Which actions each battery can pay for, given `Model.most_units`: flat, a block for each sensor."""
    return (np.arange(capacity + 1) <= most_units[..., None]).reshape(len(most_units), -1)


def affordable(most_units: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """Whether each state's batteries can pay for each joint action, as [state, action]."""
    allowed = most_units[:, :1] >= actions[:, 0]
    for sensor in range(1, actions.shape[1]):
        allowed &= most_units[:, sensor, None] >= actions[:, sensor]
    return allowed


def sum_over_joint_actions(weight_by_units: np.ndarray, n_sensors: int, most_units: int) -> float:
    """Σ Π_n weight_by_units[a_n], over the vectors a that spend at most `most_units`; inf once that passes 1e18."""
    by_total = np.ones(1)
    for _ in range(n_sensors):
        by_total = np.convolve(by_total, weight_by_units)[: most_units + 1]
        if by_total.sum() > 1e18:
            return float("inf")
    return float(by_total.sum())


def count_joint_actions(n_sensors: int, capacity: int, most_units: int) -> float:
    """How many action vectors spend at most `most_units`."""
    return sum_over_joint_actions(np.ones(capacity + 1), n_sensors, most_units)


def joint_actions(n_sensors: int, capacity: int, most_units: int) -> np.ndarray:
    """Those vectors, by total and then in dictionary order, so that the first of a tie spends least."""
    actions = np.zeros((1, 0), dtype=np.int64)
    for _ in range(n_sensors):
        rows, units = np.nonzero(actions.sum(axis=1)[:, None] + np.arange(capacity + 1) <= most_units)
        actions = np.column_stack([actions[rows], units])
    return np.ascontiguousarray(actions[np.argsort(actions.sum(axis=1), kind="stable")])


def agent_names(scenario: Scenario) -> list[str]:
    return [f"sensor_{sensor}" for sensor in range(scenario.n_sensors)]


def agent_space(scenario: Scenario) -> Dict:
    """What one sensor sees in the decentralised problem."""
    mask = Box(0, 1, (scenario.battery_capacity + 1,), np.int8)
    return Dict(observation=MultiDiscrete(list(scenario.sensor_shape), dtype=np.int64), action_mask=mask)


def agent_view(own_states: np.ndarray, most_units: np.ndarray, capacity: int) -> dict[str, np.ndarray]:
    """A batch from `agent_space`, for own states as [batch, part] and their largest plans as [batch]."""
    return {"observation": own_states, "action_mask": battery_masks(most_units, capacity).astype(np.int8)}


def row_keys(rows: np.ndarray) -> list[bytes]:
    """Return each row as a key for a dict."""
    return np.ascontiguousarray(rows).view(f"V{rows.itemsize * rows.shape[1]}").ravel().tolist()
