"""The random steps of a slot in the joint problem: spending, losses and levels."""

from typing import NamedTuple

import numpy as np

from ehdd_gym.compiling import compiled, jitable, kernel_step
from ehdd_gym.model import Model, SparseChains, sparse_chains
from solvers.joint.layout import Chains, strides


class Outcomes(NamedTuple):
    """For each action, every subset of its spenders that may transmit, as a sparse row."""

    starts: np.ndarray  # [action + 1]
    drops: np.ndarray  # the fall in the state's number
    probabilities: np.ndarray


def count_outcomes(actions: np.ndarray) -> np.ndarray:
    return 2 ** np.count_nonzero(actions, axis=1).astype(np.int64)


def spending_outcomes(model: Model, actions: np.ndarray, battery_strides: np.ndarray | None = None) -> Outcomes:
    """By default the batteries are numbered as the rows of a `Layout`."""
    scenario = model.scenario
    if battery_strides is None:
        battery_strides = strides(scenario.battery_capacity + 1, scenario.n_sensors)
    starts = np.append(0, np.cumsum(count_outcomes(actions)))
    action_of_outcome = np.repeat(np.arange(len(actions)), np.diff(starts))
    # Bit j of an outcome's place in its row says whether the j-th spender transmits.
    bits = np.arange(starts[-1]) - starts[action_of_outcome]
    drops, given_hypothesis = np.zeros_like(bits), np.ones((len(bits), 2))
    for sensor, stride in enumerate(battery_strides):
        kind, units = model.kind[sensor], actions[action_of_outcome, sensor]
        spends = units > 0
        sends = spends * (bits & 1)
        bits >>= spends
        drops += model.battery.drain[kind, units, sends] * stride
        fire = model.fire_probability[kind]
        given_hypothesis[spends] *= np.where(sends[spends, None], fire, 1 - fire)
    return Outcomes(starts, drops, given_hypothesis @ [1 - scenario.prior_h1, scenario.prior_h1])


@jitable
def expect_over_losses(table: np.ndarray, retention: np.ndarray | None) -> None:
    """Turn values by the batteries kept (the rows) into values by those left before the losses, in place."""
    if retention is None:
        return
    n_sensors, n_batteries, _ = retention.shape
    stride = len(table)
    for sensor in range(n_sensors):
        stride //= n_batteries
        # Losses only lower a row, so from the top down none is needed after it is replaced.
        for row in range(len(table) - 1, -1, -1):
            left = row // stride % n_batteries
            for column in range(table.shape[1]):
                table[row, column] *= retention[sensor, left, left]
            for lost in range(1, left + 1):
                chance, lower = retention[sensor, left, left - lost], np.uint64(row - lost * stride)
                for column in range(table.shape[1]):
                    table[row, column] += chance * table[lower, column]


@kernel_step
def _mix_last_axis(source: np.ndarray, target: np.ndarray, chains: np.ndarray, sensor: int) -> None:
    size = chains.shape[1]
    for block in range(0, len(source), size):
        for old in range(size):
            total = 0.0
            for new in range(np.uint64(size)):
                total += chains[sensor, old, new] * source[np.uint64(block) + new]
            target[block + old] = total


@kernel_step
def _mix_axis(source: np.ndarray, target: np.ndarray, chains: np.ndarray, sensor: int, stride: int) -> None:
    size = chains.shape[1]
    for index in range(len(target)):
        target[index] = 0.0
    for block in range(0, len(source), size * stride):
        for old in range(size):
            into = np.uint64(block + old * stride)
            for new in range(size):
                weight, origin = chains[sensor, old, new], np.uint64(block + new * stride)
                if weight != 0.0:
                    for offset in range(np.uint64(stride)):
                        target[into + offset] += weight * source[origin + offset]


@compiled(makes_arrays=False, nogil=True, fastmath={"contract", "reassoc"})
def _mix_conditions(first: int, stop: int, table: np.ndarray, chains: np.ndarray, spare: np.ndarray) -> None:
    """Multiply each row by the Kronecker product of the chains, a sensor at a time, in place."""
    n_sensors, size, length = len(chains), chains.shape[1], table.shape[1]
    for row in range(first, stop):
        source, target, stride = table[row], spare, length
        for sensor in range(n_sensors):
            stride //= size
            if stride == 1:
                _mix_last_axis(source, target, chains, sensor)
            else:
                _mix_axis(source, target, chains, sensor, stride)
            source, target = target, source
        # After an odd number of swaps the result is in the spare row.
        if n_sensors % 2:
            for index in range(length):
                target[index] = source[index]


@compiled(nogil=True, fastmath={"contract"})
def _mix_suns(first: int, stop: int, table: np.ndarray, moves: SparseChains) -> None:
    """The table is [row, sun, conditions]."""
    _, n_suns, length = table.shape
    mixed = np.empty((n_suns, length))
    for row in range(first, stop):
        for sun in range(n_suns):
            for index in range(length):
                mixed[sun, index] = 0.0
            for move in range(moves.starts[0, sun], moves.starts[0, sun + 1]):
                chance, new_sun = moves.chances[move], moves.targets[move]
                for index in range(length):
                    mixed[sun, index] += chance * table[row, new_sun, index]
        for sun in range(n_suns):
            for index in range(length):
                table[row, sun, index] = mixed[sun, index]


class LevelMixer:
    """Multiplies rows over all the columns by the matrix of the levels' moves, in place."""

    def __init__(self, chains: Chains) -> None:
        self._own, self._n_suns, self._sun_moves = chains.own, len(chains.sun), sparse_chains(chains.sun[None])

    def __call__(self, first: int, stop: int, table: np.ndarray) -> None:
        n_suns = self._n_suns
        by_sun = table.reshape(len(table) * n_suns, -1)
        _mix_conditions(first * n_suns, stop * n_suns, by_sun, self._own, np.empty(by_sun.shape[1]))
        if n_suns > 1:
            _mix_suns(first, stop, table.reshape(len(table), n_suns, -1), self._sun_moves)
