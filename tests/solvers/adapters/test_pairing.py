"""A score is about the env that the user passed, or is refused."""

import copy
import io
import random
import warnings

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecMonitor, VecNormalize
from support import SMALL, PlainMDP, agrees, decisive, make, plain_value, spend_by_level

import baselines
import ehdd_gym
import solvers
from ehdd_gym import ChangedProblemWarning, InputError
from ehdd_gym.envs.single import EHDDEnv
from ehdd_gym.wrappers import BoxActions, CentredReward, DiscreteActions, ScaledObservations

pytestmark = pytest.mark.filterwarnings("error::ehdd_gym.ChangedProblemWarning", "ignore:PowerCost may change")


class DeadSensor(gym.ActionWrapper):
    def action(self, action):
        return np.array([action[0], 0])


class DeadInItsStep(gym.Wrapper):
    def step(self, action):
        return self.env.step([action[0], 0])


class HidesBatteries(gym.ObservationWrapper):
    def observation(self, observation):
        return observation * np.tile([0, 1, 1], 2)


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
    assert solvers.evaluate(scaled_model, encode(DeadSensor(make()))).value == pytest.approx(expected)
    with pytest.warns(ChangedProblemWarning, match="DeadInItsStep may change"):
        result = solvers.evaluate(scaled_model, encode(DeadInItsStep(make())), episodes=100)
    assert agrees(result, expected) and not agrees(result, plain_value(acting_on_states(scaled_model))[0])


def test_conflicting_encodings_are_refused_and_the_remedies_work(scaled_model):
    other = gym.wrappers.NormalizeObservation(make())
    other.reset()
    with pytest.raises(InputError, match="conflicts") as refusal:
        solvers.evaluate(scaled_model, other)
    offered = str(refusal.value).rpartition("pass ")[2].rstrip(".")
    assert solvers.evaluate(eval(offered, {"model": scaled_model}), other).exact
    assert solvers.evaluate(scaled_model, scaled_model.get_env()).exact


def test_a_training_wrapper_that_is_left_out_is_named():
    model = PPO("MlpPolicy", DeadInItsStep(make()))
    with pytest.warns(ChangedProblemWarning, match="trained behind DeadInItsStep"):
        assert "DeadInItsStep" in solvers.evaluate(model, make()).note


@pytest.mark.parametrize("wrapper", [DeadSensor, HidesBatteries])
def test_a_training_env_supplies_its_maps(wrapper):
    model = decisive(PPO("MlpPolicy", DummyVecEnv([lambda: wrapper(make())] * 2), seed=0))
    supplied, passed = solvers.evaluate(model, SMALL), solvers.evaluate(model, wrapper(make()))
    assert supplied.exact and supplied == passed and wrapper.__name__ in supplied.note and not passed.note
    assert passed != solvers.evaluate(lambda seen: model.predict(seen, deterministic=True), SMALL)


def test_a_training_env_that_would_have_to_be_stepped_is_not_supplied():
    noisy = gym.wrappers.TransformObservation(make(), lambda seen: seen * (np.random.random() < 0.5), None)
    for env in (noisy, VecFrameStack(ehdd_gym.sb3_vec_env(SMALL, 4, observations="scaled"), 2)):
        model = PPO("MlpPolicy", env)
        with pytest.raises(InputError, match=r"was trained behind.*model\.get_env\(\)"):
            solvers.evaluate(model, SMALL)
        assert not solvers.evaluate(model, model.get_env(), episodes=2).exact


def test_two_different_maps_conflict():
    other = gym.wrappers.TransformObservation(make(), np.copy, None)
    with pytest.raises(InputError, match="HidesBatteries, which conflicts"):
        solvers.evaluate(PPO("MlpPolicy", HidesBatteries(make())), other)


def train_briefly(env):
    return baselines.train(env, "q-learning", steps=500, evaluations=1, progress=False)


@pytest.mark.parametrize("bound", [solvers.upper_bound, solvers.frontier])
def test_the_chain_gives_no_bound_under_replay(bound):
    with pytest.raises(InputError, match="no bound to give"):
        bound(make(replay=[0, 1, 5, 2]))


@pytest.mark.parametrize(
    "job",
    [
        solvers.solve_optimal,
        solvers.solve_suboptimal,
        solvers.solve_lookahead,
        solvers.export_mdp,
        lambda env: solvers.upper_bound(env, paths=2),
        solvers.solve_team,
        train_briefly,
        baselines.myopic_policy,
        baselines.trimmed_suboptimal_policy,
        baselines.tuned_rule_policy,
    ],
)
def test_whatever_sees_the_scenario_alone_refuses_another_problem(job):
    for wrapper in (DeadSensor, PowerCost):
        with pytest.raises(InputError, match=rf"{wrapper.__name__} may change.*env\.unwrapped\.scenario"):
            job(wrapper(make()))
    with pytest.warns(ChangedProblemWarning, match='TransformReward may change.*constraint="price"') as caught:
        assert "own reward" in job(gym.wrappers.TransformReward(make(), abs)).note
    assert [warning.filename for warning in caught] == [__file__]
    if job is train_briefly:
        with pytest.raises(InputError, match="not from what HidesBatteries shows"):
            job(HidesBatteries(make()))
    else:
        assert "not what HidesBatteries shows" in job(HidesBatteries(make())).note
    assert job(CentredReward(Monitor(make()))).note == job(SMALL).note


def test_compare_plays_every_row_through_a_wrapper_that_may_change_the_problem():
    best = solvers.solve_optimal(SMALL)
    with pytest.warns(ChangedProblemWarning, match="DeadInItsStep"):
        table = baselines.compare(
            DeadInItsStep(make()), {"same": lambda o: best.predict(o)[0]}, fusion=False, episodes=100
        )
    assert table["same"].value == pytest.approx(table["optimal"].value) and table["same"].score == pytest.approx(1)
    assert agrees(table["optimal"], plain_value(without_second_sensor(lambda o: best.predict(o)[0]))[0])
    assert not any(row.exact or row.max_gap for row in table) and "DeadInItsStep" in str(table)


@pytest.mark.parametrize("wrapper", [DeadSensor, HidesBatteries])
def test_a_map_is_a_part_of_the_agent_and_leaves_the_yardstick_alone(wrapper):
    best, env = solvers.solve_optimal(SMALL), wrapper(make())
    table, plain = baselines.compare(env, {"mine": best}), baselines.compare(SMALL)
    assert table.rows[:-1] == plain.rows and wrapper.__name__ in str(table)
    assert table["mine"].exact and table["mine"].value == solvers.evaluate(lambda seen: best.predict(seen), env).value
    assert (
        table["mine"].max_gap == pytest.approx(best.value - table["mine"].value, abs=1e-5) and table["mine"].score < 0.5
    )


def test_the_reference_rows_see_the_state_behind_a_wrapper_that_is_played():
    with pytest.warns(ChangedProblemWarning):
        table = baselines.compare(PowerCost(HidesBatteries(make())), fusion=False, episodes=64)
    assert agrees(table["optimal"], solvers.solve_optimal(SMALL).value) and "read the true state" in str(table)


def our_policies():
    run = baselines.train(SMALL, "a2c", steps=64, envs=4, evaluations=1)
    decisive(run.model)
    team = solvers.solve_team(SMALL)
    return [(team, team), (run, run), (team.policies, team)]


def test_our_policies_runs_and_teams_get_what_a_wrapper_shows():
    hide = HidesBatteries(make()).observation
    for policy, whole in our_policies():
        shown, true = (plain_value(lambda o, f=f: whole.predict(f(o))[0])[0] for f in (hide, np.copy))  # noqa: B023
        assert solvers.evaluate(policy, HidesBatteries(make())).value == pytest.approx(shown) != true
        played = solvers.evaluate(policy, PowerCost(HidesBatteries(make())), episodes=32)
        assert abs(played.value - shown) <= 2 * played.error_bound
        assert agrees(solvers.evaluate(policy, ScaledObservations(PowerCost(make())), episodes=64), true)
        for inner in (HidesBatteries(make()), PowerCost(HidesBatteries(make()))):
            with pytest.raises(InputError, match=r"HidesBatteries.* shows something else"):
                solvers.evaluate(policy, ScaledObservations(inner))


def test_our_policies_read_the_state_only_through_an_encoding_that_loses_nothing():
    best, wrappers = solvers.solve_optimal(SMALL), gym.wrappers
    for env in (wrappers.FlattenObservation(make()), wrappers.DtypeObservation(ScaledObservations(make()), np.half)):
        assert solvers.evaluate(best, env) == solvers.evaluate(best, SMALL)
    clipping = VecNormalize(ehdd_gym.sb3_vec_env(SMALL, observations="scaled"), clip_obs=0.1)
    for env in (wrappers.DtypeObservation(ScaledObservations(make()), np.int8), clipping):
        with pytest.raises(InputError, match="clips or rounds"):
            solvers.evaluate(best, env)


def test_maps_that_differ_among_the_copies_are_played():
    def capped(most):
        return lambda: gym.wrappers.TransformAction(make(), lambda action: np.minimum(action, most), None)

    one, three = (plain_value(lambda o, most=most: np.minimum(spend_by_level(o), most))[0] for most in (1, 3))
    assert solvers.evaluate(spend_by_level, DummyVecEnv([capped(1)] * 3)).value == pytest.approx(one)
    assert agrees(
        solvers.evaluate(spend_by_level, DummyVecEnv([capped(1), capped(3)]), episodes=200), (one + three) / 2
    )


def test_a_vector_env_rounds_what_a_map_shows_to_its_space():
    envs = DummyVecEnv([lambda: gym.wrappers.TransformObservation(make(), lambda seen: seen / 2, None)] * 2)
    result = solvers.evaluate(lambda seen: 2 * seen[:, ::3], envs)
    assert result.exact and result.value == pytest.approx(plain_value(lambda o: o[:, ::3] // 2 * 2)[0])


def test_masks_that_a_map_gives_are_read_from_the_env():
    class OnlyOneUnit(DeadSensor):
        def action_masks(self):
            return np.tile([False, True, False, False], 2)

    model = MaskablePPO("MlpPolicy", env := OnlyOneUnit(make()))
    assert agrees(solvers.evaluate(model, env, episodes=100), plain_value(lambda states: [[1, 0]])[0])


def test_a_class_patched_in_place_is_not_known(monkeypatch):
    stock_step = EHDDEnv.step
    monkeypatch.setattr(EHDDEnv, "step", lambda env, action: stock_step(env, [action[0], 0]))
    with pytest.warns(ChangedProblemWarning, match="a modified EHDDEnv"):
        result = solvers.evaluate(spend_by_level, make(), episodes=32)
    assert agrees(result, plain_value(without_second_sensor(spend_by_level))[0])


def test_a_worker_is_not_judged_by_its_name():
    impostor = type("Monitor", (DeadSensor,), {"__module__": Monitor.__module__})
    envs = gym.vector.AsyncVectorEnv([lambda: impostor(make())] * 2, context="fork")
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


def test_gsde_noise_is_redrawn_and_put_back():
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
    result = solvers.evaluate(lambda halves: spend_by_level(np.hstack(halves)), env)
    assert result.exact and result.value == pytest.approx(plain_value(spend_by_level)[0])


def in_features(env):
    space = gym.spaces.Box(-np.inf, np.inf, (6,))
    return gym.wrappers.TransformObservation(env, lambda seen: np.sqrt(seen, dtype=np.float32), space)


def in_frames(env):
    return gym.wrappers.FlattenObservation(gym.wrappers.FrameStackObservation(ScaledObservations(env), 2))


def reloaded(model, **options):
    model.save(file := io.BytesIO())
    file.seek(0)
    return type(model).load(file, **options)


def briefly_trained(algorithm, envs):
    settings = {"n_steps": 32} if algorithm is PPO else {"buffer_size": 99}
    return decisive(algorithm("MlpPolicy", envs, seed=0, policy_kwargs={"net_arch": []}, **settings).learn(64))


@pytest.mark.parametrize("encode", [ScaledObservations, in_features, in_frames])
@pytest.mark.parametrize(("algorithm", "actions"), [(PPO, lambda env: env), (DQN, DiscreteActions), (SAC, BoxActions)])
def test_a_loaded_model_is_refused_just_where_it_has_lost_its_normaliser(algorithm, actions, encode, tmp_path):
    def build():
        return DummyVecEnv([lambda: encode(actions(make(discount=0.2)))])

    def score(model, env):
        return solvers.evaluate(model, env, episodes=2)

    model = briefly_trained(algorithm, envs := VecNormalize(build()))
    with pytest.raises(InputError, match=r"trained behind VecNormalize.*VecNormalize\.load"):
        score(reloaded(model), build())
    with pytest.raises(InputError, match="trained behind VecNormalize"):
        score(reloaded(model), VecNormalize(build(), norm_obs=False))
    with pytest.raises(InputError, match="VecNormalize has seen no observations"):
        score(reloaded(model), VecNormalize(build()))
    envs.save(tmp_path / "statistics.pkl")
    assert score(reloaded(model), VecNormalize.load(tmp_path / "statistics.pkl", build())) == score(model, envs)

    for envs in (build(), VecNormalize(build(), norm_obs=False)):
        model = briefly_trained(algorithm, envs)
        assert score(reloaded(model), build()) == score(model, envs)


def test_a_model_that_is_loaded_with_an_env_cannot_show_what_was_normalised():
    def build():
        return ehdd_gym.sb3_vec_env(SMALL, 2, actions="discrete", observations="scaled")

    model = briefly_trained(PPO, envs := VecNormalize(build(), norm_obs=False))
    with pytest.raises(InputError, match="norm_obs=False"):
        solvers.evaluate(reloaded(model, env=build()), SMALL)
    assert solvers.evaluate(reloaded(model, env=envs), SMALL) == solvers.evaluate(model, SMALL)
    for algorithm in (PPO, DQN):
        assert solvers.evaluate(reloaded(briefly_trained(algorithm, build()), env=build()), SMALL).exact


def test_a_model_that_had_no_normaliser_is_refused_behind_one():
    envs = VecNormalize(ehdd_gym.sb3_vec_env(SMALL, 2, observations="scaled"))
    model = reloaded(briefly_trained(PPO, envs.venv))
    envs.reset()
    with pytest.raises(InputError, match="trained without VecNormalize"):
        solvers.evaluate(model, envs)


@pytest.mark.parametrize("inner", [make, lambda: PowerCost(make())])
def test_a_normaliser_that_has_seen_no_data_is_refused(inner):
    env = gym.wrappers.NormalizeObservation(inner())
    with pytest.raises(InputError, match="NormalizeObservation has seen no observations"):
        solvers.evaluate(lambda seen: 1 * (seen[:, ::3] > 0), env)
    env.obs_rms.mean += 1.5  # as by a user who loads the statistics
    result = solvers.evaluate(lambda seen: 1 * (seen[:, ::3] > 0), env, episodes=64)
    assert abs(result.value - plain_value(lambda o: 1 * (o[:, ::3] > 1.5))[0]) <= 2 * result.error_bound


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
