"""How joint states are numbered, with and without symmetry among identical sensors.

A state is a vector of batteries and a vector of *conditions*, each sensor's channel and harvest level as
one number. Vectors are numbered as the digits of one integer, the first sensor's the most significant.
"""

import math

import numpy as np

from ehdd_gym.model.arrays import Model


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
            self.place[:, members] = members[vectors[:, members].argsort(kind="stable").argsort()]
        sorted_number = (vectors * self.strides[self.place]).sum(axis=1)
        is_sorted = sorted_number == np.arange(len(vectors))
        self.sorted_numbers = np.flatnonzero(is_sorted)
        self.sorted_vectors = vectors[is_sorted]
        self.rank = (np.cumsum(is_sorted) - 1)[sorted_number]


class Layout:
    """Values before a decision are [any batteries, sorted conditions], so that the best action is found
    without reordering. Values after it are [sorted batteries, any conditions], so that the levels' move is a
    Kronecker product. `groups` labels interchangeable sensors; with all labels different nothing is sorted.
    """

    def __init__(self, model: Model, groups: np.ndarray) -> None:
        self.model, self.groups = model, groups
        batteries, levels, self.n_harvests = model.scenario.sensor_shape
        self.batteries = Orbits(batteries, groups)
        self.conditions = Orbits(levels * self.n_harvests, groups)
        self.shape = len(self.batteries.vectors), len(self.conditions.sorted_vectors)
        self.chains = np.array([np.kron(model.channel_matrix[k], model.harvest_matrix[k]) for k in model.kind])
        arriving = model.harvest_units[model.kind, self.conditions.vectors % self.n_harvests]
        self.arriving = np.minimum(arriving, batteries - 1).astype(np.int32)
        self.levels = self.conditions.sorted_vectors // self.n_harvests

    def start_weights(self) -> np.ndarray:
        """The start's law over the columns; batteries are uniform."""
        model, law = self.model, np.ones(1)
        for kind in model.kind:
            law = np.outer(law, np.outer(model.channel_start[kind], model.harvest_start[kind])).ravel()
        return np.bincount(self.conditions.rank, law)

    def locate(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each state's row and column, and where each of its sensors stands there."""
        number = (states[:, 1::3] * self.n_harvests + states[:, 2::3]) @ self.conditions.strides
        place = self.conditions.place[number]
        return (states[:, ::3] * self.batteries.strides[place]).sum(axis=1), self.conditions.rank[number], place

    def states_at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        states = np.empty((len(rows), 3 * len(self.groups)), dtype=np.int64)
        states[:, ::3], states[:, 1::3] = self.batteries.vectors[rows], self.levels[columns]
        states[:, 2::3] = self.conditions.sorted_vectors[columns] % self.n_harvests
        return states


def unsorted_layout(model: Model) -> Layout:
    return Layout(model, np.arange(len(model.kind)))
