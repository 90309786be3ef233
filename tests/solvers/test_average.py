"""The long-run criterion in the solvers, beside plain matrices and published figures."""

import re

import gymnasium as gym
import numpy as np
import pytest
from plain_long_run import A, B, C, ExplicitMDP, awkward_scenario, following

import baselines
import solvers
from ehdd_gym import InputError, Scenario
from ehdd_gym.model import build_model
from ehdd_gym.registry import make_scenario
from solvers.evaluation.regret import regret_by_state
from solvers.local import demand, priced, solver
from solvers.local.dual import solve_dual

LONG_A = A.replace(criterion="average")


@pytest.mark.parametrize(
    ("scenario", "gain"),
    [(A, 3.8325890), (B, 0.9373227), (C, 4.2348009), ("EHDD-v0", 5.8708348), ("EHDD-Detect-v0", 0.9521168)],
)
def test_the_best_gains_are_those_of_separate_programs(scenario, gain):
    scenario = make_scenario(scenario, criterion="average")
    best = solvers.solve_optimal(scenario)
    earned = solvers.evaluate(best, scenario)
    assert best.value == pytest.approx(gain, abs=1e-6) and best.error_bound <= 1.5e-6
    assert earned.exact and earned.value == pytest.approx(gain, abs=1e-6)


def test_the_refill_case_of_shaviv_and_ozgur():
    scenario = Scenario(
        n_sensors=1,
        battery_capacity=11,
        power_budget_mw=11,
        channel_levels=1,
        harvest_units=[0, 11],
        harvest_matrix=[[0.5, 0.5]] * 2,
        llr_threshold=-50,
        reward_table=[np.log2(1 + np.arange(12)) / 2],
        criterion="average",
    )
    best = solvers.solve_optimal(scenario)
    assert best.value == pytest.approx(1.0625, abs=1e-6)
    assert best.predict([[11, 0, 1], [4, 0, 0], [1, 0, 0]])[0].ravel().tolist() == [7, 3, 1]


@pytest.mark.parametrize("first", range(0, 200, 20))
def test_the_best_gain_is_that_of_the_multichain_linear_program(first):
    for seed in range(first, first + 20):
        mdp = ExplicitMDP(scenario := awkward_scenario(seed))
        best, gain = solvers.solve_optimal(scenario), mdp.by_linear_program()
        gains, bias, _, _ = mdp.long_run(following(best))
        assert best.error_bound <= 1.5e-6, seed
        assert abs(best.value - gain) <= best.error_bound + 1e-9, seed
        assert abs(mdp.start @ gains - gain) <= best.error_bound + 1e-9, seed
        np.testing.assert_allclose(best.state_value(mdp.states), bias, atol=1e-4, err_msg=str(seed))


@pytest.mark.parametrize("seed", range(40))
def test_a_random_table_has_the_gain_bias_and_occupancy_of_plain_matrices(seed):
    mdp, rng = ExplicitMDP(scenario := awkward_scenario(seed)), np.random.default_rng(seed)
    plans = rng.integers(scenario.battery_capacity + 1, size=(len(mdp.states), scenario.n_sensors))
    table = dict(zip(mdp.states, plans * (rng.random(plans.shape) < 0.7), strict=True))

    def policy(observations):
        return np.array([table[tuple(own)] for own in observations.tolist()])

    gains, bias, power_mw, occupancy = mdp.long_run(lambda state: [(1, table[state])])
    result, values = solvers.evaluate(policy, scenario), solvers.policy_values(policy, scenario)
    assert result.exact and abs(result.value - mdp.start @ gains) <= result.error_bound + 1e-12 < 1e-6
    assert result.mean_power_mw == pytest.approx(power_mw, abs=1e-5)
    assert np.abs(values.state_value(mdp.states) - bias).max() <= values.error_bound + 1e-10 < 2e-6
    np.testing.assert_allclose(values.occupancy(mdp.states), occupancy, atol=5e-7)
    steps = [mdp.step(state, plan) for state, plan in zip(mdp.states, plans, strict=True)]
    relative_q = np.array([reward + row @ bias for reward, _, _, row in steps]) - gains
    assert np.abs(values.action_value(mdp.states, plans) - relative_q).max() <= values.error_bound + 1e-10


@pytest.mark.parametrize("scenario", [A, C, A.replace(constraint="price", multiplier=0.2)])
def test_a_solved_and_a_saved_policy_have_the_bias_of_plain_matrices(scenario, tmp_path):
    mdp = ExplicitMDP(scenario := scenario.replace(criterion="average"))
    solvers.solve_optimal(scenario).save(tmp_path / "best.npz")
    best = solvers.load_policy(tmp_path / "best.npz", scenario)
    np.testing.assert_allclose(best.state_value(mdp.states), mdp.long_run(following(best))[1], atol=1e-5)


def test_the_regret_by_state_adds_up_to_the_gain_that_is_lost():
    best, greedy = solvers.solve_optimal(LONG_A), baselines.greedy_policy(LONG_A)
    lost = best.value - solvers.evaluate(greedy, LONG_A).value
    assert regret_by_state(greedy, LONG_A, best)[0].sum() == pytest.approx(lost, abs=3e-6) and lost > 0.01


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


@pytest.mark.parametrize("fields", [{"harvest_units": [0]}, {"harvest_units": [0, 1], "mean_gain": 30}])
def test_a_large_battery_is_solved_though_the_sweeps_stand_still_for_long(fields):
    scenario = Scenario(n_sensors=1, battery_capacity=150, power_budget_mw=150, criterion="average", **fields)
    joint, alone = map(solvers.solve_optimal, (scenario, scenario.replace(constraint="price", multiplier=0)))
    assert joint.error_bound <= 1e-6 and alone.error_bound <= 1e-9
    assert joint.value == pytest.approx(alone.value, abs=1e-6)


def test_the_discount_changes_no_result():
    first, second = (baselines.compare(LONG_A.replace(discount=discount), team=True) for discount in (0, 0.99))
    assert [row.value for row in first] == [row.value for row in second]
    assert all(row.exact and row.score <= 1 + 1e-5 for row in first) and first["lookahead"].score > 0.99
    assert first["team"].value >= first["suboptimal"].value


@pytest.mark.parametrize("solve", [solvers.solve_optimal, solvers.solve_suboptimal])
def test_the_papers_algorithms_refuse(solve):
    with pytest.raises(InputError, match=r"criterion: .*discount"):
        solve(LONG_A, method="subgradient")


def test_the_exported_problem_has_no_discount():
    assert solvers.export_mdp(LONG_A).beta == 1


@pytest.mark.parametrize("scenario", [A, B, C])
def test_the_simulators_long_run_mean_is_the_exact_gain(scenario):
    scenario = scenario.replace(criterion="average")
    envs, best = gym.make_vec("EHDD-v0", 400, scenario=scenario, lifetime="continuing"), solvers.solve_optimal(scenario)
    observations, rewards = envs.reset(seed=0)[0], []
    for _ in range(900):
        observations, reward, terminated, truncated, _ = envs.step(best.predict(observations)[0])
        assert not (terminated | truncated).any()
        rewards.append(reward)
    means = np.mean(rewards[150:], axis=0)
    assert abs(means.mean() - best.value) < 4 * means.std() / 20 < 0.005 * best.value


@pytest.mark.parametrize("scenario", [A, B, C])
def test_simulated_intervals_cover_the_exact_gain(scenario):
    policy = baselines.greedy_policy(scenario := scenario.replace(criterion="average"))
    exact = solvers.evaluate(policy, scenario).value
    results = [solvers.evaluate(policy, scenario, method="simulate", episodes=40, seed=seed) for seed in range(40)]
    assert sum(abs(own.value - exact) <= own.error_bound for own in results) >= 35
    assert "warm-up" in results[0].note and max(own.error_bound for own in results) < 0.01 * exact


@pytest.mark.parametrize("seed", range(2))
def test_a_slow_drain_that_the_first_warm_up_misses_does_not_bias_the_gain(seed):
    # Under some suns a battery drains for hundreds of slots, and at first the batteries that fill hide that.
    scenario = Scenario(
        n_sensors=3,
        battery_capacity=2,
        channel_levels=1,
        snr_db=[3, 12, 3],
        shared_harvest=True,
        harvest_units=[[0, 3, 3, 2], [2, 0, 3, 1], [0, 3, 3, 3]],
        harvest_matrix=np.eye(4),
        constraint="mean",
        power_budget_mw=0.05,
        criterion="average",
    )
    policy = baselines.random_policy(scenario)
    exact, simulated = (solvers.evaluate(policy, scenario, method=how, seed=seed) for how in ("exact", "simulate"))
    assert abs(simulated.value - exact.value) < 1.5 * simulated.error_bound


@pytest.mark.parametrize("seed", range(3))
def test_episodes_that_share_a_draw_are_not_taken_for_a_drift(seed):
    generator = np.random.default_rng(seed)

    def one_coin_for_the_batch(observations):
        return np.minimum(observations[:, ::3], 2) * (generator.random() < 0.5)

    # The battery is full again in every slot with a harvest, so it forgets its start at once.
    scenario = Scenario(n_sensors=1, harvest_units=[0, 5], harvest_matrix=[[0.5, 0.5]] * 2, criterion="average")
    note = solvers.evaluate(one_coin_for_the_batch, scenario, episodes=32_000, seed=seed).note
    assert int(re.search(r"warm-up of ([\d,]+)", note)[1].replace(",", "")) < 800


class _Unknown(gym.Wrapper):
    pass


class _Terminates(gym.Wrapper):
    def step(self, action):
        observation, reward, _, truncated, info = self.env.step(action)
        return observation, reward, observation[0] == 0, truncated, info


@pytest.mark.filterwarnings("ignore::ehdd_gym.ChangedProblemWarning")
def test_a_played_env_gives_the_gain_or_says_why_it_has_none():
    policy = baselines.greedy_policy(scenario := LONG_A.replace(discount=0.5))
    result = solvers.evaluate(policy, _Unknown(gym.make("EHDD-v0", scenario=scenario)), episodes=32)
    assert not result.exact and abs(result.value - solvers.evaluate(policy, scenario).value) < 2 * result.error_bound
    assert result.error_bound < 0.1 and "second half" in result.note
    with pytest.raises(InputError, match="no long run"):
        solvers.evaluate(policy, _Terminates(gym.make("EHDD-v0", scenario=scenario)))
    with pytest.raises(InputError, match="time limit"):
        solvers.evaluate(policy, _Unknown(gym.make("EHDD-v0", scenario=scenario, max_episode_steps=20)))
