"""How joint states are numbered for a fixed policy.

A *block* holds the states that have one vector of channel levels. Within it the digits are each sensor's harvest level
and battery in turn or, under one sun, the sun's level and then the batteries. The first digit is the most significant.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ehdd_gym.model import Model
from ehdd_gym.spaces import blank_states, split_states


class _Digit(NamedTuple):
    size: int
    direction: np.ndarray  # what one more adds to a state


def _all_states(digits: list[_Digit], n_sensors: int) -> np.ndarray:
    states = blank_states((1,), n_sensors)
    for digit in digits:
        states = (states[:, None] + np.outer(np.arange(digit.size), digit.direction)).reshape(-1, states.shape[1])
    return states


class Numbering:
    """With `by_channel=False` there is one block, which stands for all the channel levels."""

    def __init__(self, model: Model, by_channel: bool = True) -> None:
        scenario, self.model, self.by_channel = model.scenario, model, by_channel
        (n_batteries, n_levels, n_harvests), n_sensors = scenario.sensor_shape, scenario.n_sensors
        units = np.eye(blank_states((1,), n_sensors).size, dtype=np.int64)
        to_battery, to_level, to_harvest = (part.T for part in split_states(units))
        self._channel_digits = [_Digit(n_levels, direction) for direction in to_level]
        self._battery_digits = [_Digit(n_batteries, direction) for direction in to_battery]
        if scenario.shared_harvest:
            self._block_digits = [_Digit(n_harvests, to_harvest.sum(axis=0)), *self._battery_digits]
        else:
            pairs = zip(to_harvest, self._battery_digits, strict=True)
            self._block_digits = [
                digit for harvest, battery in pairs for digit in (_Digit(n_harvests, harvest), battery)
            ]
        self._digits = self._channel_digits * by_channel + self._block_digits
        self.n_blocks = n_levels**n_sensors if by_channel else 1
        self.block_size = math.prod(digit.size for digit in self._block_digits)

        # A state's number is its dot product with these.
        self.strides, stride = np.zeros(len(units), dtype=np.int64), 1
        for digit in reversed(self._digits):
            self.strides[digit.direction.argmax()] = stride
            stride *= digit.size
        self.battery_strides = split_states(self.strides).batteries

    def channel_levels(self) -> np.ndarray:
        """Return every vector of channel levels, in the order of the blocks, as [vector, sensor]."""
        return split_states(_all_states(self._channel_digits, len(self.model.kind))).channel_levels

    def rows_of(self, indices: np.ndarray) -> np.ndarray:
        """Return, for the indices of states in a block, their *rows*: the number of the batteries alone."""
        n_batteries, rows = self._battery_digits[0].size, np.zeros_like(indices)
        for stride in self.battery_strides:
            rows = rows * n_batteries + indices // stride % n_batteries
        return rows

    def batteries_and_harvests(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, for the indices of states in a block, the batteries and the harvest levels, as [state, sensor]."""
        n_batteries, _, n_harvests = self.model.scenario.sensor_shape
        harvest_strides = split_states(self.strides).harvest_levels
        # Under one sun, only the first sensor's harvest level has a stride.
        harvest_strides = np.where(harvest_strides > 0, harvest_strides, harvest_strides[0])
        return indices[:, None] // self.battery_strides % n_batteries, indices[:, None] // harvest_strides % n_harvests

    def in_batches(self, most_states: int, by_row: bool = False) -> "Batches":
        """Every state in order or, with `by_row`, one state for each row."""
        return Batches(self._battery_digits if by_row else self._digits, len(self.model.kind), most_states)


class Batches:
    """A sequence of batches of states, each made when it is asked for."""

    def __init__(self, digits: list[_Digit], n_sensors: int, most_states: int) -> None:
        sizes = [digit.size for digit in digits]
        n_leading = next(count for count in range(len(digits) + 1) if math.prod(sizes[count:]) <= most_states)
        self._heads, self._tails = (
            _all_states(digits[:n_leading], n_sensors),
            _all_states(digits[n_leading:], n_sensors),
        )
        self._heads_in_batch = most_states // len(self._tails)

    def __len__(self) -> int:
        return -(-len(self._heads) // self._heads_in_batch)

    def __getitem__(self, index: int) -> np.ndarray:
        heads = self._heads[index * self._heads_in_batch : (index + 1) * self._heads_in_batch]
        # Both terms have long rows, which NumPy adds far faster than it broadcasts short ones.
        states = np.tile(heads, len(self._tails))
        states += self._tails.ravel()
        return states.reshape(-1, self._tails.shape[1])

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self.__getitem__, range(len(self)))
