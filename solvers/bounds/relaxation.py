"""An upper bound on the optimum at any size, by information relaxation.

For the priced values Ṽ at λ, any policy's value is the dual value plus E Σ η^t (A_t + λ·excess_t − penalty_t),
where A ≤ 0 is the sensors' total priced advantage. A controller that sees a whole sample path of levels,
harvests and transmissions can only do better. On each path the budget is then priced by a multiplier ν_t for
each slot, which splits the path's problem by sensor. Any ν within the penalty's range gives a valid bound,
ν = λ gives the dual bound, and a short descent on ν tightens it. Under one sun, λ is that of the slot's harvest level.

Under the long-run criterion, time is cut into stretches as long as a path. The levels of each are distributed as those
of the first, but its batteries are the policy's doing. So the controller also chooses the batteries that it starts
with, and a path's bound is shared among its slots.
"""

import math
from dataclasses import dataclass

import numpy as np

from ehdd_gym.dynamics import stream_keys
from ehdd_gym.model import SENT, SILENT, Model
from ehdd_gym.progress import Progress
from ehdd_gym.resources import check_memory
from ehdd_gym.spaces import split_states
from solvers.bounds.kernels import ANY_BATTERY, DESCENT_STEPS, Paths, Relaxation, tighten
from solvers.core.criterion import criterion_of
from solvers.core.notes import Noted
from solvers.core.rollouts import started_networks
from solvers.core.statistics import FEWEST_SAMPLES, half_width
from solvers.core.threads import split
from solvers.local.dual import tightest_priced
from solvers.local.lagrangian import LagrangianRelaxation, scenario_lagrangian
from solvers.local.tables import later_values

CONFIDENCE = 0.999
_OPERATIONS, _MOST_DEFAULT_PATHS = 4e9, 4000
# Later slots keep the dual's multiplier, so stopping here loosens the bound without breaking it.
_TIME_CONSTANTS, _LONGEST_PATH, _SHORTEST_LONG_RUN_PATH = 6, 2000, 100


@dataclass(frozen=True)
class UpperBound(Noted):
    """An upper bound on the optimum's value.

    Attributes:
        value: The bound. The optimum is at most `value + error_bound`, with 99.9% confidence.
        error_bound: The error of the sampling or, under `objective="detection"`, that of the reward.
        dual_value: The bound from the Lagrangian dual alone, which needs no sampling.
        note: What the bound leaves out of the env, and why it is looser than usual, if it is.
    """

    value: float
    error_bound: float
    dual_value: float


def _sample_paths(model: Model, keys: np.ndarray, slots: int) -> Paths:
    """No action moves the levels or the tests, so the networks idle."""
    networks = started_networks(model.scenario, keys)
    idle = np.zeros((len(keys), len(model.kind)), dtype=np.int64)
    first_batteries = split_states(networks.states).batteries.copy()
    if criterion_of(model.scenario).is_long_run:
        first_batteries[:] = ANY_BATTERY
    states, fires = [networks.states.astype(np.int16)], []
    for _ in range(slots):
        fires.append(networks.step(idle).transmitted)
        states.append(networks.states.astype(np.int16))
    seen = split_states(np.stack(states, axis=1))
    return Paths(first_batteries, seen.channel_levels.copy(), seen.harvest_levels.copy(), np.stack(fires, axis=1))


def _relaxation(model: Model, lagrangian: LagrangianRelaxation) -> Relaxation:
    scenario, ceiling = model.scenario, model.safe_multiplier
    if scenario.constraint == "penalty":
        ceiling = min(ceiling, model.multiplier)
    costs = model.battery.drain[..., SENT] - model.battery.drain[..., SILENT]
    return Relaxation(
        kind=model.kind,
        gains=model.summed_reward.gains,
        values=lagrangian.values,
        after=later_values(model, lagrangian.values),
        transmit_probability=model.transmit_probability,
        refill=model.refill,
        battery=lagrangian.model.battery,
        sending_costs=None if (costs == np.arange(costs.shape[1])).all() else costs,
        discount=criterion_of(scenario).discount,
        budget_units=model.spendable_units,
        prices=lagrangian.prices * scenario.unit_mw,
        ceiling=ceiling * scenario.unit_mw,
    )


def path_operations(model: Model, slots: int) -> float:
    capacity = model.scenario.battery_capacity
    return DESCENT_STEPS * slots * len(model.kind) * (capacity + 1) * (capacity + 12) / 2


def dual_is_exact(model: Model) -> bool:
    return model.scenario.constraint in ("price", "mean") or model.spendable_units == model.all_units


def path_gaps(model: Model, keys: np.ndarray, slots: int) -> np.ndarray:
    """Each path's bound less the value of `scenario_lagrangian`, from these first slots. None is above 0."""
    problem, gaps = _relaxation(model, scenario_lagrangian(model)), np.empty(len(keys))
    split(
        tighten, len(keys), len(keys) * path_operations(model, slots), problem, _sample_paths(model, keys, slots), gaps
    )
    return gaps / slots if criterion_of(model.scenario).is_long_run else gaps


def relaxed_bound(model: Model, paths: int | None, seed: int) -> UpperBound:
    criterion = criterion_of(model.scenario)
    slots = criterion.rollout_slots(_TIME_CONSTANTS, _LONGEST_PATH) if criterion.discount else 1
    if criterion.is_long_run:  # Any length gives a bound, so a large network takes shorter paths.
        slots = int(np.clip(_OPERATIONS / path_operations(model, FEWEST_SAMPLES), _SHORTEST_LONG_RUN_PATH, slots))
    affordable_paths = _OPERATIONS / path_operations(model, slots)
    paths = max(paths or int(min(affordable_paths, _MOST_DEFAULT_PATHS)), FEWEST_SAMPLES)
    check_memory(16 * paths, f"paths: {paths:,}", "Use fewer.")
    priced = tightest_priced(model)
    if dual_is_exact(model):
        return UpperBound(priced.priced_value, priced.error_bound, priced.priced_value)

    lagrangian = scenario_lagrangian(model)
    keys, gaps = stream_keys(np.random.default_rng([seed, 1]), paths), np.empty(paths)
    batch = max(4, int(affordable_paths / 4))
    with Progress("Bounding the optimum") as progress:
        for first in range(0, paths, batch):
            gaps[first : first + batch] = path_gaps(model, keys[first : first + batch], slots)
            progress.update((first + batch) / paths)
    # A share of the paths may gain nothing on the dual and yet not be among those drawn.
    unseen_share = -math.log(1 - CONFIDENCE) / paths
    error = max(half_width(gaps, CONFIDENCE), unseen_share * abs(float(gaps.mean()))) + lagrangian.error_bound
    return UpperBound(lagrangian.value + float(gaps.mean()), error, priced.priced_value)
