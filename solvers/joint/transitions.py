"""The two random steps of a slot that the Bellman operator and the occupancy share."""

from typing import NamedTuple

import numpy as np

from ehdd_gym.compiling import compiled
from ehdd_gym.model.arrays import Model
from solvers.joint.layout import strides


class Outcomes(NamedTuple):
    """For each action, every subset of its spenders that may transmit, as a sparse row."""

    starts: np.ndarray  # [action + 1]
    drops: np.ndarray  # the fall in the battery vector's number
    probabilities: np.ndarray


def count_outcomes(actions: np.ndarray) -> np.ndarray:
    return 2 ** np.count_nonzero(actions, axis=1).astype(np.int64)


def spending_outcomes(model: Model, actions: np.ndarray) -> Outcomes:
    scenario = model.scenario
    starts = np.append(0, np.cumsum(count_outcomes(actions)))
    owner = np.repeat(np.arange(len(actions)), np.diff(starts))
    # Bit j of an outcome's place in its row says whether the j-th spender transmits.
    bits = np.arange(starts[-1]) - starts[owner]
    drops, given_hypothesis = np.zeros_like(bits), np.ones((len(bits), 2))
    for sensor, stride in enumerate(strides(scenario.battery_capacity + 1, scenario.n_sensors)):
        units = actions[owner, sensor]
        spends = units > 0
        sends = spends * (bits & 1)
        bits >>= spends
        drops += sends * units * stride
        fire = model.fire_probability[model.kind[sensor]]
        given_hypothesis *= np.array([np.ones(2), 1 - fire, fire])[spends + sends]
    return Outcomes(starts, drops, given_hypothesis @ [1 - scenario.prior_h1, scenario.prior_h1])


@compiled(nogil=True, fastmath={"contract", "reassoc"})
def mix_rows(first: int, stop: int, table: np.ndarray, chains: np.ndarray) -> None:
    """Multiply each row by the Kronecker product of the chains, a sensor at a time, in place."""
    n_sensors, size, _ = chains.shape
    length = table.shape[1]
    spare = np.empty(length)
    for row in range(first, stop):
        source, target, inner = table[row], spare, length
        for sensor in range(n_sensors):
            inner //= size
            target[:] = 0.0
            for block in range(0, length, size * inner):
                for old in range(size):
                    if inner == 1:
                        total = 0.0
                        for new in range(np.uint64(size)):
                            total += chains[sensor, old, new] * source[np.uint64(block) + new]
                        target[block + old] = total
                        continue
                    into = np.uint64(block + old * inner)
                    for new in range(size):
                        weight, origin = chains[sensor, old, new], np.uint64(block + new * inner)
                        if weight != 0.0:
                            for i in range(np.uint64(inner)):
                                target[into + i] += weight * source[origin + i]
            source, target = target, source
        if n_sensors % 2:
            for i in range(length):
                target[i] = source[i]
