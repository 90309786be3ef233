"""The exact value of a policy that is given as a table: its rewards, weighed by its occupancy."""

from typing import NamedTuple

import numpy as np

from solvers.joint.layout import Layout
from solvers.joint.occupancy import PolicyTable, add_visits, discounted_occupancy
from solvers.local.tables import idle_value

_TOLERANCE = 1e-8


class TableValue(NamedTuple):
    """As in `Evaluation`."""

    value: float
    error_bound: float
    divergence: float
    violation_rate: float
    mean_power_mw: float


def occupancy_of(layout: Layout, table: PolicyTable) -> tuple[np.ndarray, float]:
    """The discounted occupancy, and a bound on the error that it leaves in the value."""
    model = layout.model
    penalties = model.penalty(table.actions.sum(axis=1))
    reward_range = max(model.slot_reward.gain_range + float(np.ptp(penalties)), 1.0)
    occupancy, error = discounted_occupancy(layout, table, _TOLERANCE / reward_range)
    largest_reward = abs(model.slot_reward.idle) + reward_range + np.abs(penalties).max()
    rounding = 1e-13 * largest_reward / (1 - model.scenario.discount)
    return occupancy, float(error * reward_range + rounding) + model.value_error_bound


def value_of(layout: Layout, table: PolicyTable) -> TableValue:
    model = layout.model
    occupancy, error_bound = occupancy_of(layout, table)
    level_vectors, vector_of_column = layout.distinct_channel_levels()
    visits = np.zeros((len(table.actions), len(level_vectors)))
    add_visits(table, occupancy, vector_of_column, visits)
    gain = float(np.vdot(visits, model.slot_reward.joint_gains(level_vectors, table.actions)))
    divergence = gain + idle_value(model)
    total_units, by_action = table.actions.sum(axis=1), visits.sum(axis=1)
    shares = by_action / by_action.sum()
    return TableValue(
        value=divergence - float(by_action @ model.penalty(total_units)),
        error_bound=error_bound,
        divergence=divergence,
        violation_rate=float(shares[total_units > model.spendable_units].sum()),
        mean_power_mw=float(shares @ total_units) * model.scenario.unit_mw,
    )
