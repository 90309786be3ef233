"""The Lagrangian relaxation of the budget, whose priced values serve lookahead, the bound and the control variate.

They are the dual's, each sensor alone at one price, with two changes that tighten them.

- A wake cost or a threshold favours rare, large plans, and a sensor that is alone would count on plans beyond the
  whole budget. So where the budget is kept, those are taken away.
- Under one sun the sensors all want to spend at the same times. So the price also follows the sun's level.

Either way the value stays an upper bound on the optimum, whatever the prices are.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

from ehdd_gym.model import Model
from ehdd_gym.progress import Progress
from solvers.core.criterion import criterion_of
from solvers.core.series import doublings, future_sum
from solvers.local.demand import planned_units
from solvers.local.dual import cached_dual, tightest_priced
from solvers.local.priced import PricedPolicy
from solvers.local.solver import LocalSolver
from solvers.local.tables import within_budget

# The search for the sun's prices makes fewer solves where each is large.
_FEWEST_SOLVES, _MOST_SOLVES, _TRANSITIONS_SOLVED = 15, 150, 5e6
# The slope only steers that search, so it need not be exact.
_SLOPE_TOLERANCE = 1e-6


class LagrangianRelaxation(NamedTuple):
    model: Model  # as the sensors were solved, which may allow them fewer plans
    values: np.ndarray  # a local table
    prices: np.ndarray  # [harvest level], per mW
    value: float
    error_bound: float

    def values_with_refunds(self) -> np.ndarray:
        """Return the values plus each sensor's share of the budget's future price, which moves with the sun."""
        scenario = self.model.scenario
        if not scenario.shared_harvest:
            return self.values
        refunds = self.prices[None] * scenario.budget_units * scenario.unit_mw / scenario.n_sensors
        if criterion_of(scenario).is_long_run:  # Its tables hold no future of the levels.
            return self.values + refunds
        sun = doublings(self.model.harvest_chains, scenario.discount)
        return self.values + refunds + future_sum(refunds, [sun], scenario.discount)


def _at_one_price(model: Model, priced: PricedPolicy) -> LagrangianRelaxation:
    prices = np.full(priced._values.shape[-1], priced.multiplier)
    return LagrangianRelaxation(model, priced._values, prices, priced.priced_value, priced.error_bound)


def _priced_by_sun(first: LagrangianRelaxation, ceiling: float) -> LagrangianRelaxation:
    """Descend on the dual value, which is convex in the prices. Its slope is the budget less the demand."""
    model, scenario, solver, best = first.model, first.model.scenario, LocalSolver(first.model), first
    sun_distribution, solves = model.harvest_start[0], 0
    criterion = criterion_of(scenario)
    supply = criterion.value_of(sun_distribution * scenario.budget_units)
    transitions = solver.values.size * len(model.harvest_moves.targets) / len(sun_distribution)
    most_solves = int(np.clip(_TRANSITIONS_SOLVED / transitions, _FEWEST_SOLVES, _MOST_SOLVES))
    # In these units every level weighs alike, and the search's first step is a modest one.
    price_unit = ceiling / 16 / np.sqrt(np.maximum(sun_distribution, 1e-6))
    value_unit = criterion.value_of(ceiling * scenario.unit_mw * max(scenario.budget_units, 1))

    def value_and_slope(scaled_prices: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, solves
        prices = np.clip(scaled_prices * price_unit, 0, ceiling)
        solver.solve(prices)
        value, solves = solver.dual_value(float(sun_distribution @ prices)), solves + 1
        if value < best.value:
            best = LagrangianRelaxation(model, solver.values.copy(), prices, value, solver.error_bound())
        progress.update(solves / most_solves, f"dual value {best.value:.4f}")
        demand = solver.counts @ planned_units(model, [solver.choice], tolerance=_SLOPE_TOLERANCE)
        return (value - first.value) / value_unit, (supply - demand) * scenario.unit_mw * price_unit / value_unit

    with Progress("Pricing the sun's levels") as progress:
        scipy.optimize.minimize(
            value_and_slope,
            first.prices / price_unit,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(0, ceiling / price_unit),
            options={"maxfun": most_solves, "maxcor": 30, "ftol": 1e-9, "gtol": 0},
        )
    return best


@lru_cache(maxsize=4)
def budget_lagrangian(model: Model) -> LagrangianRelaxation:
    """Return the relaxation for the policies that keep the budget in every slot."""
    scenario, model = model.scenario, within_budget(model)
    lagrangian = _at_one_price(model, cached_dual(model))
    may_bind = model.spendable_units < model.all_units and model.safe_multiplier > 0
    return _priced_by_sun(lagrangian, model.safe_multiplier) if scenario.shared_harvest and may_bind else lagrangian


@lru_cache(maxsize=4)
def scenario_lagrangian(model: Model) -> LagrangianRelaxation:
    """Return a relaxation that bounds the scenario's own optimum, which passes the budget where the penalty is weak."""
    if model.enforces_budget:
        return budget_lagrangian(model)
    lagrangian = _at_one_price(model, tightest_priced(model))
    follows_sun = model.scenario.shared_harvest and model.scenario.constraint == "penalty" and model.multiplier > 0
    return _priced_by_sun(lagrangian, model.multiplier) if follows_sun else lagrangian
