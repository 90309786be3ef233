"""The mean over the next channel and harvest levels, as one small matrix for each digit of a column's number."""

import math
from typing import NamedTuple

import numpy as np

from ehdd_gym.compiling import compiled, kernel_step
from ehdd_gym.model import SparseChains, sparse_chains
from solvers.joint.layout import Chains

_LONGEST_RUN = 512


class _Bands(NamedTuple):
    """The moves of the last sensors, whose digits change too often along a row for a loop over one level to be quick.

    A *run* is a stretch of a row in which only their digits change, or several such. Each chain is a banded matrix
    on a run, and a pass applies three of its diagonals.
    """

    shifts: np.ndarray  # [pass, diagonal]: where to read, in a run with a run of zeros on either side
    weights: np.ndarray  # [pass, diagonal, index in the run]
    begins_chain: np.ndarray  # [pass]


def _bands(chains: list[np.ndarray], run: int) -> _Bands:
    shifts, weights, begins_chain, stride = [], [], [], math.prod(map(len, chains))
    for chain in chains:
        stride //= len(chain)
        old, new = np.nonzero(chain)
        steps = np.unique(new - old)
        by_step = np.zeros((len(steps) + -len(steps) % 3, len(chain)))
        by_step[np.searchsorted(steps, new - old), old] = chain[old, new]
        weights.append(by_step[:, np.arange(run) // stride % len(chain)])
        shifts.append(run + stride * np.resize(steps, len(by_step)))
        begins_chain += [True] + [False] * (len(by_step) // 3 - 1)
    return _Bands(
        shifts=np.concatenate(shifts).reshape(-1, 3).astype(np.uint64),
        weights=np.ascontiguousarray(np.concatenate(weights).reshape(-1, 3, run)),
        begins_chain=np.array(begins_chain),
    )


@kernel_step
def _mix_run(source: np.ndarray, target: np.ndarray, start: np.uint64, bands: _Bands, padded: np.ndarray) -> None:
    weights, run = bands.weights, np.uint64(bands.weights.shape[2])
    old, new = np.uint64(0), np.uint64(1)
    for index in range(run):
        padded[new, run + index] = source[start + index]
    for step in range(len(weights)):
        kept = 1.0
        if bands.begins_chain[step]:
            old, new, kept = new, old, 0.0
        first, second, third = bands.shifts[step, 0], bands.shifts[step, 1], bands.shifts[step, 2]
        for index in range(run):
            padded[new, run + index] = (
                kept * padded[new, run + index]
                + weights[step, 0, index] * padded[old, first + index]
                + weights[step, 1, index] * padded[old, second + index]
                + weights[step, 2, index] * padded[old, third + index]
            )
    for index in range(run):
        target[start + index] = padded[new, run + index]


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


@compiled(nogil=True, fastmath={"contract"})
def _mix_conditions(
    table: np.ndarray, chains: np.ndarray, bands: _Bands, spare: np.ndarray, padded: np.ndarray
) -> None:
    """Move the first sensors by their `chains` and the others by their `bands`, in each row, in place."""
    for row in range(len(table)):
        source, target, stride = table[row], spare, len(spare)
        for sensor in range(len(chains)):
            stride //= chains.shape[1]
            _mix_axis(source, target, chains, sensor, stride)
            source, target = target, source
        for start in range(0, len(spare), stride):
            _mix_run(source, table[row], np.uint64(start), bands, padded)


@compiled(nogil=True, fastmath={"contract"})
def _mix_suns(table: np.ndarray, moves: SparseChains) -> None:
    """The table is [row, sun, conditions]."""
    _, n_suns, length = table.shape
    mixed = np.empty((n_suns, length))
    for row in range(len(table)):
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
        n_sensors, size, _ = chains.own.shape
        in_run = max(count for count in range(1, n_sensors + 1) if count == 1 or size**count <= _LONGEST_RUN)
        self._first_chains, self._run, self._length = chains.own[:-in_run], size**in_run, size**n_sensors
        if in_run == n_sensors:  # A short run is mostly overhead, so it takes in several of the sun's levels.
            most = max(_LONGEST_RUN // self._run, 1)
            self._run = self._length = self._run * max(
                suns for suns in range(1, most + 1) if len(chains.sun) % suns == 0
            )
        self._bands = _bands([chain for own in chains.factors[-in_run:] for chain in own], self._run)
        self._n_suns, self._sun_moves = len(chains.sun), sparse_chains(chains.sun[None])

    def __call__(self, table: np.ndarray) -> None:
        scratch = np.empty(self._length), np.zeros((2, 3 * self._run))
        _mix_conditions(table.reshape(-1, self._length), self._first_chains, self._bands, *scratch)
        if self._n_suns > 1:
            _mix_suns(table.reshape(len(table), self._n_suns, -1), self._sun_moves)
