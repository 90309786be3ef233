"""How joint states are numbered, with and without symmetry among identical sensors.

A state is a vector of batteries, a vector of conditions, and the level of the *sun*. A condition is a sensor's own
channel level and own harvest level as one number. Under `shared_harvest` the sun is the harvest level, and a sensor has
only one level of its own; otherwise it is the sun that has only one. Vectors are numbered as the digits of one integer,
the first sensor's the most significant. A row is a vector of batteries, and a column is a sun and a vector of
conditions, with the sun the more significant.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ehdd_gym.model import Model
from ehdd_gym.spaces import check_one_sun, sizes_of, split_states


def strides(size: int, n_sensors: int) -> np.ndarray:
    return size ** np.arange(n_sensors - 1, -1, -1, dtype=np.int64)


def all_vectors(size: int, n_sensors: int) -> np.ndarray:
    return np.arange(size**n_sensors)[:, None] // strides(size, n_sensors) % size


class Chains(NamedTuple):
    """A column's parts move independently, each by its own [from, to] matrix."""

    own: np.ndarray  # [sensor, from, to], between conditions
    sun: np.ndarray
    factors: Sequence[tuple[np.ndarray, ...]]  # [sensor]: the chains whose Kronecker product is its `own`


def chains_of(model: Model) -> Chains:
    channels, harvests = model.channel_matrix[model.kind], model.harvest_chains
    if model.scenario.shared_harvest:
        return Chains(channels, harvests[0], [(channel,) for channel in channels])
    factors = list(zip(channels, harvests[model.kind], strict=True))
    return Chains(np.array([np.kron(*own) for own in factors]), np.ones((1, 1)), factors)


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
        self.sizes = sizes = sizes_of(model.scenario)
        self.batteries, self.conditions = Orbits(sizes.batteries, groups), Orbits(sizes.conditions, groups)
        self.shape = len(self.batteries.vectors), sizes.count_columns(groups)
        # These have the model's tables for each sensor, and not for each kind.
        self.chains, self.refill = chains_of(model), model.refill[model.kind]
        self.retention = None if model.battery.retention is None else model.battery.retention[model.kind]

        # Each sorted column's sun, conditions, channel levels and number among all the columns.
        n_any, n_sorted = len(self.conditions.vectors), len(self.conditions.sorted_vectors)
        self.suns, own_rank = np.divmod(np.arange(sizes.suns * n_sorted), n_sorted)
        self.sorted_conditions = self.conditions.sorted_vectors[own_rank]
        self.channel_levels = self.sorted_conditions // sizes.own_harvests
        self.sorted_numbers = self.suns * n_any + self.conditions.sorted_numbers[own_rank]

        # For any column: the sorted one that it becomes, where its sensors then stand, and their harvest levels.
        any_sun, own_number = np.divmod(np.arange(sizes.suns * n_any), n_any)
        self.column_rank = any_sun * n_sorted + self.conditions.rank[own_number]
        self.column_places = self.conditions.place[own_number]
        own_harvests = (self.conditions.vectors % sizes.own_harvests).astype(np.int32)
        self.harvest_levels = own_harvests[own_number] + any_sun[:, None].astype(np.int32)

    def distinct_channel_levels(self) -> tuple[np.ndarray, np.ndarray]:
        """The vectors that occur, and which of them each column has. A reward depends on no more of the state."""
        numbers = self.channel_levels @ strides(self.sizes.channel_levels, len(self.groups))
        _, first_columns, vector_of_column = np.unique(numbers, return_index=True, return_inverse=True)
        return self.channel_levels[first_columns], vector_of_column

    def start_weights(self) -> np.ndarray:
        """The start's distribution over the columns; batteries are uniform."""
        model = self.model
        channels, harvests = model.channel_start[model.kind], model.harvest_start[model.kind]
        parts = [harvests[0], *channels] if model.scenario.shared_harvest else map(np.kron, channels, harvests)
        return np.bincount(self.column_rank, reduce(np.kron, parts))

    def on_levels(self, function: Callable[..., np.ndarray], by_column: np.ndarray) -> np.ndarray:
        """Apply one of the functions of `core.series` or `core.bias` to a function of the levels, as [1, column]."""
        chains = [chain[None] for chain in (self.chains.sun, *self.chains.own)]
        return function(by_column[:, self.column_rank], chains)[:, self.sorted_numbers]

    def locate(self, states: np.ndarray) -> Location:
        batteries, channel_levels, harvest_levels = split_states(states)
        if self.model.scenario.shared_harvest:
            check_one_sun(states, "observation")
            number = harvest_levels[:, 0] * len(self.conditions.vectors) + channel_levels @ self.conditions.strides
        else:
            number = (channel_levels * self.sizes.own_harvests + harvest_levels) @ self.conditions.strides
        places = self.column_places[number]
        rows = (batteries * self.batteries.strides[places]).sum(axis=1)
        return Location(rows, self.column_rank[number], places)
