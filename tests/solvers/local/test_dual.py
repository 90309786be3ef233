import pytest
from plain_long_run import ExplicitMDP, awkward_scenario

import solvers
from ehdd_gym import Scenario
from ehdd_gym.model import build_model
from solvers.local import demand, priced, solver
from solvers.local.dual import solve_dual


@pytest.mark.parametrize("seed", range(24))
def test_the_bounds_lie_between_the_best_gain_and_the_dual(seed):
    scenario = awkward_scenario(seed)
    best, bound = solvers.solve_optimal(scenario), solvers.upper_bound(scenario, paths=100)
    assert best.value - best.error_bound <= bound.value + bound.error_bound + 1e-12
    assert bound.value <= bound.dual_value + 1e-12


@pytest.mark.parametrize("seed", range(24))
def test_the_dual_is_the_best_gain_under_a_limit_on_the_mean_power(seed):
    scenario = awkward_scenario(seed, objective="divergence", constraint="price", multiplier=0.0)
    wanted = ExplicitMDP(scenario).by_linear_program(scenario.budget_units * scenario.unit_mw)
    assert solve_dual(build_model(scenario)).upper_bound == pytest.approx(wanted, abs=1e-8)


@pytest.mark.parametrize("fields", [{}, {"leakage": 0.001}, {"doppler": 0}])
def test_elimination_gives_a_slow_battery_what_sweeps_do(monkeypatch, fields):
    scenario = Scenario(n_sensors=1, battery_capacity=60, harvest_units=[0, 1], criterion="average", **fields)
    model, figures = build_model(scenario), []
    for sweeps in (10, 10**7):
        monkeypatch.setattr(solver, "_SWEEPS_BEFORE_HELP", sweeps)
        monkeypatch.setattr(demand, "_SLOTS_BEFORE_ELIMINATION", float(sweeps))
        policy = priced.solve_priced(model, 0.01)
        figures.append([policy.upper_bound, policy.error_bound, demand.mean_units(model, [policy._choice])])
    assert figures[0] == pytest.approx(figures[1], abs=1e-9)
