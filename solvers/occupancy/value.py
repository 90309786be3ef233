"""The exact value of a fixed policy: its rewards, weighed by how often it visits each state, with discount.

Those visits are the start's distribution plus η / (1 − η) times the z that solves z = (1 − η) μ + η Pᵀ z, where μ is
the distribution of the second slot. A step of the chain never increases a 1-norm, so a residual of δ leaves z within
δ / (1 − η) of the truth.
"""

from typing import NamedTuple

import numpy as np

from solvers.core.criterion import criterion_of, idle_value, reward_error_bound
from solvers.occupancy.chain import PolicyChain
from solvers.occupancy.solver import OccupancySolver

_TOLERANCE = 4e-7


class TableValue(NamedTuple):
    """As in `Evaluation`."""

    value: float
    error_bound: float
    divergence: float
    violation_rate: float
    mean_power_mw: float


def later_visits(chain: PolicyChain, before_long_run: bool = False) -> tuple[np.ndarray, float]:
    """The discounted sum of the distributions after the start, and a bound on the error that it leaves in the value.

    `before_long_run` changes neither. It takes a little longer, and leaves the chain a better start for its long run.
    """
    model, criterion = chain.model, criterion_of(chain.model.scenario)
    penalties = model.penalty(chain.table.actions.sum(axis=1))
    reward_range = max(model.slot_reward.gain_range + float(np.ptp(penalties)), 1.0)
    error_per_residual = criterion.later_value_of(criterion.value_of(reward_range))
    _, second_slot = chain.first_slot
    solver = OccupancySolver(chain.step, criterion.discount, criterion.per_slot(second_slot), second_slot)
    estimate = solver.estimate_stationary() if before_long_run else None
    solver.solve(_TOLERANCE / max(error_per_residual, _TOLERANCE), "Evaluating")
    occupancy = np.maximum(solver.x, 0.0, out=solver.x)
    chain.long_run_start = min(occupancy, estimate.x, key=chain.change_in_a_slot) if estimate else occupancy
    largest_reward = abs(model.slot_reward.idle) + reward_range + np.abs(penalties).max()
    rounding = 1e-13 * criterion.value_of(largest_reward) + 1e-15 * error_per_residual
    error_bound = float(solver.residual_norm * error_per_residual + rounding) + reward_error_bound(model)
    return criterion.later_value_of(occupancy), error_bound


def value_of(chain: PolicyChain, before_long_run: bool = False) -> TableValue:
    model, actions = chain.model, chain.table.actions
    later, error_bound = later_visits(chain, before_long_run)
    visits = chain.first_slot[0] + chain.visits(later)
    gain = float((visits * model.slot_reward.joint_gains(chain.numbering.channel_levels(), actions)).sum())
    divergence = gain + idle_value(model)
    total_units, by_action = actions.sum(axis=1), visits.sum(axis=1)
    shares = by_action / by_action.sum()
    return TableValue(
        value=divergence - float(by_action @ model.penalty(total_units)),
        error_bound=error_bound,
        divergence=divergence,
        violation_rate=float(shares[total_units > model.spendable_units].sum()),
        mean_power_mw=float(shares @ total_units) * model.scenario.unit_mw,
    )
