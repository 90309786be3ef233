import itertools

import numpy as np
import pytest
from quantecon.markov import DiscreteDP
from support import (
    REFERENCE,
    SMALL,
    WIDER,
    PlainMDP,
    random_scenario,
    random_wider_scenario,
)

import baselines
import solvers
from baselines.plots import measures
from baselines.policies.heuristics import Trimmed
from ehdd_gym import InputError, Scenario, TooLargeError
from ehdd_gym.model import build_model
from solvers.bounds import relaxation as bounds
from solvers.local.dual import solve_dual
from solvers.local.knapsack import best_within_budget

CASES = [name for name, case in WIDER.items() if "objective" not in case["fields"]]

POLICIES = (
    solvers.solve_lookahead,
    solvers.solve_suboptimal,
    baselines.myopic_policy,
    baselines.greedy_policy,
    baselines.random_policy,
    baselines.trimmed_suboptimal_policy,
)


@pytest.mark.parametrize("case", REFERENCE["values"], ids=lambda case: case["name"])
def test_reference_values(case):
    scenario = Scenario(**case["scenario"])
    # The figures are for the dual on whole units, which is the paper's problem unless the budget is off their grid.
    best, local = solvers.solve_optimal(scenario), solve_dual(build_model(scenario))
    if case["name"] != "budget off the grid":
        assert solvers.solve_suboptimal(scenario).upper_bound == pytest.approx(local.upper_bound, abs=1e-5)
    measures = {
        "optimal": lambda: best.value,
        "safe_multiplier": lambda: build_model(scenario).safe_multiplier,
        "dual_multiplier": lambda: local.multiplier,
        "dual_bound": lambda: local.upper_bound,
        "suboptimal": lambda: solvers.evaluate(local, scenario).value,
        "suboptimal_before_penalty": lambda: solvers.evaluate(local, scenario).divergence,
        "suboptimal_trimmed": lambda: solvers.evaluate(Trimmed(local), scenario).value,
        "greedy": lambda: solvers.evaluate(baselines.greedy_policy(scenario), scenario).value,
        "random": lambda: solvers.evaluate(baselines.random_policy(scenario), scenario).value,
    }
    assert best.error_bound <= 1e-6
    for name in set(case) - {"name", "scenario"}:
        assert measures[name]() == pytest.approx(case[name], abs=1e-5), name


@pytest.mark.parametrize("seed", range(24))
def test_agrees_with_quantecon_within_the_stated_bound(seed):
    scenario = random_scenario(seed)
    mdp = PlainMDP(scenario)
    truth = mdp.optimum()
    for tolerance in (1e-6, 0.3):
        best = solvers.solve_optimal(scenario, tolerance=tolerance)
        assert best.error_bound <= tolerance
        assert np.abs(best.state_value(mdp.states) - truth).max() <= best.error_bound + 1e-10
        assert abs(best.value - mdp.start @ truth) <= best.error_bound + 1e-10
        assert solvers.evaluate(best, scenario).value >= mdp.start @ truth - best.error_bound - 1e-7


@pytest.mark.parametrize("seed", range(24, 56))
def test_bounds_lie_above_the_optimum_and_policies_below(seed):
    scenario = random_scenario(seed)
    best, bound = solvers.solve_optimal(scenario), solvers.upper_bound(scenario, paths=300)
    assert best.value - 2e-6 <= bound.value + bound.error_bound
    assert bound.value <= bound.dual_value
    kept = solvers.solve_optimal(scenario.replace(constraint="hard"))
    assert solvers.solve_suboptimal(scenario).upper_bound >= kept.value - 2e-6
    for make in POLICIES:
        assert solvers.evaluate(make(scenario), scenario).value <= best.value + 2e-6


def test_the_new_bound_halves_the_dual_gap():
    bound = solvers.upper_bound("EHDD-v0")
    assert 58.3634815 <= bound.value + bound.error_bound <= (58.3634815 + 59.308554) / 2


def test_the_bound_is_the_same_with_a_table_of_sending_costs(monkeypatch):
    scenario = Scenario(n_sensors=2, power_budget_mw=2, wake_cost_units=1)
    without = solvers.upper_bound(scenario, paths=32)
    relaxation, costs = bounds._relaxation, np.arange(6)[None].copy()
    monkeypatch.setattr(bounds, "_relaxation", lambda *given: relaxation(*given)._replace(sending_costs=costs))
    assert solvers.upper_bound(scenario, paths=32).value == without.value < without.dual_value


def test_symmetry_changes_nothing():
    twins = Scenario(
        n_sensors=4, battery_capacity=2, channel_levels=2, harvest_units=(0, 1), power_budget_mw=3, snr_db=(3, 6, 3, 3)
    )
    symmetric, plain = (
        solvers.solve_optimal(twins),
        solvers.solve_optimal(twins.replace(mean_gain=2 + 1e-12 * np.arange(4))),
    )
    states = PlainMDP(twins).states
    assert symmetric._values.size < plain._values.size / 3
    np.testing.assert_allclose(symmetric.state_value(states), plain.state_value(states), rtol=0, atol=1e-6)
    assert solvers.evaluate(symmetric, twins).value == pytest.approx(plain.value, abs=2e-6)


@pytest.mark.parametrize(
    "fields",
    [
        {"n_sensors": 1, "snr_db": 3, "mean_gain": 2},
        {"channel_levels": 1, "harvest_units": [1]},
        {"power_budget_mw": 0},
        {"power_budget_mw": 1e12},
        {"discount": 0},
        {"discount": 0.999},
        {"harvest_persistence": 1, "doppler": 0},
        {"harvest_persistence": 0},
        {"harvest_units": [0]},
        {"energy_unit_mj": 1e-6, "power_budget_mw": 3e-6},
        {"multiplier": 0},
        {"snr_db": 60},
        {"divergence": "mixture"},
    ],
    ids=str,
)
def test_edge_cases(fields):
    scenario = SMALL.replace(**fields)
    mdp, table = PlainMDP(scenario), baselines.compare(scenario)
    assert table["optimal"].value == pytest.approx(mdp.start @ mdp.optimum(), abs=2e-6)
    assert all(row.exact and row.value <= table["optimal"].value + 2e-6 for row in table)
    assert (table["optimal"].score is None) == (scenario.budget_units == 0)
    assert "nan" not in str(table)
    bound = solvers.upper_bound(scenario, paths=100)
    assert bound.value + bound.error_bound >= table["optimal"].value - 2e-6


@pytest.mark.parametrize("seed", range(12))
def test_the_dual_multiplier_is_the_least_that_keeps_the_mean_budget(seed):
    scenario = random_scenario(seed, constraint="penalty", power_budget_mw=[0, 0.6, 1][seed % 3])
    local, allowed = solve_dual(build_model(scenario)), scenario.budget_units * scenario.unit_mw
    assert solvers.evaluate(local, scenario).mean_power_mw <= allowed + 1e-8
    if local.multiplier:
        cheaper = solvers.solve_optimal(scenario.replace(constraint="price", multiplier=local.multiplier * (1 - 1e-6)))
        assert solvers.evaluate(cheaper, scenario).mean_power_mw > allowed


@pytest.mark.parametrize("seed", range(40))
def test_knapsack_against_enumeration(seed):
    rng = np.random.default_rng(seed)
    worth, most, budget = rng.integers(5, size=(4, 4)).astype(float), rng.integers(4, size=4), seed % 7
    chosen = np.empty(4, np.int64)
    best_within_budget(worth, most, 0.0, np.zeros((5, budget + 1)), chosen)
    allowed = [a for a in itertools.product(*(range(m + 1) for m in most)) if sum(a) <= budget]
    assert tuple(chosen) in allowed
    assert (worth[range(4), chosen].sum(), -chosen.sum()) == max((worth[range(4), a].sum(), -sum(a)) for a in allowed)


@pytest.mark.parametrize("job", [solvers.solve_optimal, solvers.export_mdp])
@pytest.mark.parametrize("n_sensors", [8, 10_000])
def test_a_job_too_large_is_refused_with_its_size(job, n_sensors):
    with pytest.raises(TooLargeError, match=r"states\) needs about .* GB.*(lookahead|fewer)"):
        job({"n_sensors": n_sensors})


def test_a_thousand_uneven_sensors():
    scenario = SMALL.replace(n_sensors=1000, snr_db=np.linspace(0, 8, 1000), mean_gain=2, power_budget_mw=800)
    bound = solvers.upper_bound(scenario, paths=32)
    values = [solvers.evaluate(make(scenario), scenario, episodes=32) for make in POLICIES]
    assert not any(result.exact for result in values)
    assert all(result.value - 2 * result.error_bound < bound.value + bound.error_bound for result in values)
    assert values[0].value > 0.999 * bound.value and values[0].violation_rate == 0
    priced = scenario.replace(constraint="price", multiplier=0.2)
    best = solvers.solve_optimal(priced)
    assert solvers.evaluate(best, priced).value == pytest.approx(best.value, abs=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_export(seed):
    scenario = random_scenario(seed)
    exported, plain = solvers.export_mdp(scenario), PlainMDP(scenario)
    pairs = list(zip(exported.s_indices, exported.a_indices, strict=True))
    assert len(set(pairs)) == len(pairs)
    for row in range(0, len(pairs), 7):
        reward, _, _, distribution = plain.step(tuple(exported.states[pairs[row][0]]), exported.actions[pairs[row][1]])
        assert exported.R[row] == pytest.approx(reward)
        np.testing.assert_allclose(exported.Q[row].toarray()[0], distribution, atol=1e-14)
    value = exported.start @ DiscreteDP(*exported).solve("pi").v
    assert value == pytest.approx(solvers.solve_optimal(scenario).value, abs=1e-6)


def test_algorithm_1_nears_the_optimum_and_says_it_has_not_converged():
    with pytest.warns(solvers.NotConvergedWarning, match="400 steps"):
        found = solvers.solve_optimal({"n_sensors": 2}, method="subgradient")
    assert not found.converged and len(found.history) == 400
    assert -1e-4 < found.dual_value - 40.9876487 < min(1e-3, found.error_bound)
    assert found.over_budget_share < 0.01 < found.history[0]["over_budget_share"]


def test_algorithm_2_nears_the_dual_multiplier():
    found = solvers.solve_suboptimal("EHDD-v0", method="subgradient")
    assert found.converged and found.history[-1]["multiplier"] == found.multiplier
    assert found.multiplier == pytest.approx(0.1764784, abs=2e-3)
    assert found.dual_value == pytest.approx(59.308554, abs=1e-3)
    with pytest.warns(solvers.NotConvergedWarning):
        short = solvers.solve_suboptimal(SMALL.replace(power_budget_mw=1), method="subgradient", max_steps=2)
    assert not short.converged
    assert short.over_budget_share == pytest.approx((short.predict(PlainMDP(SMALL).states)[0].sum(axis=1) > 1).mean())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("solve", [solvers.solve_optimal, solvers.solve_suboptimal])
@pytest.mark.parametrize("discount", [0, 0.8])
def test_a_multiplier_that_stays_zero_converges_at_once(solve, discount):
    scenario = SMALL.replace(power_budget_mw=99, discount=discount)
    found = solve(scenario, method="subgradient")
    assert found.converged and len(found.history) == 1
    assert found.dual_value == pytest.approx(solvers.solve_optimal(scenario).value, abs=1e-4)


@pytest.mark.parametrize(
    "options", [{"method": "fast"}, {"tolerance": 0}, {"max_steps": 3}, {"method": "subgradient", "steps": 3}]
)
def test_bad_options(options):
    with pytest.raises(InputError, match=list(options)[-1]):
        solvers.solve_optimal(SMALL, **options)


def test_a_bound_on_two_paths_keeps_its_confidence():
    scenario = Scenario(n_sensors=2, discount=0)
    best, bounds = solvers.solve_optimal(scenario), [solvers.upper_bound(scenario, paths=2, seed=s) for s in range(300)]
    assert min(bound.value + bound.error_bound for bound in bounds) >= best.value


@pytest.mark.parametrize("name", CASES)
def test_reference_values_with_losses_one_sun_and_tables(name):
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
        values = [measures.POLICIES[name](scenario) for scenario in (short, long)]
        values = [solvers.evaluate(policy, policy.scenario).value for policy in values]
        assert values[0] == pytest.approx(values[1], abs=1e-6)


def test_a_table_for_one_sun_refuses_states_that_it_does_not_hold():
    best = solvers.solve_optimal(SMALL.replace(shared_harvest=True))
    with pytest.raises(InputError, match="harvest levels differ"):
        best.predict([1, 0, 0, 1, 0, 1])
    with pytest.raises(InputError, match="shared_harvest"):
        solvers.evaluate(best, SMALL)
