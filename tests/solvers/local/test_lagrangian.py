import numpy as np
import pytest

import baselines
import solvers
from ehdd_gym import Scenario
from ehdd_gym.model import build_model
from solvers.core.criterion import idle_value
from solvers.local.demand import planned_units
from solvers.local.lagrangian import budget_lagrangian
from solvers.local.solver import LocalSolver
from solvers.local.tables import start_values

DAY = Scenario(
    shared_harvest=True,
    harvest_units=[0] * 6 + [6] * 4,
    harvest_matrix=np.roll(np.eye(10), 1, axis=1),
    battery_capacity=10,
    wake_cost_units=1,
    leakage=0.02,
    discount=0.97,
    power_budget_mw=4,
    snr_db=8,
)


def test_the_demand_is_the_slope_of_the_dual_value():
    model = build_model(DAY.replace(n_sensors=2, mean_gain=[1, 3]))
    solver, prices = LocalSolver(model), np.random.default_rng(0).uniform(0.1, 0.4, 10)
    solver.solve(prices)
    demand, value = solver.counts @ planned_units(model, [solver.choice]), solver.dual_value(0.0)
    for level, nudge in enumerate(1e-7 * np.eye(10)):
        solver.solve(prices + nudge)
        assert (value - solver.dual_value(0.0)) / 1e-7 == pytest.approx(demand[level], abs=1e-4)


def test_the_control_variate_under_one_sun_starts_from_the_dual_value():
    model = build_model(DAY)
    guide = budget_lagrangian(model)
    assert start_values(model, guide.values_with_refunds())[model.kind].sum() + idle_value(model) == pytest.approx(
        guide.value
    )


def test_prices_that_follow_the_sun_tighten_the_bound_and_guide_lookahead():
    table, guide = baselines.compare(DAY, fusion=False), budget_lagrangian(build_model(DAY))
    optimum, dual_value = table["optimal"].value, solvers.solve_suboptimal(DAY).upper_bound
    assert optimum < guide.value < optimum + 0.6 * (dual_value - optimum)
    assert table["lookahead"].score > 0.985
