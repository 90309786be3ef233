"""How joint states are numbered, with and without symmetry among identical sensors.

A state is a vector of batteries and a vector of conditions, each sensor's channel and harvest level as one
number. Vectors are numbered as the digits of one integer, the first sensor's the most significant.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from ehdd_gym.model import Model
from ehdd_gym.spaces import blank_states, split_states


def strides(size: int, n_sensors: int) -> np.ndarray:
    return size ** np.arange(n_sensors - 1, -1, -1, dtype=np.int64)


def all_vectors(size: int, n_sensors: int) -> np.ndarray:
    return np.arange(size**n_sensors)[:, None] // strides(size, n_sensors) % size


def count_sorted(size: int, groups: np.ndarray) -> int:
    return math.prod(math.comb(size + int(members) - 1, int(members)) for members in np.bincount(groups))


class Orbits:
    """All vectors of digits, each mapped to the one that is sorted within every group of sensors."""

    def __init__(self, size: int, groups: np.ndarray) -> None:
        self.strides = strides(size, len(groups))
        self.vectors = vectors = all_vectors(size, len(groups))
        # place[v, n]: where sorting vector v puts sensor n.
        self.place = np.tile(np.arange(len(groups), dtype=np.int8), (len(vectors), 1))
        for group in np.flatnonzero(np.bincount(groups) > 1):
            members = np.flatnonzero(groups == group)
            sorting_order = vectors[:, members].argsort(kind="stable")
            self.place[:, members] = members[sorting_order.argsort()]
        sorted_number = (vectors * self.strides[self.place]).sum(axis=1)
        is_sorted = sorted_number == np.arange(len(vectors))
        self.sorted_numbers = np.flatnonzero(is_sorted)
        self.sorted_vectors = vectors[is_sorted]
        # rank[v]: which of the sorted vectors v becomes.
        self.rank = (np.cumsum(is_sorted) - 1)[sorted_number]


class Location(NamedTuple):
    """Of a batch of states."""

    rows: np.ndarray
    columns: np.ndarray
    places: np.ndarray  # [state, sensor]: where each sensor stands in that row and column


class Layout:
    """Values before a decision are [any batteries, sorted conditions], so that the best action is found
    without reordering. Values after it are [sorted batteries, any conditions], so that the levels' move is a
    Kronecker product. `groups` labels interchangeable sensors; with all labels different nothing is sorted.
    """

    def __init__(self, model: Model, groups: np.ndarray) -> None:
        self.model, self.groups = model, groups
        n_batteries, n_levels, self.n_harvests = model.scenario.sensor_shape
        self.batteries = Orbits(n_batteries, groups)
        self.conditions = Orbits(n_levels * self.n_harvests, groups)
        self.shape = len(self.batteries.vectors), len(self.conditions.sorted_vectors)
        # These have the model's tables for each sensor, and not for each kind.
        self.chains = np.array([model.condition_matrix(kind) for kind in model.kind])
        self.refill = model.refill[model.kind]
        self.retention = None if model.battery.retention is None else model.battery.retention[model.kind]
        self.harvest_levels = (self.conditions.vectors % self.n_harvests).astype(np.int32)  # [any conditions, sensor]
        self.channel_levels = self.conditions.sorted_vectors // self.n_harvests  # [column, sensor]

    def distinct_channel_levels(self) -> tuple[np.ndarray, np.ndarray]:
        """The vectors that occur, and which of them each column has. A reward depends on no more of the state."""
        _, n_levels, _ = self.model.scenario.sensor_shape
        numbers = self.channel_levels @ strides(n_levels, len(self.groups))
        _, first_columns, vector_of_column = np.unique(numbers, return_index=True, return_inverse=True)
        return self.channel_levels[first_columns], vector_of_column

    def start_weights(self) -> np.ndarray:
        """The start's law over the columns; batteries are uniform."""
        law = reduce(np.kron, map(self.model.condition_start, self.model.kind))
        return np.bincount(self.conditions.rank, law)

    def locate(self, states: np.ndarray) -> Location:
        batteries, channel_levels, harvest_levels = split_states(states)
        number = (channel_levels * self.n_harvests + harvest_levels) @ self.conditions.strides
        places = self.conditions.place[number]
        rows = (batteries * self.batteries.strides[places]).sum(axis=1)
        return Location(rows, self.conditions.rank[number], places)

    def states_at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        states = blank_states(rows.shape, len(self.groups))
        parts = split_states(states)
        parts.batteries[:] = self.batteries.vectors[rows]
        parts.channel_levels[:] = self.channel_levels[columns]
        parts.harvest_levels[:] = self.conditions.sorted_vectors[columns] % self.n_harvests
        return states


def unsorted_layout(model: Model) -> Layout:
    return Layout(model, np.arange(len(model.kind)))
