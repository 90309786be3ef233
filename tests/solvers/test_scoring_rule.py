"""A score is about the env that the user passed, or says that it is not."""

import copy
import random
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecMonitor, VecNormalize
from support import SMALL, PlainMDP, agrees, decisive, make, plain_value, spend_by_level

import baselines
import ehdd_gym
import solvers
from ehdd_gym import ChangedProblemWarning, InputError
from ehdd_gym.envs.single import EHDDEnv
from ehdd_gym.wrappers import BoxActions, CentredReward, DiscreteActions, ScaledObservations

pytestmark = pytest.mark.filterwarnings("error::ehdd_gym.ChangedProblemWarning")


class DeadSensor(gym.ActionWrapper):
    def action(self, action):
        return np.array([action[0], 0])


class PowerCost(gym.Wrapper):
    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward - info["power_mw"], terminated, truncated, info


def without_second_sensor(policy):
    return lambda states: policy(states) * [1, 0]


def acting_on_states(model):
    scale = ScaledObservations(make()).observation
    return lambda states: model.predict(scale(states), deterministic=True)[0]


@pytest.fixture(scope="module")
def scaled_model():
    return decisive(PPO("MlpPolicy", ScaledObservations(make()), seed=1))


@pytest.mark.parametrize("encode", [ScaledObservations, lambda env: env], ids=["passed", "supplied"])
def test_the_passed_env_is_the_one_scored(scaled_model, encode):
    expected = plain_value(without_second_sensor(acting_on_states(scaled_model)))[0]
    with pytest.warns(ChangedProblemWarning, match="DeadSensor may change the actions"):
        result = solvers.evaluate(scaled_model, encode(DeadSensor(make())), episodes=100)
    assert agrees(result, expected) and not agrees(result, plain_value(acting_on_states(scaled_model))[0])


def test_conflicting_encodings_are_refused_and_the_remedies_work(scaled_model):
    other = gym.wrappers.NormalizeObservation(make())
    with pytest.raises(InputError, match="conflicts") as refusal:
        solvers.evaluate(scaled_model, other)
    offered = str(refusal.value).rpartition("pass ")[2].rstrip(".")
    assert solvers.evaluate(eval(offered, {"model": scaled_model}), other).exact
    assert solvers.evaluate(scaled_model, scaled_model.get_env()).exact


def test_a_training_wrapper_that_is_left_out_is_named():
    model = PPO("MlpPolicy", DeadSensor(make()))
    with pytest.warns(ChangedProblemWarning, match="trained behind DeadSensor"):
        assert "DeadSensor" in solvers.evaluate(model, make()).note


@pytest.mark.parametrize(
    "job",
    [
        solvers.solve_optimal,
        solvers.solve_suboptimal,
        solvers.solve_lookahead,
        solvers.export_mdp,
        lambda env: solvers.upper_bound(env, paths=2),
        lambda env: solvers.error_probability(spend_by_level, env, episodes=2),
        lambda env: baselines.train(env, "q-learning", steps=500, evaluations=1, progress=False),
        baselines.myopic_policy,
    ],
)
def test_whatever_sees_the_scenario_alone_says_so(job):
    with pytest.warns(ChangedProblemWarning, match='PowerCost may change.*constraint="price"') as caught:
        assert "PowerCost" in job(PowerCost(make())).note
    assert [warning.filename for warning in caught] == [__file__]
    assert job(CentredReward(Monitor(make()))).note == ""


def test_compare_plays_every_row_through_the_wrapper():
    best = solvers.solve_optimal(SMALL)
    with pytest.warns(ChangedProblemWarning, match="DeadSensor"):
        table = baselines.compare(
            DeadSensor(make()), {"same": lambda o: best.predict(o)[0]}, fusion=False, episodes=100
        )
    assert table["same"].value == pytest.approx(table["optimal"].value) and table["same"].score == pytest.approx(1)
    assert agrees(table["optimal"], plain_value(without_second_sensor(lambda o: best.predict(o)[0]))[0])
    assert not any(row.exact or row.max_gap for row in table) and "DeadSensor" in str(table)


def test_a_class_patched_in_place_is_not_known(monkeypatch):
    stock_step = EHDDEnv.step
    monkeypatch.setattr(EHDDEnv, "step", lambda env, action: stock_step(env, [action[0], 0]))
    with pytest.warns(ChangedProblemWarning, match="a modified EHDDEnv"):
        result = solvers.evaluate(spend_by_level, make(), episodes=32)
    assert agrees(result, plain_value(without_second_sensor(spend_by_level))[0])


def test_a_worker_is_not_judged_by_its_name():
    impostor = type("Monitor", (DeadSensor,), {"__module__": Monitor.__module__})
    envs = gym.vector.AsyncVectorEnv([lambda: impostor(make())] * 2, context="fork")
    with pytest.warns(ChangedProblemWarning):
        result = solvers.evaluate(spend_by_level, envs, episodes=32)
    envs.close()
    assert agrees(result, plain_value(without_second_sensor(spend_by_level))[0])


@pytest.mark.parametrize("other", [lambda: DeadSensor(make()), lambda: make(snr_db=9)])
@pytest.mark.parametrize("order", [1, -1])
def test_copies_that_differ_are_refused(other, order):
    with pytest.raises(InputError, match="copies have different"):
        solvers.evaluate(spend_by_level, gym.vector.SyncVectorEnv([make, other][::order]))


def test_a_team_sees_its_own_encoding(tmp_path):
    alone = SMALL.replace(n_sensors=1, snr_db=2, mean_gain=1)
    env = ScaledObservations(gym.make("EHDD-v0", scenario=alone))
    model = decisive(PPO("MlpPolicy", env, seed=3))

    def by_hand(seen):
        return model.predict(env.observation(seen["observation"]), deterministic=True)[0]

    assert solvers.evaluate([model, model], SMALL) == solvers.evaluate([by_hand, by_hand], SMALL)
    model.save(tmp_path / "m")
    with pytest.raises(InputError, match="encodes seen"):
        solvers.evaluate([PPO.load(tmp_path / "m")] * 2, SMALL)


def test_sampled_dqn_actions_give_an_interval_that_covers():
    env = ScaledObservations(DiscreteActions(make()))
    model = decisive(DQN("MlpPolicy", env, seed=0))
    model.exploration_rate = 0.3
    exact, options = solvers.evaluate(model, env, deterministic=False), {"deterministic": False, "method": "simulate"}
    results = [solvers.evaluate(model, env, episodes=100, seed=seed, **options) for seed in range(100)]
    assert exact.exact and sum(abs(result.value - exact.value) <= result.error_bound for result in results) >= 90
    assert solvers.evaluate(model, env, episodes=100, **options) == results[0]


def test_a_coin_shared_by_a_batch_gives_an_interval_that_covers():
    def all_or_nothing(observations):
        return observations[:, ::3] * (np.random.random() < 0.5)

    scenario = SMALL.replace(discount=0.3)
    truth = PlainMDP(scenario).evaluate(lambda state: [(0.5, state[::3]), (0.5, (0, 0))])[0]
    results = [solvers.evaluate(all_or_nothing, scenario, episodes=640, seed=seed) for seed in range(20)]
    assert sum(abs(result.value - truth) <= result.error_bound for result in results) >= 17
    # More episodes in each batch share the same coins, so they cannot narrow the interval much.
    assert solvers.evaluate(all_or_nothing, scenario, episodes=64_000).error_bound > results[0].error_bound / 2


def test_gsde_noise_is_redrawn_on_the_copy():
    env = ScaledObservations(BoxActions(make()))
    model, values = PPO("MlpPolicy", env, use_sde=True, seed=0), set()
    for _ in range(2):
        model.policy.reset_noise()
        noise = model.policy.action_dist.exploration_mat
        values.add(solvers.evaluate(model, env, deterministic=False, episodes=64).value)
        assert model.policy.action_dist.exploration_mat is noise
    assert len(values) == 1


def test_a_closure_over_the_env_follows_the_play():
    base = make()
    env = gym.wrappers.TransformObservation(base, lambda _: base.unwrapped.action_masks(), gym.spaces.MultiBinary(8))
    result = solvers.evaluate(lambda masks: masks.reshape(-1, 2, 4).sum(axis=2) // 2, env, episodes=64)
    assert agrees(result, plain_value(lambda states: (states[:, ::3] + 1) // 2)[0])


def test_inner_statistics_are_frozen_and_left_alone():
    def stack():
        env = gym.wrappers.NormalizeObservation(make())
        return gym.wrappers.TransformObservation(env, lambda o: np.clip(o, -10, 10), env.observation_space)

    envs = gym.vector.SyncVectorEnv([stack, stack])
    envs.reset(seed=0)
    normaliser = envs.envs[0].env
    before = copy.deepcopy(vars(normaliser.obs_rms))
    first, second = (solvers.evaluate(lambda o: 2 * (o[:, ::3] > 0), envs, episodes=32) for _ in range(2))
    assert first == second and normaliser.update_running_mean
    np.testing.assert_equal(vars(normaliser.obs_rms), before)


def test_scoring_does_not_change_the_training_that_follows():
    def trained_weights(is_scored):
        envs = VecMonitor(VecFrameStack(ehdd_gym.sb3_vec_env(SMALL, 4, observations="scaled"), 2))
        model = PPO("MlpPolicy", envs, n_steps=16, n_epochs=1, seed=5).learn(64)
        if is_scored:
            assert "training env is used" in solvers.evaluate(model, SMALL, deterministic=False, episodes=2).note
        model.learn(256, reset_num_timesteps=False)
        return torch.nn.utils.parameters_to_vector(model.policy.parameters()).tolist(), envs.episode_count

    assert trained_weights(True) == trained_weights(False)


def test_a_monitor_file_gets_no_scoring_episodes_and_another_log_is_named(tmp_path):
    class Logged(gym.ObservationWrapper):
        def observation(self, observation):
            print(observation, file=log)
            return observation

    env = Monitor(Logged(make()), str(tmp_path / "monitor.csv"))
    written = (tmp_path / "monitor.csv").read_text()
    with open(tmp_path / "log.txt", "w") as log, pytest.warns(UserWarning, match=r"could not copy.*log\.txt"):
        assert "log.txt" in solvers.evaluate(spend_by_level, env, episodes=2).note
    assert (tmp_path / "monitor.csv").read_text() == written and env.get_episode_rewards() == []


def test_a_start_of_the_users_own():
    class StartsEmpty(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset(seed=seed, options={"state": [0] * 6})

    mdp = PlainMDP(SMALL)
    mdp.start = np.eye(len(mdp.states))[0]
    with pytest.warns(ChangedProblemWarning, match="the start"):
        result = solvers.evaluate(spend_by_level, StartsEmpty(make()), episodes=300)
    assert agrees(result, plain_value(spend_by_level, mdp)[0]) and not agrees(result, plain_value(spend_by_level)[0])


def test_a_tuple_of_observations():
    halves = gym.spaces.Tuple([gym.spaces.MultiDiscrete(SMALL.sensor_shape)] * 2)
    env = gym.wrappers.TransformObservation(make(), lambda o: (o[:3], o[3:]), halves)
    result = solvers.evaluate(lambda halves: spend_by_level(np.hstack(halves)), env, episodes=32)
    assert agrees(result, plain_value(spend_by_level)[0])


def test_a_model_without_its_vec_normalize_is_scored_without_it(tmp_path):
    envs = VecNormalize(DummyVecEnv([lambda: ScaledObservations(make())]))
    model = decisive(PPO("MlpPolicy", envs, n_steps=64, seed=0).learn(64))
    model.save(tmp_path / "model")
    envs.save(tmp_path / "statistics.pkl")
    loaded, fresh = PPO.load(tmp_path / "model"), DummyVecEnv([lambda: ScaledObservations(make())])
    restored = VecNormalize.load(tmp_path / "statistics.pkl", fresh)
    assert solvers.evaluate(loaded, restored) == solvers.evaluate(model, SMALL)
    assert solvers.evaluate(loaded, fresh).value == pytest.approx(plain_value(acting_on_states(loaded))[0])


def test_a_short_time_limit_is_noted():
    result = solvers.evaluate(spend_by_level, make(max_episode_steps=5))
    assert result == solvers.evaluate(spend_by_level, SMALL) and "time limit" in result.note


def test_the_stock_stack_of_a_training_run_is_exact_and_silent():
    with warnings.catch_warnings(action="error"):
        envs = VecNormalize(VecMonitor(ehdd_gym.sb3_vec_env(SMALL, 2, actions="discrete", observations="scaled")))
        table = baselines.compare(make(), {"ppo": PPO("MlpPolicy", envs, n_steps=32)})
    assert all(row.exact and not row.note for row in table) and len(table.notes) == 1


def test_another_threads_draw_does_not_cost_a_stock_model_its_exact_score(monkeypatch):
    model, check_range = PPO("MlpPolicy", make()), ehdd_gym.spaces.check_range

    def with_a_draw(*arguments):
        random.random()
        return check_range(*arguments)

    monkeypatch.setattr(ehdd_gym.spaces, "check_range", with_a_draw)
    assert solvers.evaluate(model, make()).exact
    assert not solvers.evaluate(spend_by_level, make(), episodes=32).exact
