"""How many units one sensor plans under a fixed policy, with the slots weighed as the value weighs them.

    demand = Σ_t η^t Σ_s μ_t(s) · plan(s)

The distribution μ_t of the sensor's state is pushed forward from the start until it has settled, and the later slots
are taken to repeat it. In the long run only those later slots count. Arrays are [battery, condition], as in
`kernels`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ehdd_gym.compiling import compiled, kernel_step
from ehdd_gym.model import Model, apply_losses
from solvers.core.criterion import criterion_of
from solvers.core.series import EPSILON
from solvers.core.threads import split
from solvers.local.kernels import Sensors, sensors_of
from solvers.local.matrices import can_eliminate, long_run_distribution
from solvers.local.spending import units_left
from solvers.local.tables import by_condition, chances_at_start

# A battery of K units can take K² slots to settle, so a large one is given fewer.
_SLOTS_BEFORE_ELIMINATION, _LARGE_BATTERY = 2000.0, 30


class _Task(NamedTuple):
    kinds: np.ndarray  # those to follow
    plans: np.ndarray  # [policy, kind, battery, condition]
    chances: np.ndarray  # [policy]: how often each policy's plan is taken
    total_weight: float  # of all the slots, in a value
    most_slots: float
    tolerance: float  # the largest error of a demand, as a share of the most that it could be


@kernel_step
def _spend(
    sensors: Sensors, task: _Task, kind: int, now: np.ndarray, left: np.ndarray, weight: float, demand: np.ndarray
) -> None:
    """Add this slot's plans to `demand`, and fill `left` with the distribution of what they leave."""
    sends = sensors.transmit_probability[kind]
    for policy in range(len(task.chances)):
        for battery in range(len(now)):
            for condition in range(now.shape[1]):
                units = np.int64(task.plans[policy, kind, battery, condition])
                mass = task.chances[policy] * now[battery, condition]
                demand[kind, condition] += weight * mass * units
                if_silent, if_sent = units_left(sensors.battery.drain, kind, battery, units)
                left[np.uint64(if_silent), condition] += mass * (1 - sends)
                left[np.uint64(if_sent), condition] += mass * sends


@kernel_step
def _move_and_recharge(
    sensors: Sensors, kind: int, kept: np.ndarray, following: np.ndarray, by_new_level: np.ndarray
) -> float:
    """Add the next slot's distribution to `following`, and return its total, which rounding moves away from 1."""
    moves, channel, total = sensors.harvest_moves, sensors.channel_matrix[kind], 0.0
    n_levels, n_harvests = np.uint64(len(channel)), np.uint64(sensors.refill.shape[2])
    for units in range(np.uint64(len(kept))):
        for harvest in range(n_harvests):
            for new_level in range(n_levels):
                mass = 0.0
                for level in range(n_levels):
                    mass += kept[units, level * n_harvests + harvest] * channel[level, new_level]
                by_new_level[new_level] = mass
                total += mass
            for move in range(moves.starts[kind, harvest], moves.starts[kind, harvest + np.uint64(1)]):
                new_harvest, chance = np.uint64(moves.targets[move]), moves.chances[move]
                battery = np.uint64(sensors.refill[kind, units, new_harvest])
                for new_level in range(n_levels):
                    following[battery, new_level * n_harvests + new_harvest] += by_new_level[new_level] * chance
    return total


@compiled(nogil=True)
def _add_up(
    first: int, stop: int, sensors: Sensors, task: _Task, distributions: np.ndarray, demand: np.ndarray
) -> None:
    """`distributions` is [4, kind, battery, condition]: the start, and three tables of zeros for scratch.

    A kind that has not settled after `task.most_slots` gets NaN.
    """
    for index in range(first, stop):
        kind = task.kinds[index]
        now, left, following = distributions[0, kind], distributions[1, kind], distributions[2, kind]
        weight, change, is_settled, slots, step_size = 1.0, 1.0, False, 0, sensors.step_size
        while not is_settled:
            weight_from_here = weight * task.total_weight
            is_settled = change * weight_from_here < task.tolerance or change < 8 * EPSILON
            if slots >= task.most_slots and not is_settled:
                demand[kind, 0] = np.nan
                break
            own_weight = 0.0 if sensors.is_long_run else weight
            _spend(sensors, task, kind, now, left, weight_from_here if is_settled else own_weight, demand)
            apply_losses(sensors.battery.retention, kind, left)
            scale = 1 / _move_and_recharge(sensors, kind, left, following, distributions[3, kind, 0])
            weight, change, slots = weight * sensors.discount, 0.0, slots + 1
            for battery in range(len(now)):
                for condition in range(now.shape[1]):
                    mass = step_size * scale * following[battery, condition] + (1 - step_size) * now[battery, condition]
                    change += abs(mass - now[battery, condition])
                    now[battery, condition], left[battery, condition], following[battery, condition] = mass, 0.0, 0.0


def planned_units(
    model: Model,
    policies: Sequence[np.ndarray],
    chances: Sequence[float] = (1.0,),
    kinds: np.ndarray | None = None,
    tolerance: float = 1e-13,
) -> np.ndarray:
    """Return the units that a sensor plans at each harvest level, added up as a value is, as [kind, harvest level].

    Each policy is a local table of plans, and in each slot the sensor follows one of them with these chances. Kinds
    that are not among `kinds` get 0.
    """
    kinds, plans = np.arange(model.n_kinds) if kinds is None else kinds, by_condition(np.array(policies, np.int16))
    criterion = criterion_of(model.scenario)
    distributions, demand = np.zeros((4, *plans.shape[1:])), np.zeros((model.n_kinds, *policies[0].shape[2:]))

    def push_forward(own_kinds: np.ndarray, most_slots: float) -> None:
        distributions[0], demand[own_kinds] = by_condition(chances_at_start(model)), 0.0
        task = _Task(own_kinds, plans, np.array(chances), criterion.value_of(1.0), most_slots, tolerance)
        operations = 1000.0 * len(own_kinds) * policies[0][0].size
        split(_add_up, len(own_kinds), operations, sensors_of(model), task, distributions, by_condition(demand))

    most_slots = _SLOTS_BEFORE_ELIMINATION * min(_LARGE_BATTERY / plans.shape[2], 1)
    push_forward(kinds, most_slots if criterion.is_long_run else np.inf)
    for kind in np.flatnonzero(np.isnan(demand[:, 0, 0])).tolist():
        if can_eliminate(model, kind):
            own_plans = np.array([policy[kind] for policy in policies])
            settled = long_run_distribution(model, kind, own_plans, chances, chances_at_start(model)[kind])
            demand[kind] = (settled * np.tensordot(chances, own_plans, 1)).sum(axis=0)
        else:
            push_forward(np.array([kind]), np.inf)
    return demand.sum(axis=1)


def mean_units(model: Model, policies: Sequence[np.ndarray], chances: Sequence[float] = (1.0,)) -> float:
    """Return the units that the whole network plans in a mean slot. The arguments are as for `planned_units`."""
    return criterion_of(model.scenario).per_slot(float(planned_units(model, policies, chances)[model.kind].sum()))
