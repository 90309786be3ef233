"""Value iteration for each kind of sensor on its own; `solver` gives the equation.

Tables here are [kind, battery, condition], where a *condition* is the two levels as one number, level · M + harvest
level. It is the part of a sensor's state that no action moves.
"""

from typing import NamedTuple

import numpy as np

from ehdd_gym.compiling import compiled, jitable, kernel_step
from ehdd_gym.model import BatteryLaw, Model, SparseChains, average_over_losses
from solvers.core.criterion import criterion_of
from solvers.core.series import EPSILON
from solvers.local.spending import mean_over_sending, units_left

_MOST_STALLED_SWEEPS = 20


class Sensors(NamedTuple):
    """The model and its criterion, as the loops read it."""

    transmit_probability: np.ndarray
    channel_matrix: np.ndarray
    harvest_moves: SparseChains
    refill: np.ndarray
    battery: BatteryLaw
    discount: float
    step_size: float
    is_long_run: bool


def sensors_of(model: Model) -> Sensors:
    criterion = criterion_of(model.scenario)
    return Sensors(
        transmit_probability=model.transmit_probability,
        channel_matrix=model.channel_matrix,
        harvest_moves=model.harvest_moves,
        refill=model.refill,
        battery=model.battery,
        discount=criterion.discount,
        step_size=criterion.step_size,
        is_long_run=criterion.is_long_run,
    )


class Task(NamedTuple):
    kinds: np.ndarray  # those to solve
    reward: np.ndarray  # [kind, units, condition]
    tie: float  # A larger action must be better by this much.
    largest_change: float  # If positive, the textbook stopping rule replaces the span over the batteries.
    most_sweeps: float


class Iterate(NamedTuple):
    values: np.ndarray
    choice: np.ndarray
    drift: np.ndarray  # [kind, condition]: the last sweep's change, at its midpoint over the batteries
    spans: np.ndarray  # [kind]: the last measure of the stopping rule
    sweeps: np.ndarray  # [kind]


@jitable
def _expect(sensors: Sensors, kind: int, values: np.ndarray, after: np.ndarray, by_new_harvest: np.ndarray) -> None:
    """Write one kind's W into `after`, which is [units left, condition]."""
    n_levels, n_harvests, moves = sensors.channel_matrix.shape[1], len(by_new_harvest), sensors.harvest_moves
    for kept in range(len(after)):
        for level in range(n_levels):
            for new_harvest in range(n_harvests):
                battery, total = np.uint64(sensors.refill[kind, kept, new_harvest]), 0.0
                for new_level in range(n_levels):
                    reached = np.uint64(new_level * n_harvests + new_harvest)
                    total += sensors.channel_matrix[kind, level, new_level] * values[kind, battery, reached]
                by_new_harvest[new_harvest] = total
            for harvest in range(n_harvests):
                total = 0.0
                for move in range(moves.starts[kind, harvest], moves.starts[kind, harvest + 1]):
                    total += moves.chances[move] * by_new_harvest[moves.targets[move]]
                after[kept, np.uint64(level * n_harvests + harvest)] = total
    for condition in range(after.shape[1]):
        average_over_losses(sensors.battery.retention, kind, after[:, condition])


@compiled(nogil=True)
def _expect_each(sensors: Sensors, values: np.ndarray, after: np.ndarray, by_new_harvest: np.ndarray) -> None:
    for kind in range(len(values)):
        _expect(sensors, kind, values, after[kind], by_new_harvest)


def expect_all(sensors: Sensors, values: np.ndarray, after: np.ndarray) -> None:
    _expect_each(sensors, values, after, np.empty(sensors.refill.shape[-1]))


@kernel_step
def _back_up(sensors: Sensors, task: Task, kind: int, choice: np.ndarray, after: np.ndarray, new: np.ndarray) -> None:
    """Write one kind's TV into `new`, and the plans that reach it into `choice`."""
    sends = sensors.transmit_probability[kind]
    for battery in range(len(new)):
        for condition in range(new.shape[1]):
            new[battery, condition] = -np.inf
        for units in range(sensors.battery.most_units[kind, battery] + 1):
            if_silent, if_sent = units_left(sensors.battery.drain, kind, battery, units)
            for condition in range(new.shape[1]):
                later = mean_over_sending(
                    sends, after[np.uint64(if_silent), condition], after[np.uint64(if_sent), condition]
                )
                value = task.reward[kind, units, condition] + sensors.discount * later
                best, chosen = new[battery, condition], choice[kind, battery, condition]
                is_better = value > best + task.tie
                new[battery, condition] = value if is_better else best
                choice[kind, battery, condition] = units if is_better else chosen


@kernel_step
def _make_relative(values: np.ndarray) -> None:
    for battery in range(len(values) - 1, -1, -1):
        for condition in range(values.shape[1]):
            values[battery, condition] -= values[0, condition]


@kernel_step
def _adopt(iterate: Iterate, kind: int, new: np.ndarray, step_size: float) -> tuple[float, float, float]:
    """Move V to TV. Return the change's widest span over the batteries, the largest change, and the largest value."""
    span = largest_change = largest_value = 0.0
    for condition in range(new.shape[1]):
        low, high = np.inf, -np.inf
        for battery in range(len(new)):
            value = new[battery, condition]
            change = value - iterate.values[kind, battery, condition]
            iterate.values[kind, battery, condition] = value - (1 - step_size) * change
            low, high, largest_value = min(low, change), max(high, change), max(largest_value, abs(value))
        iterate.drift[kind, condition] = (low + high) / 2
        span, largest_change = max(span, high - low), max(largest_change, max(high, -low))
    return span, largest_change, largest_value


def sweep_until_settled(first: int, stop: int, sensors: Sensors, task: Task, iterate: Iterate) -> None:
    """Sweep these of `task.kinds` in place."""
    shape = iterate.values.shape[1:]
    scratch = np.empty(shape), np.empty(shape), np.empty(sensors.refill.shape[-1])
    _sweep_kinds(first, stop, sensors, task, iterate, scratch)


@compiled(nogil=True)
def _sweep_kinds(
    first: int, stop: int, sensors: Sensors, task: Task, iterate: Iterate, scratch: tuple[np.ndarray, ...]
) -> None:
    after, new, by_new_harvest = scratch
    for index in range(first, stop):
        kind = task.kinds[index]
        best_measure, stalls, sweeps = np.inf, 0, 0
        while sweeps < task.most_sweeps:
            if sensors.is_long_run:
                _make_relative(iterate.values[kind])
            _expect(sensors, kind, iterate.values, after, by_new_harvest)
            _back_up(sensors, task, kind, iterate.choice, after, new)
            span, largest_change, largest_value = _adopt(iterate, kind, new, sensors.step_size)
            sweeps += 1
            iterate.spans[kind] = measure = largest_change if task.largest_change > 0 else span
            # With no discount the measure can stand still for long, so only one near rounding counts as stalled.
            may_stall = not sensors.is_long_run or measure < 100 * (task.tie + EPSILON * largest_value)
            stalls = stalls + 1 if measure >= best_measure and may_stall else 0
            best_measure = min(best_measure, measure)
            if measure <= max(task.largest_change, 8 * EPSILON * largest_value) or stalls > _MOST_STALLED_SWEEPS:
                break
        iterate.sweeps[kind] = sweeps
