"""`DualAscent` on every kind of env, and the episodes that never end."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv
from support import SMALL

import baselines
import ehdd_gym
import solvers
from ehdd_gym import InputError, Scenario
from ehdd_gym.wrappers import DualAscent

# The batteries are full again in every slot, so a plan is never clipped. An episode has 20 slots.
FED = Scenario(n_sensors=2, harvest_units=[5], power_budget_mw=2.5, constraint="mean", discount=0.5)
VECTORS = {
    "next step": lambda **options: gym.make_vec("EHDD-v0", 3, **options),
    "same step": lambda **options: gym.make_vec("EHDD-v0", 3, autoreset_mode="SameStep", **options),
    "sync": lambda **options: gym.make_vec("EHDD-v0", 3, vectorization_mode="sync", **options),
    "sync, same step": lambda **options: gym.make_vec(
        "EHDD-v0", 3, vectorization_mode="sync", vector_kwargs={"autoreset_mode": "SameStep"}, **options
    ),
    "async": lambda **options: gym.make_vec("EHDD-v0", 3, vectorization_mode="async", **options),
    "sb3": lambda **options: ehdd_gym.sb3_vec_env(num_envs=3, **options),
    "dummy": lambda **options: DummyVecEnv([lambda: gym.make("EHDD-v0", **options)] * 3),
}


def two_units(observations):
    return np.minimum(observations[:, ::3], 2)


@pytest.mark.parametrize("lifetime", ["fixed", "continuing"])
@pytest.mark.parametrize("criterion", ["discounted", "average"])
@pytest.mark.parametrize("kind", VECTORS)
def test_all_copies_share_a_multiplier_that_moves_by_their_mean_excess(kind, criterion, lifetime):
    scenario = FED.replace(criterion=criterion)
    envs = DualAscent(VECTORS[kind](scenario=scenario, lifetime=lifetime), multiplier=1.0, step_size=0.1)
    assert isinstance(envs, VecEnv if kind in ("sb3", "dummy") else gym.vector.VectorEnv)
    envs.reset()
    plans, powers_mw = np.array([[1, 1], [2, 1], [5, 2]]), []
    for _ in range(20):
        _, rewards, *_, info = envs.step(plans)
        if isinstance(envs, VecEnv):
            info = {key: np.array([own[key] for own in info]) for key in ("power_mw", "divergence", "penalty")}
        info = info.get("final_info", info)
        powers_mw.append(info["power_mw"].mean())
        assert info["penalty"] == pytest.approx(info["power_mw"] - 2.5)
        assert rewards == pytest.approx(info["divergence"] - info["penalty"], abs=1e-5)
    weights = np.full(20, 1 / 20) if criterion == "average" else 0.5 ** np.arange(1, 21)
    assert envs.history == pytest.approx([1, 1 + 0.1 * weights @ (np.array(powers_mw) - 2.5)])
    if kind in ("next step", "sync", "async") and lifetime == "fixed":
        assert envs.step(plans)[1].tolist() == [0, 0, 0]  # That step only restarts the copies.
    result = solvers.evaluate(two_units, envs)
    assert result.exact and "DualAscent" not in result.note
    envs.close()


@pytest.mark.parametrize("kind", ["next step", "sb3"])
def test_copies_whose_episodes_end_at_different_times_are_each_counted_once(kind):
    envs = DualAscent(VECTORS[kind](scenario=FED, lifetime="geometric"), 0.0, 0.01, 0.0, episodes_per_update=50)
    envs.seed(0) if kind == "sb3" else envs.reset(seed=0)
    envs.reset()
    while len(envs.history) <= 20:
        envs.step(np.full((3, 2), 2))
    # A first slot's battery is uniform, and can pay for 1.5 units on average. It has half of the weight.
    assert envs.multiplier / 20 / 0.01 == pytest.approx((3 + 4) / 2 - 2.5, abs=0.07)


def test_the_limit_is_rounded_to_whole_units_only_where_it_is_a_slots():
    for constraint, penalty in (("mean", 0.5), ("penalty", 1.0)):
        env = DualAscent(gym.make("EHDD-v0", scenario=FED, constraint=constraint), multiplier=1.0)
        for own in (env, copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
            own.reset(options={"state": [5, 0, 0] * 2})
            assert own.step([2, 1])[4]["penalty"] == penalty


def test_the_price_is_scaled_as_our_vec_env_scales_its_reward():
    (inner := ehdd_gym.sb3_vec_env(FED, 1)).reward_scale = 0.25
    (envs := DualAscent(inner, multiplier=2.0)).reset()
    _, (reward,), _, (info,) = envs.step(np.array([[0, 0]]))
    assert reward == pytest.approx(0.25 * (info["divergence"] + 5))


@pytest.mark.parametrize("kind", ["single", "inside copies", "next step", "sb3"])
def test_a_score_on_another_problem_points_to_the_mean_constraint(kind):
    scenario = FED.replace(constraint="penalty")
    if kind in VECTORS:
        env = DualAscent(VECTORS[kind](scenario=scenario))
    else:
        env = DualAscent(gym.make("EHDD-v0", scenario=scenario))
        env = env if kind == "single" else DummyVecEnv([lambda: env])
    assert 'constraint="mean"' in solvers.evaluate(two_units, env).note
    assert str(baselines.compare(env, {"mine": two_units}, fusion=False)).count('constraint="mean"') == 1


def test_copies_that_cannot_share_a_multiplier_are_refused():
    with pytest.raises(InputError, match="copies differ"):
        DualAscent(gym.vector.SyncVectorEnv([lambda mw=mw: gym.make("EHDD-v0", power_budget_mw=mw) for mw in (1, 2)]))
    with pytest.raises(InputError, match="EHDD"):
        DualAscent(gym.make_vec("CartPole-v1", 2, vectorization_mode="sync"))
    with pytest.raises(InputError, match="DictInfoToList"):
        DualAscent(gym.wrappers.vector.DictInfoToList(VECTORS["next step"]()))


def test_a_continuing_episode_ends_only_at_a_time_limit_and_plays_as_a_fixed_one():
    fixed, endless, limited = (
        gym.make("EHDD-v0", scenario=FED, **options)
        for options in ({}, {"lifetime": "continuing"}, {"lifetime": "continuing", "max_episode_steps": 50})
    )
    vector = gym.make_vec("EHDD-v0", 1, scenario=FED, lifetime="continuing", max_episode_steps=50)
    team = ehdd_gym.parallel_env(FED, lifetime="continuing")
    for env in (fixed, endless, limited, vector, team):
        env.reset(seed=0)
    for slot in range(1, 51):
        observation, _, *ends, _ = endless.step([1, 2])
        assert ends == [False, False] and (slot > 20 or (fixed.step([1, 2])[0] == observation).all())
        assert limited.step([1, 2])[2:4] == (False, slot == 50) == tuple(np.ravel(vector.step([[1, 2]])[2:4]))
        assert team.step(dict.fromkeys(team.agents, 1)) and team.agents


def test_a_seeded_reset_has_the_keys_of_a_step():
    limited = {"constraint": "mean", "power_budget_mw": 2}
    single = DualAscent(gym.make("EHDD-Pair-v0", **limited))
    several = DualAscent(gym.make_vec("EHDD-Pair-v0", 2, vectorization_mode="sync", **limited))
    for env in (single, several):
        assert set(env.reset(seed=0)[1]) == set(env.step(env.action_space.sample())[4])


@pytest.mark.parametrize("lifetime", ["fixed", "geometric"])
def test_dual_ascent_with_the_best_response_nears_the_dual_multiplier(lifetime):
    scenario = SMALL.replace(power_budget_mw=1)
    episodes = 4 if lifetime == "fixed" else 40  # The same number of slots.
    env = DualAscent(gym.make("EHDD-v0", scenario=scenario, lifetime=lifetime), episodes_per_update=episodes)
    env.reset(seed=0)
    for _ in range(300):
        response = solvers.solve_optimal(scenario.replace(constraint="price", multiplier=env.multiplier))
        for _ in range(episodes):
            observation, ended = env.reset()[0], False
            while not ended:
                observation, reward, terminated, truncated, info = env.step(response.predict(observation)[0])
                ended = terminated or truncated
    assert reward == pytest.approx(info["divergence"] - info["multiplier"] * (info["power_mw"] - 1))
    best = solvers.solve_optimal(scenario.replace(constraint="mean"))
    assert np.mean(env.history[-100:]) == pytest.approx(best.multiplier, rel=0.1)
