"""The random steps of a slot in the joint problem: spending and losses."""

from typing import NamedTuple

import numpy as np

from ehdd_gym.compiling import jitable
from ehdd_gym.model import Model
from solvers.joint.layout import strides


class Outcomes(NamedTuple):
    """For each action, every subset of its spenders that may transmit, as a sparse row."""

    starts: np.ndarray  # [action + 1]
    drops: np.ndarray  # the fall in the state's number
    probabilities: np.ndarray


def entries_of_rows(starts: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the entries of some rows of a sparse table, as (each one's position in `rows`, its index in the table)."""
    counts = starts[rows + 1] - starts[rows]
    positions = np.repeat(np.arange(len(rows)), counts)
    return positions, np.arange(len(positions)) + (starts[rows] - np.cumsum(counts) + counts)[positions]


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


def in_groups_of(size: int, outcomes: Outcomes) -> Outcomes:
    """An action with fewer outcomes has them split into equal parts, so that a loop can take `size` at a time.

    The size must be a power of two, as every action's count of outcomes is.
    """
    counts = np.diff(outcomes.starts)
    copies = np.repeat(np.maximum(size // counts, 1), counts)
    starts = np.append(0, np.cumsum(np.maximum(counts, size))).astype(np.uint64)
    return Outcomes(starts, np.repeat(outcomes.drops, copies), np.repeat(outcomes.probabilities / copies, copies))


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
