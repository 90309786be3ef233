"""The limit on the mean power in the solvers, beside a plain linear program and separate programs' figures."""

import json

import gymnasium as gym
import numpy as np
import pytest
from plain_long_run import A, B, C, ExplicitMDP, awkward_scenario

import baselines
import solvers
from ehdd_gym import InputError, Scenario, TooLargeError
from ehdd_gym.model import build_model
from ehdd_gym.registry import make_scenario
from ehdd_gym.wrappers import DiscreteActions

CRITERIA = ("discounted", "average")
PAIR = Scenario(n_sensors=2)


def limited(scenario, limit_mw, criterion="discounted"):
    return make_scenario(scenario, constraint="mean", power_budget_mw=limit_mw, criterion=criterion)


def plain_figures(mdp, policy):
    """The value and the mean power."""

    def mixture(state):
        actions, (chances,) = policy.distribution(np.array([state]))
        return [pair for pair in zip(chances, actions.reshape(len(chances), -1), strict=True) if pair[0]]

    if mdp.scenario.criterion == "discounted":
        return mdp.evaluate(mixture)[[0, 3]]
    gains, _, power_mw, _ = mdp.long_run(mixture)
    return mdp.start @ gains, power_mw


def random_limited(seed):
    scenario = awkward_scenario(seed, constraint="mean", criterion=CRITERIA[seed % 2])
    rng = np.random.default_rng([seed, 36])
    units = (0, rng.uniform(0, 1), rng.uniform(0, 0.3), rng.uniform(0, 3), 100)[seed // 2 % 5]
    return scenario.replace(power_budget_mw=units * scenario.unit_mw)


@pytest.mark.parametrize(
    ("scenario", "limit_mw", "criterion", "value", "multiplier"),
    [
        (A, 1.5, "discounted", "37.669647", None),
        (A, 1.5, "average", "3.7895397", None),
        (B, 0.7, "discounted", "8.006979", None),
        (B, 1.5, "discounted", "9.235863", None),
        (B, 0.7, "average", "0.8008063", None),
        (B, 1.5, "average", "0.9319330", None),
        (C, 1.5, "discounted", "41.340800", None),
        (C, 1.5, "average", "4.1524646", None),
        (PAIR, 1, "discounted", "33.0251", None),
        (PAIR, 2.5, "discounted", "37.8051", None),
        (PAIR, 3, "discounted", "38.9133", None),
        ("EHDD-v0", 2, "discounted", "51.432984", "0.357757"),
        ("EHDD-v0", 5, "discounted", "59.308554", "0.176478"),
        ("EHDD-Detect-v0", 0.75, "discounted", "17.29326", "0.4584"),
    ],
)
def test_the_optimum_is_that_of_separate_programs(scenario, limit_mw, criterion, value, multiplier):
    def to_last_digit(figure):
        return pytest.approx(float(figure), abs=max(0.6 * 10.0 ** -len(figure.partition(".")[2]), 2e-6))

    best = solvers.solve_optimal(scenario := limited(scenario, limit_mw, criterion))
    earned = solvers.evaluate(best, scenario)
    assert earned.exact and earned.value == to_last_digit(value) == best.value
    assert earned.mean_power_mw <= limit_mw + 1e-6 and earned.violation_rate == 0
    assert multiplier is None or best.multiplier == to_last_digit(multiplier)


@pytest.mark.parametrize("first", range(0, 100, 10))
def test_the_optimum_is_that_of_a_linear_program_and_keeps_its_limit(first):
    for seed in range(first, first + 10):
        mdp, limit_mw = ExplicitMDP(scenario := random_limited(seed)), scenario.power_budget_mw
        best, wanted = solvers.solve_optimal(scenario), mdp.by_linear_program(limit_mw)
        value, power_mw = plain_figures(mdp, best)
        assert abs(best.value - wanted) <= best.error_bound + 1e-7 and abs(value - wanted) <= 2e-6, seed
        assert power_mw <= limit_mw + 1e-6, seed
        earned = solvers.evaluate(best, scenario)
        assert earned.exact and abs(earned.value - value) <= earned.error_bound + 1e-10, seed
        assert earned.mean_power_mw == pytest.approx(power_mw, abs=1e-6), seed


@pytest.mark.parametrize("seed", range(16))
def test_the_frontier_and_the_upper_bound_agree_with_the_linear_program(seed):
    mdp = ExplicitMDP(scenario := random_limited(seed))
    exact, rough = solvers.frontier(scenario), solvers.frontier(scenario, tolerance=0.05)
    assert exact.power_mw[0] == 0 and (np.diff(exact.power_mw) > 0).all() and (np.diff(exact.multiplier) < 1e-6).all()
    assert rough.error_bound <= 0.05 and len(rough.value) <= len(exact.value)
    for limit_mw in np.array([0, 0.13, 0.5, 0.9, 2]) * exact.power_mw[-1]:
        wanted = mdp.by_linear_program(limit_mw)
        assert all(abs(own.value_at(limit_mw) - wanted) <= own.error_bound + 1e-7 for own in (exact, rough))
    bound = solvers.upper_bound(scenario)
    assert bound.value + bound.error_bound >= mdp.by_linear_program(scenario.power_budget_mw) - 1e-7


def test_the_frontier_of_the_default_scenario():
    best = solvers.frontier("EHDD-v0")
    assert [best.value[0], best.value[-1]] == pytest.approx([40.4368, 64.4606], abs=5e-5)
    assert best.power_mw[-1] == pytest.approx(9.433, abs=5e-4) and best.error_bound < 1e-6
    assert best.value_at([2, 5, 100]) == pytest.approx([51.432984, 59.308554, best.value[-1]], abs=1e-6)
    assert best.multiplier[np.searchsorted(best.power_mw, 2) - 1] == pytest.approx(0.357757, abs=1e-6)
    assert best.to_frame().columns.tolist() == ["power_mw", "value", "multiplier"]
    for wrong in (-1, float("nan"), "2"):
        with pytest.raises(InputError, match="power_mw"):
            best.value_at(wrong)


def test_the_detection_bound_counts_the_limit():
    best, bound = solvers.solve_optimal(scenario := limited(B, 0.3)), solvers.upper_bound(scenario)
    assert best.value <= bound.value + bound.error_bound < best.value + 0.05


@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_large_network_is_solved_and_scored_exactly_and_the_simulator_agrees(criterion):
    scenario = limited({"n_sensors": 40, "snr_db": np.linspace(0, 9, 40)}, 30.3, criterion)
    best = solvers.solve_optimal(scenario)
    earned, simulated = solvers.evaluate(best, scenario), solvers.evaluate(best, scenario, method="simulate")
    assert earned.exact and abs(earned.value - best.value) <= earned.error_bound + best.error_bound < 1e-6
    assert earned.mean_power_mw == pytest.approx(30.3, abs=1e-6)
    assert abs(simulated.value - best.value) < 2 * simulated.error_bound < 3e-3 * best.value


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("base", [A, B])
@pytest.mark.parametrize("solve", [solvers.solve_optimal, solvers.solve_lookahead, baselines.myopic_policy])
def test_a_saved_policy_scores_and_draws_as_it_did(base, criterion, solve, tmp_path):
    (policy := solve(scenario := limited(base, 0.7, criterion))).save(tmp_path / "policy.npz")
    loaded = solvers.load_policy(tmp_path / "policy.npz", scenario)
    exact = solvers.evaluate(loaded, scenario)
    assert exact == solvers.evaluate(policy, scenario) and exact.mean_power_mw <= 0.7 + 1e-6
    first, second = (solvers.evaluate(loaded, scenario, method="simulate", episodes=400) for _ in range(2))
    assert first == second and abs(first.value - exact.value) < 2 * first.error_bound + 1e-9


@pytest.mark.parametrize(
    ("solve", "change"),
    [
        (solvers.solve_optimal, lambda header: header["results"].update(bold_probability=1.5)),
        (solvers.solve_lookahead, lambda header: header["results"]["parts"].pop()),
        (solvers.solve_lookahead, lambda header: header["scenario"].update(battery_capacity=4)),
    ],
)
def test_a_file_whose_header_does_not_fit_is_refused(solve, change, tmp_path):
    solve(limited(B, 1.5)).save(path := tmp_path / "policy.npz")
    arrays = dict(np.load(path))
    change(header := json.loads(arrays.pop("header").tobytes()))
    np.savez(path, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    with pytest.raises(InputError, match="damaged"):
        solvers.load_policy(path)


@pytest.mark.parametrize("base", [A, B])
def test_the_optimums_state_values_have_its_value_as_their_mean(base):
    mdp, best = ExplicitMDP(scenario := limited(base, 0.7)), solvers.solve_optimal(scenario)
    assert mdp.start @ best.state_value(mdp.states) == pytest.approx(best.value, abs=2e-6)


@pytest.mark.parametrize("budget_mw", [0.5, 2, 2.5, 3])
def test_the_papers_policy_solves_one_problem_with_and_without_the_mix(budget_mw):
    scenario = PAIR.replace(power_budget_mw=budget_mw)
    plain, mixed = solvers.solve_suboptimal(scenario), solvers.solve_suboptimal(scenario, mix=True)
    assert (plain.upper_bound, plain.multiplier) == (mixed.upper_bound, mixed.multiplier)
    assert max(row["power_mw"] for row in plain.table()) <= budget_mw
    assert budget_mw != 2.5 or plain.upper_bound == pytest.approx(37.690, abs=5e-4)
    row = baselines.compare(scenario, fusion=False)["suboptimal"]
    assert row.value == solvers.evaluate(plain, scenario).value


@pytest.mark.parametrize("seed", range(2, 40, 3))
def test_the_papers_problem_has_the_real_budget_and_no_plan_above_it(seed):
    scenario = random_limited(seed).replace(objective="divergence")

    class NoPlanAbove(ExplicitMDP):
        def most_units(self, state):
            return np.minimum(super().most_units(state), scenario.budget_units).tolist()

    papers = solvers.solve_suboptimal(scenario.replace(constraint="hard"))
    assert papers.upper_bound == pytest.approx(NoPlanAbove(scenario).by_linear_program(scenario.power_budget_mw))


def test_what_cannot_keep_the_limit_refuses():
    with pytest.raises(InputError, match="solve_suboptimal"):
        solvers.solve_team(limited(A, 1))
    with pytest.raises(InputError, match="Algorithm 1"):
        solvers.solve_optimal(limited(A, 1), method="subgradient")
    with pytest.raises(InputError, match="frontier"):
        baselines.plots.regret_map(limited(A, 1), baselines.greedy_policy(A))
    for solve in (solvers.solve_optimal, solvers.frontier):
        with pytest.raises(TooLargeError, match="upper_bound"):
            solve(limited(B.replace(n_sensors=12), 1))
    assert "limit" in solvers.export_mdp(limited(A, 1)).note


def test_no_slot_has_a_limit_or_a_penalty():
    env = DiscreteActions(gym.make("EHDD-v0", scenario=limited(A, 0.5), energy_unit_mj=2, render_mode="ansi"))
    env.reset(seed=0, options={"state": [3, 0, 0, 2, 1, 0]})
    assert env.action_space.n == 16 and env.action_masks().sum() == 12
    _, reward, _, _, info = env.step(15)
    assert (info["cost"], info["penalty"], reward) == (10, 0, info["divergence"]) and "OVER" not in env.render()
    assert build_model(limited(A, 0.5)).penalty(np.arange(7)).tolist() == [0] * 7
