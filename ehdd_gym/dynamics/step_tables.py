"""A model as the plain step reads it: arrays alone, so that JAX can trace them and stack several sites.

Each has a row for every sensor, so the shapes follow from the sizes, whichever sensors are alike.
"""

from typing import Any, NamedTuple

import numpy as np

from ehdd_gym import spaces
from ehdd_gym.dynamics.streams import boundaries_of, with_start
from ehdd_gym.errors import InputError, TooLargeError
from ehdd_gym.model import Model, cost_of
from ehdd_gym.quantizer import level_widths
from ehdd_gym.resources import check_memory

Array = Any  # of NumPy or of JAX

_MOST_JOINT_ENTRIES, _MOST_REWARDS_TO_FIND = 20_000_000, 400_000


class SummedReward(NamedTuple):
    terms: Array  # [sensor, last channel level, units]


class JointReward(NamedTuple):
    """For a reward that is no sum. It is NaN for a plan that cannot be made."""

    table: Array  # flat, over [level of sensor 0, its units, level of sensor 1, …]


class DrawnFromChances(NamedTuple):
    chances: Array  # [sensor, last channel level, units]


class RealisedDivergence(NamedTuple):
    transmit_probability: Array  # [sensor]


class RightDecision(NamedTuple):
    pass


RewardForm = SummedReward | JointReward | DrawnFromChances | RealisedDivergence | RightDecision


class Links(NamedTuple):
    """What a report's reception depends on."""

    has_late_feedback: Array
    edges: Array  # [sensor, level]
    widths: Array  # [sensor, level]
    unit_snr: Array  # [sensor]
    log_rates: Array  # [field of LocalTest, sensor]


class Tables(NamedTuple):
    """Boundaries are as `boundaries_of` makes them. Those of a chain have a row for each level, and then the start."""

    prior_h1: Array
    fire_probability: Array  # [sensor, hypothesis]
    most_units: Array  # [sensor, battery]
    drain: Array  # [sensor, planned units, SILENT or SENT]
    loss_boundaries: Array  # [sensor, units left, boundary], for the room in the battery after its losses
    refill: Array  # [sensor, units kept, new harvest level]
    channel_boundaries: Array  # [sensor, row, boundary]
    harvest_boundaries: Array  # [sensor, row, boundary], or [1, row, boundary] under one sun
    most_total_units: Array  # what a plan is trimmed to
    unit_mw: Array
    penalty: Array  # [total units]
    cost_mw: Array  # [total units]
    reward: RewardForm
    links: Links


def tables_of(model: Model, samples_reward: bool, keeps_budget: bool = False) -> Tables:
    """With `keeps_budget`, no plan will pass the budget, which spares working out the rewards of those that do."""
    scenario, kind, budget = model.scenario, model.kind, model.budget
    batteries, levels, harvests = scenario.sensor_shape
    chain = kind[:1] if scenario.shared_harvest else kind
    entries = len(kind) * (batteries * (batteries + levels + harvests) + levels**2) + len(chain) * harvests**2
    check_memory(48 * entries, "The tables of the JAX env", "Lower n_sensors or battery_capacity.")
    lossless = np.broadcast_to(np.eye(batteries), (model.n_kinds, batteries, batteries))
    retention = lossless if model.battery.retention is None else model.battery.retention
    totals = np.arange(model.all_units + 1)
    most_total_units = model.spendable_units if budget.is_trimmed_to else model.all_units
    return Tables(
        prior_h1=np.float64(scenario.prior_h1),
        fire_probability=model.fire_probability[kind],
        most_units=model.battery.most_units[kind],
        drain=model.battery.drain[kind],
        loss_boundaries=boundaries_of(retention[..., ::-1])[kind],
        refill=model.refill[kind],
        channel_boundaries=boundaries_of(with_start(model.channel_matrix, model.channel_start))[kind],
        harvest_boundaries=boundaries_of(with_start(model.harvest_matrix[chain], model.harvest_start[chain])),
        most_total_units=np.int64(most_total_units),
        unit_mw=np.float64(scenario.unit_mw),
        penalty=model.penalty(totals),
        cost_mw=np.array([cost_of(budget, total) for total in totals.tolist()]),
        reward=_reward_form(model, samples_reward, model.slot_limit_units if keeps_budget else most_total_units),
        links=Links(
            has_late_feedback=np.bool_(scenario.feedback_delay),
            edges=model.edges[kind],
            widths=level_widths(model.edges)[kind],
            unit_snr=model.unit_snr[kind],
            log_rates=model.log_rates[kind].T,
        ),
    )


def _reward_form(model: Model, samples_reward: bool, most_total_units: int) -> RewardForm:
    if not model.has_summed_reward:
        return RightDecision() if samples_reward else JointReward(_detection_table(model, most_total_units))
    if not samples_reward:
        return SummedReward(model.reward[model.kind])
    if model.scenario.reward_table is not None:
        return DrawnFromChances(model.reward[model.kind])
    if model.scenario.divergence == "mixture":
        raise InputError(
            'divergence: the JAX env cannot sample the "mixture" divergence. Use reward="expected", or gym.make_vec.'
        )
    return RealisedDivergence(model.transmit_probability[model.kind])


def _detection_table(model: Model, most_total_units: int) -> np.ndarray:
    (choices, n_levels, _), n_sensors = model.scenario.sensor_shape, model.scenario.n_sensors
    sizes = n_sensors, choices - 1, most_total_units
    if (n_levels * choices) ** n_sensors > _MOST_JOINT_ENTRIES or (
        n_levels**n_sensors * spaces.count_joint_actions(*sizes) > _MOST_REWARDS_TO_FIND
    ):
        raise TooLargeError(
            'objective: the JAX env needs the expected reward of "detection" as a table, which would be too large. '
            'Use reward="sampled", which needs none, or fewer sensors, levels or units.'
        )
    plans = spaces.joint_actions(*sizes)
    plans = plans[(plans <= model.battery.most_units[model.kind, -1]).all(axis=1)]
    table = np.full((n_levels * choices,) * n_sensors, np.nan)
    for levels in map(np.array, np.ndindex((n_levels,) * n_sensors)):
        table[*(levels * choices + plans).T] = model.detection_reward.of_network(levels[None], plans)
    return table.ravel()
