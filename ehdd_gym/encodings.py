"""Encodings of actions and observations, on batches. The wrappers and the solvers both use these."""

from functools import cached_property

import numpy as np
from gymnasium.spaces import Box, Discrete, Space
from numpy.typing import ArrayLike, DTypeLike

from ehdd_gym import spaces
from ehdd_gym.errors import InputError, TooLargeError, check_choice
from ehdd_gym.model import build_model
from ehdd_gym.scenario import Scenario

MAX_JOINT_ACTIONS = 100_000
_UNITS_NEED_RAW_ACTIONS = "This package's policies and runs give units of energy, so step those on an env without it."


class RawActions:
    def __init__(self, scenario: Scenario) -> None:
        self._model, self.capacity = build_model(scenario), scenario.battery_capacity
        self.space: Space = spaces.action_space(scenario)

    def decode(self, actions: ArrayLike) -> np.ndarray:
        """Requested units, as [batch, sensor]."""
        return spaces.as_integers(actions, "action")

    def check_shape(self, actions: ArrayLike, batch_shape: tuple[int, ...]) -> None:
        """Refuse a step's actions if they are units, and the space takes something of another shape."""

    def encode(self, units: np.ndarray) -> np.ndarray | None:
        """The actions that request these units, or None if the space has no such actions."""
        return units

    def masks(self, states: np.ndarray) -> np.ndarray:
        return self.masks_for(self._model.most_units(states))

    def masks_for(self, most_units: np.ndarray) -> np.ndarray:
        """From the largest plans, as [batch, sensor]. They may be JAX's arrays."""
        return spaces.battery_masks(most_units, self.capacity)


class JointActions(RawActions):
    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        sizes = scenario.n_sensors, self.capacity, self._model.slot_limit_units
        if (count := spaces.count_joint_actions(*sizes)) > MAX_JOINT_ACTIONS:
            raise TooLargeError(
                f"A Discrete space would have {min(count, 1e18):,.0f} joint actions or more; the limit is "
                f"{MAX_JOINT_ACTIONS:,}. Keep the MultiDiscrete actions, as the shared-ppo recipe does."
            )
        self.table = spaces.joint_actions(*sizes)
        self.space = Discrete(len(self.table))

    def decode(self, actions: ArrayLike) -> np.ndarray:
        return self.table[spaces.check_range(spaces.as_integers(actions, "action"), len(self.table), "action")]

    def check_shape(self, actions: ArrayLike, batch_shape: tuple[int, ...]) -> None:
        if (shape := spaces.as_integers(actions, "action").shape) != batch_shape:
            raise InputError(
                f'action: has shape {shape}, but behind DiscreteActions or actions="discrete" an env takes one index. '
                + _UNITS_NEED_RAW_ACTIONS
            )

    @cached_property
    def _indices(self) -> dict[tuple[int, ...], int]:
        return {tuple(units): index for index, units in enumerate(self.table.tolist())}

    def encode(self, units: np.ndarray) -> np.ndarray | None:
        indices = [self._indices.get(tuple(row)) for row in units.tolist()]
        return None if None in indices else np.array(indices)

    def masks_for(self, most_units: np.ndarray) -> np.ndarray:
        return spaces.affordable(most_units, self.table)


class BoxActions(RawActions):
    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.space = Box(-1.0, 1.0, (scenario.n_sensors,), np.float32)

    def decode(self, actions: ArrayLike) -> np.ndarray:
        array = np.asarray(actions)
        if array.dtype.kind not in "fiu" or not self.holds(array):
            raise InputError(
                f'action: give numbers from -1 to 1 behind BoxActions or actions="box". {_UNITS_NEED_RAW_ACTIONS}'
            )
        return self.units_of(array.astype(np.float64, order="C"))

    def holds(self, actions: np.ndarray) -> np.bool_:
        # The slack is for float32 rounding in a library's own rescaling.
        return (abs(actions) <= 1 + 1e-6).all()

    def units_of(self, actions: np.ndarray) -> np.ndarray:
        return ((actions + 1) / 2 * (self.capacity + 1)).astype(int).clip(0, self.capacity)

    def encode(self, units: np.ndarray) -> np.ndarray | None:
        bin_centres = (units + 0.5) / (self.capacity + 1)
        return (2 * bin_centres - 1).astype(np.float32)

    def masks_for(self, most_units: np.ndarray) -> np.ndarray:
        raise InputError("action_masks: a Box action has none. Use DiscreteActions for masks.")


class RawObservations:
    def __init__(self, scenario: Scenario) -> None:
        self.space: Space = spaces.observation_space(scenario)

    def encode(self, states: np.ndarray) -> np.ndarray:
        return states


class BoxObservations(RawObservations):
    def __init__(self, scenario: Scenario) -> None:
        self._largest = np.maximum(spaces.state_sizes(scenario) - 1, 1)
        self.space = Box(-1.0, 1.0, self._largest.shape, np.float32)

    def encode(self, states: np.ndarray) -> np.ndarray:
        return (2 * states / self._largest - 1).astype(np.float32)


class OneHotStates(RawObservations):
    def __init__(self, scenario: Scenario) -> None:
        self._sizes = spaces.state_sizes(scenario)
        self.space = Box(0.0, 1.0, (int(self._sizes.sum()),), np.float32)

    def encode(self, states: np.ndarray) -> np.ndarray:
        return one_hot(states, self._sizes, np.float32)


def one_hot(numbers: np.ndarray, sizes: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """A block for each number on the last axis, with a 1 in that number's place."""
    ends, rows = sizes.cumsum(), np.asarray(numbers, np.int64).reshape(-1, len(sizes))
    blocks = np.zeros((len(rows), ends[-1]), dtype)
    blocks[np.arange(len(rows))[:, None], rows + (ends - sizes)] = 1
    return blocks.reshape(*np.shape(numbers)[:-1], ends[-1])


ACTION_ENCODINGS = {"raw": RawActions, "discrete": JointActions, "box": BoxActions}
OBSERVATION_ENCODINGS = {"raw": RawObservations, "scaled": BoxObservations, "one-hot": OneHotStates}


def action_encoding(name: str, scenario: Scenario) -> RawActions:
    check_choice("actions", name, ACTION_ENCODINGS)
    return ACTION_ENCODINGS[name](scenario)


def observation_encoding(name: str, scenario: Scenario) -> RawObservations:
    check_choice("observations", name, OBSERVATION_ENCODINGS)
    return OBSERVATION_ENCODINGS[name](scenario)
