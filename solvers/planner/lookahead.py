"""Chooses a scenario's lookahead policy: the best of a few that cost nothing, or a fitted one if they fall short."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from threadpoolctl import threadpool_limits

from ehdd_gym.errors import TooLargeError
from ehdd_gym.model import SILENT, Model, build_model
from solvers.core.criterion import criterion_of
from solvers.local.dual import cached_dual
from solvers.local.knapsack_policy import KnapsackPolicy, knapsack_on
from solvers.local.lagrangian import budget_lagrangian, scenario_lagrangian
from solvers.local.priced import solve_priced
from solvers.local.tables import continuation, local_shape, within_budget
from solvers.planner.effort import DEFAULT_EFFORT, Effort
from solvers.planner.fitting import can_fit, fit
from solvers.planner.policy import FittedPolicy, most_units_for
from solvers.planner.products import as_parts
from solvers.planner.trials import Planner, Trials

_MOST_SENSORS_COUNTED = 100
_TOO_LARGE = "This scenario is too large to fit a value for, so lookahead uses the priced values and may be weak."


def _knapsacks(model: Model) -> list[KnapsackPolicy]:
    """Return lookaheads on the priced values, with and without the plans beyond the budget, and on no values."""
    summed = model.with_summed_reward
    tables = [budget_lagrangian(summed).values, np.zeros(local_shape(model))]
    # Those plans matter little without a wake cost or one sun, and counting on them is then often the better guide.
    if not (model.scenario.shared_harvest or model.battery.drain[..., SILENT].any() or within_budget(model) is model):
        tables.insert(0, cached_dual(summed)._values)
    return [knapsack_on(model, values) for values in tables]


def _unfitted(model: Model, overspends: bool, start: KnapsackPolicy) -> FittedPolicy:
    """Return the policy from which a fit starts. It has the priced values, or none under "detection"."""
    shape, (total_units, largest_plan) = local_shape(model), most_units_for(model, overspends)
    values, plans_alone = np.zeros(shape), np.zeros(shape, np.int16)
    factors, weights = np.ones((model.n_kinds, shape[2], largest_plan + 1, 0)), np.zeros(0)
    if model.has_summed_reward:
        lagrangian = scenario_lagrangian(model) if overspends else budget_lagrangian(model)
        values = lagrangian.values
        if not model.enforces_budget:
            alone = solve_priced(model if overspends else within_budget(model), model.multiplier)
            plans_alone = alone._choice
            values = alone._values if model.splits_by_sensor and model.multiplier > lagrangian.prices.max() else values
    elif largest_plan:
        series = model.fusion_errors.short_series(largest_plan, min(len(model.kind), total_units))
        factors, weights = series.transforms, -series.coefficients
    return FittedPolicy(
        model.scenario,
        overspends,
        _plans_alone=plans_alone,
        _kept_worth=start._kept_worth,
        _own_values=continuation(model, criterion_of(model.scenario).relative(values)),
        _value_factors=np.zeros((*shape, 2, 0)),
        _value_weights=np.zeros((2, 0)),
        _report_factors=as_parts(factors),
        _report_weights=as_parts(weights),
    )


@lru_cache(maxsize=4)
def _best_planner(model: Model, overspends: bool, effort: Effort) -> Planner:
    # BLAS's threads gain nothing on matrices this small, and would spin on the cores that the search needs.
    with threadpool_limits(1, "blas"):
        return _choose_planner(model, overspends, effort)


def _choose_planner(model: Model, overspends: bool, effort: Effort) -> Planner:
    knapsacks, generator = _knapsacks(model), np.random.default_rng([0, 2])
    unfitted = _unfitted(model, overspends, knapsacks[0])
    if unfitted.parameters.largest_plan == 0:
        return knapsacks[0]
    operations = effort.operations * math.sqrt(min(len(model.kind), _MOST_SENSORS_COUNTED))
    trials = Trials(model, unfitted, generator, effort.most_episodes)
    if trials.least_operations(knapsacks) > operations:
        return (unfitted if overspends else knapsacks[0]).with_note(_TOO_LARGE)
    # For a summed reward within the budget, the unfitted policy only repeats a knapsack.
    is_repeat = model.has_summed_reward and model.enforces_budget
    others = [] if is_repeat or trials.least_operations([unfitted]) > operations else [unfitted]
    best = trials.best_of([*knapsacks, *others], operations / 50)
    if criterion_of(model.scenario).discount == 0 or trials.is_near_bound(best):
        return best
    if not can_fit(unfitted, operations, effort):
        return best.with_note(_TOO_LARGE)
    return trials.best_of([best, fit(unfitted, operations, effort, generator)], operations / 3)


def lookahead(model: Model, overspend: bool = False, effort: Effort = DEFAULT_EFFORT) -> Planner:
    scenario = model.scenario
    try:
        _ = model.slot_reward
    except TooLargeError:  # The policy for the divergence needs no P_e, and so has no limit on its size.
        return _knapsacks(model)[0].with_note(_TOO_LARGE)
    overspends = overspend and not model.enforces_budget
    if overspends or model.enforces_budget or scenario.constraint == "price":
        return _best_planner(model, overspends, effort)
    # A policy that keeps the budget never meets the penalty, so it is planned, and bounded, without one.
    planner = _best_planner(build_model(scenario.replace(multiplier=None)), False, effort)
    return replace(planner, scenario=scenario).with_note(planner.note)
