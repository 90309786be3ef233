import re

import gymnasium as gym
import numpy as np
import pytest
from plain_long_run import A, B, C

import baselines
import solvers
from ehdd_gym import InputError, Scenario

LONG_A = A.replace(criterion="average")


class _Unknown(gym.Wrapper):
    pass


class _Terminates(gym.Wrapper):
    def step(self, action):
        observation, reward, _, truncated, info = self.env.step(action)
        return observation, reward, observation[0] == 0, truncated, info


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
