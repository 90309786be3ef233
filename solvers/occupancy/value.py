"""The exact value of a fixed policy: its rewards, weighed by how often it visits each state.

With a discount, those visits are the start's distribution plus η / (1 − η) times the z that solves
z = (1 − η) μ + η Pᵀ z, where μ is the distribution of the second slot. A step of the chain never increases a 1-norm,
so a residual of δ leaves z within δ / (1 − η) of the truth.

Under the long-run criterion they are the distribution that `limit` finds.
"""

from typing import NamedTuple

import numpy as np

from solvers.core.criterion import criterion_of, idle_value, reward_error_bound
from solvers.core.tolerance import unit_for
from solvers.occupancy.chain import PolicyChain
from solvers.occupancy.limit import CesaroLimit
from solvers.occupancy.solver import OccupancySolver

_TOLERANCE = 4e-7


class TableValue(NamedTuple):
    """As in `Evaluation`."""

    value: float
    error_bound: float
    divergence: float
    violation_rate: float
    mean_power_mw: float


def reward_sizes(chain: PolicyChain) -> tuple[float, float, float]:
    """Return bounds on the range of a slot's reward under this policy and on its size, and the unit of its errors."""
    model = chain.model
    penalties = model.penalty(chain.table.actions.sum(axis=1))
    own_range = model.slot_reward.gain_range + float(np.ptp(penalties))
    unit = unit_for(own_range) if model.has_summed_reward else max(unit_for(own_range), 1.0)
    reward_range = max(own_range, unit)
    return reward_range, abs(model.slot_reward.idle) + reward_range + np.abs(penalties).max(), unit


def later_visits(
    chain: PolicyChain, before_long_run: bool = False, tolerance: float = _TOLERANCE
) -> tuple[np.ndarray, float]:
    """The discounted sum of the distributions after the start, and a bound on the error that it leaves in the value.

    `before_long_run` changes neither. It takes a little longer, and leaves the chain a better start for its long run.
    """
    model, criterion = chain.model, criterion_of(chain.model.scenario)
    reward_range, largest_reward, unit = reward_sizes(chain)
    error_per_residual = criterion.later_value_of(criterion.value_of(reward_range))
    _, second_slot = chain.first_slot
    b, day = criterion.per_slot(second_slot), chain.day
    solver = OccupancySolver(chain.step, criterion.discount, b, second_slot, day_pass=day.forwards if day else None)
    estimate = solver.estimate_stationary() if before_long_run and not day else None
    solver.solve(tolerance / max(error_per_residual / unit, tolerance), "Evaluating")
    occupancy = np.maximum(solver.x, 0.0, out=solver.x)
    chain.long_run_start = min(occupancy, estimate.x, key=chain.change_in_a_slot) if estimate else occupancy
    rounding = 1e-13 * criterion.value_of(largest_reward) + 1e-15 * error_per_residual
    error_bound = float(solver.residual_norm * error_per_residual + rounding) + reward_error_bound(model)
    return criterion.later_value_of(occupancy), error_bound


def _visits(chain: PolicyChain, before_long_run: bool, tolerance: float) -> tuple[np.ndarray, float]:
    """Return the weight of each action at each vector of channel levels in the value, and the value's error bound."""
    if not criterion_of(chain.model.scenario).is_long_run:
        later, error_bound = later_visits(chain, before_long_run, tolerance)
        return chain.first_slot[0] + chain.visits(later), error_bound
    limit, (reward_range, largest_reward, unit) = CesaroLimit(chain), reward_sizes(chain)
    limit.tighten(tolerance * unit / reward_range)
    chain.known_limit = limit if before_long_run else None
    visits = chain.visits(limit.distribution)
    error_bound = float(limit.distance * reward_range + 1e-13 * largest_reward) + reward_error_bound(chain.model)
    return visits / visits.sum(), error_bound


def value_of(chain: PolicyChain, before_long_run: bool = False, tolerance: float = _TOLERANCE) -> TableValue:
    """Raises `UnprovenError` under the long-run criterion, if the chain settles too slowly."""
    model, actions = chain.model, chain.table.actions
    visits, error_bound = _visits(chain, before_long_run, tolerance)
    gain, gain_error = model.slot_reward.mean_gain(*chain.slots_in(visits))
    divergence = float(visits.sum()) * gain + idle_value(model)
    error_bound += criterion_of(model.scenario).value_of(gain_error)
    total_units, by_action = actions.sum(axis=1), visits.sum(axis=1)
    shares = by_action / by_action.sum()
    return TableValue(
        value=divergence - float(by_action @ model.penalty(total_units)),
        error_bound=error_bound,
        divergence=divergence,
        violation_rate=float(shares[total_units > model.slot_limit_units].sum()),
        mean_power_mw=float(shares @ total_units) * model.scenario.unit_mw,
    )
