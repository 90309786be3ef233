"""Wake costs, leakage, one sun and the user's own tables, in every solver."""

import gymnasium as gym
import numpy as np
import pytest
from quantecon.markov import DiscreteDP
from support import SMALL, WIDER, PlainMDP, figures_of, random_wider_scenario, spend_by_level

import baselines
import solvers
from baselines.plots.measures import POLICIES
from ehdd_gym import InputError, Scenario
from ehdd_gym.model import build_model
from solvers.core.criterion import idle_value
from solvers.evaluation.regret import regret_by_state
from solvers.local.demand import planned_units
from solvers.local.lagrangian import budget_lagrangian
from solvers.local.solver import LocalSolver
from solvers.local.tables import start_values

CASES = [name for name, case in WIDER.items() if "objective" not in case["fields"]]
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


@pytest.mark.parametrize("name", CASES)
def test_reference_values(name):
    table = baselines.compare(WIDER[name]["fields"], fusion=False)
    assert table["optimal"].value == pytest.approx(WIDER[name]["optimal"], abs=1e-5)
    assert table["random"].value == pytest.approx(WIDER[name]["random"], abs=1e-5)
    assert table["lookahead"].score >= 0.98


@pytest.mark.parametrize("seed", range(32))
def test_the_optimum_agrees_with_quantecon_and_lies_below_the_bound(seed):
    scenario = random_wider_scenario(seed)
    mdp, best = PlainMDP(scenario), solvers.solve_optimal(scenario)
    truth = mdp.optimum()
    assert scenario.n_states == len(mdp.states)
    assert np.abs(best.state_value(mdp.states) - truth).max() <= best.error_bound + 1e-10 <= 1.01e-6
    assert best.value == pytest.approx(mdp.start @ truth, abs=2e-6)
    assert solvers.evaluate(best, scenario).value == pytest.approx(best.value, abs=2e-6)
    bound = solvers.upper_bound(scenario, paths=200)
    assert best.value - 2e-6 <= bound.value + bound.error_bound and bound.value <= bound.dual_value + 1e-9

    exported = solvers.export_mdp(scenario)
    order = [mdp.states.index(tuple(state)) for state in exported.states]
    np.testing.assert_allclose(exported.start, mdp.start[order], atol=1e-14)
    values = DiscreteDP(*exported).solve("modified_policy_iteration", epsilon=1e-8).v
    np.testing.assert_allclose(values, truth[order], rtol=0, atol=1e-6)


@pytest.mark.parametrize("seed", range(32, 48))
def test_overspending_never_pays_at_the_default_multiplier(seed):
    scenario = random_wider_scenario(seed, constraint="penalty", multiplier=None)
    # The plain solver tries every action, and under "hard" none passes the budget.
    within_budget = solvers.solve_optimal(scenario.replace(constraint="hard"))
    mdp = PlainMDP(scenario)
    np.testing.assert_allclose(mdp.optimum(), within_budget.state_value(mdp.states), rtol=0, atol=2e-6)
    assert solvers.solve_suboptimal(scenario).upper_bound >= within_budget.value - 2e-6
    assert all(row.value <= within_budget.value + 2e-6 for row in baselines.compare(scenario, fusion=False))


@pytest.mark.parametrize("seed", range(48, 64))
def test_exact_scores_agree_with_a_plain_matrix_and_with_rollouts(seed):
    scenario = random_wider_scenario(seed, discount=0.8)
    truth = PlainMDP(scenario).evaluate(lambda state: [(1, spend_by_level(np.array([state]))[0])])
    np.testing.assert_allclose(figures_of(solvers.evaluate(spend_by_level, scenario)), truth, atol=1e-6)
    best = solvers.solve_optimal(scenario)
    regret = regret_by_state(spend_by_level, scenario, best)
    assert regret[0].sum() == pytest.approx(best.value - truth[0], abs=2e-5)
    simulated = solvers.evaluate(spend_by_level, scenario, method="simulate", episodes=2000)
    assert abs(simulated.value - truth[0]) <= 2 * simulated.error_bound + 1e-4

    envs = gym.make_vec("EHDD-v0", 10_000, scenario=scenario)
    observations, returns = envs.reset(seed=seed)[0], 0.0
    for slot in range(50):
        observations, rewards, *_ = envs.step(spend_by_level(observations))
        returns += scenario.discount**slot * rewards
    assert abs(returns.mean() - truth[0]) < 4 * returns.std() / len(returns) ** 0.5 + 1e-3


@pytest.mark.parametrize(
    "fields",
    [
        {"wake_cost_units": [0, 1]},
        {"leakage": [0, 0.3]},
        {"channel_matrix": [[[0.9, 0.1], [0.5, 0.5]], [[0.2, 0.8], [0.1, 0.9]]]},
        {"reward_table": [[[0, 1, 2, 3]] * 2, [[0, 0, 0, 5]] * 2]},
        {"shared_harvest": True, "harvest_units": [[0, 3], [0, 1]]},
    ],
    ids=lambda fields: next(iter(fields)),
)
def test_symmetry_notices_sensors_that_differ_in_one_field(fields):
    mdp = PlainMDP(SMALL.replace(snr_db=5, mean_gain=2, **fields))
    assert mdp.model.kind.tolist() == [0, 1]
    np.testing.assert_allclose(solvers.solve_optimal(mdp.scenario).state_value(mdp.states), mdp.optimum(), atol=1e-6)


@pytest.mark.parametrize("cost", [3, 4, 10**9])
def test_a_wake_cost_that_no_battery_can_pay_idles(cost):
    scenario = SMALL.replace(wake_cost_units=cost)
    table = baselines.compare(scenario)
    idle = solvers.evaluate(lambda observations: 0 * observations[:, ::3], SMALL).value
    assert [row.value for row in table] == pytest.approx([idle] * len(table.rows))
    assert table["greedy"].mean_power_mw == 0 and table["optimal"].score is None
    assert solvers.upper_bound(scenario, paths=32).value == pytest.approx(idle)


def test_a_sun_of_512_levels():
    # A cycle of two levels, unrolled, is the same problem.
    short = SMALL.replace(shared_harvest=True, harvest_matrix=[[0, 1], [1, 0]])
    long = short.replace(harvest_units=[0, 2] * 256, harvest_matrix=np.roll(np.eye(512), 1, axis=1))
    assert long.n_states == 8**2 * 512
    for name in ("optimal", "suboptimal", "random"):
        values = [POLICIES[name](scenario) for scenario in (short, long)]
        values = [solvers.evaluate(policy, policy.scenario).value for policy in values]
        assert values[0] == pytest.approx(values[1], abs=1e-6)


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


@pytest.mark.parametrize(("name", "budget_mw"), [("wake_and_leak", 100), ("one_sun", 100)])
def test_compare_certifies_a_gap_at_100_sensors(name, budget_mw):
    fields = {**WIDER[name]["fields"], "n_sensors": 100, "power_budget_mw": budget_mw}
    for field in ("wake_cost_units", "leakage") if name == "wake_and_leak" else ("harvest_units",):
        fields[field] = (fields[field] * 50)[:100]
    table = baselines.compare(fields, fusion=False)
    assert 0 < table["lookahead"].max_gap < 0.05 * (table["upper bound"].value - table["random"].value)


def test_the_papers_algorithms_under_one_sun():
    scenario = SMALL.replace(shared_harvest=True, wake_cost_units=1, leakage=0.1, power_budget_mw=1)
    with pytest.warns(solvers.NotConvergedWarning):
        iterate = solvers.solve_optimal(scenario, method="subgradient", max_steps=30)
    assert abs(iterate.value - solvers.solve_optimal(scenario).value) <= iterate.error_bound
    local = solvers.solve_suboptimal(scenario, method="subgradient", multiplier_tolerance=0.1)
    over_budget = local.predict(PlainMDP(scenario).states)[0].sum(axis=1) > 1
    assert local.over_budget_share == pytest.approx(over_budget.mean())


def test_a_table_for_one_sun_refuses_states_that_it_does_not_hold():
    best = solvers.solve_optimal(SMALL.replace(shared_harvest=True))
    with pytest.raises(InputError, match="harvest levels differ"):
        best.predict([1, 0, 0, 1, 0, 1])
    with pytest.raises(InputError, match="shared_harvest"):
        solvers.evaluate(best, SMALL)
