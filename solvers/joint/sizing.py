"""What a joint solve would take, found before any memory is."""

import math

import numpy as np

from ehdd_gym.errors import TooLargeError
from ehdd_gym.model import Model
from ehdd_gym.resources import check_memory, core_count, spell_count
from ehdd_gym.spaces import count_sorted, sizes_of, sum_over_joint_actions
from solvers.joint.kernels import LANES

MAX_SWEEP_OPERATIONS = 2e12


def _alternative(model: Model) -> str:
    by_price = ', or set constraint="price" and a multiplier, which is exact at any size' * model.has_summed_reward
    return f"Use solvers.solve_lookahead with solvers.upper_bound, as `ehdd compare` does{by_price}."


def most_useful_units(model: Model) -> int:
    """The largest total worth trying: the budget, unless the penalty is too weak to enforce it."""
    return model.spendable_units if model.enforces_budget else model.all_units


def _outcomes_by_units(model: Model) -> np.ndarray:
    """A sensor that plans nothing has one outcome, and any other has two."""
    return np.where(np.arange(model.scenario.battery_capacity + 1) == 0, 1.0, 2.0)


def count_branches(model: Model, most_units: int) -> float:
    """At most how many outcomes there are, over all battery vectors and the actions that they can pay for."""
    batteries_that_afford = np.arange(model.scenario.battery_capacity + 1, 0, -1)
    return sum_over_joint_actions(_outcomes_by_units(model) * batteries_that_afford, len(model.kind), most_units)


def sweep_cost(model: Model, groups: np.ndarray, most_units: int, bytes_per_state: int = 12) -> float:
    """The operations in one sweep. Raises `TooLargeError` where the solve would not fit or not end."""
    scenario, n_sensors = model.scenario, len(groups)
    sizes = sizes_of(scenario)
    n_batteries, n_conditions = sizes.batteries, sizes.conditions
    job = f"The joint solve ({spell_count(scenario.n_states)} states)"
    rows, columns = n_batteries**n_sensors, sizes.suns * n_conditions**n_sensors
    sorted_columns, after_size = sizes.count_columns(groups), count_sorted(n_batteries, groups) * columns
    value_bytes = bytes_per_state * rows * sorted_columns + 8 * after_size
    layout_bytes = 8 * (n_sensors + 4) * n_conditions**2 + 40 * (n_sensors + 1) * (rows + columns)
    lane_bytes = 8 * LANES * core_count()
    state_bytes = value_bytes + layout_bytes + lane_bytes * rows
    # This comes first, since only a problem that passes it has few enough actions to count.
    check_memory(state_bytes, job, _alternative(model))

    n_actions = sum_over_joint_actions(np.ones(n_batteries), n_sensors, most_units)
    n_outcomes = sum_over_joint_actions(_outcomes_by_units(model), n_sensors, most_units)
    action_bytes = 80 * n_outcomes + (lane_bytes + 16 * count_sorted(sizes.channel_levels, groups)) * n_actions
    check_memory(state_bytes + int(action_bytes), job, _alternative(model))

    tile_operations = LANES * count_branches(model, most_units) + 4 * rows * n_actions * n_sensors
    if model.battery.retention is not None:
        tile_operations += LANES * rows * n_sensors * n_batteries / 2
    sun_moves = np.count_nonzero(model.harvest_chains) / sizes.suns if scenario.shared_harvest else 0
    level_operations = after_size * (n_sensors * n_conditions + sun_moves)
    operations = tile_operations * math.ceil(sorted_columns / LANES) + level_operations
    if operations > MAX_SWEEP_OPERATIONS:
        raise TooLargeError(
            f"{job} needs {operations:.1e} operations a sweep, over the limit of {MAX_SWEEP_OPERATIONS:.0e}. "
            + _alternative(model)
        )
    if not (model.has_summed_reward or model.fusion_errors.is_precise):
        raise TooLargeError(f'{job} is past the size at which the "detection" reward holds 1e-6. {_alternative(model)}')
    return operations


def optimum_sweep_cost(model: Model) -> float:
    """`sweep_cost` for the solve that `solve_optimal` runs."""
    return sweep_cost(model, model.kind, most_useful_units(model))
