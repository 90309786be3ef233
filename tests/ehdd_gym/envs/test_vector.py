import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecMonitor
from support import run_python

import ehdd_gym
from ehdd_gym import InputError

OPTIONS = {"discount": 0.6, "reward": "sampled", "fusion": True, "constraint": "hard"}


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("lifetime", ["fixed", "geometric"])
def test_native_plays_as_single_envs_do(mode, lifetime):
    native = gym.make_vec("EHDD-v0", 3, autoreset_mode=mode, lifetime=lifetime, **OPTIONS)
    singles = gym.make_vec("EHDD-v0", 3, "sync", {"autoreset_mode": mode}, lifetime=lifetime, **OPTIONS)
    assert native.metadata["autoreset_mode"] is mode
    assert (native.reset(seed=[4, 5, 6])[0] == singles.reset(seed=[4, 5, 6])[0]).all()
    native.action_space.seed(0)
    for _ in range(80):
        actions = native.action_space.sample()
        (*ours, our_info), (*theirs, their_info) = native.step(actions), singles.step(actions)
        for mine, other in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(mine, other, rtol=1e-12)
        infos = [(our_info, their_info)]
        if "final_info" in their_info:
            infos.append((our_info["final_info"], their_info["final_info"]))
        for mine, other in infos:
            for key in (key for key in other if key[0] != "_" and key != "final_info"):
                present = other[f"_{key}"]
                assert mine[f"_{key}"][present].all()
                np.testing.assert_allclose(mine[key][present].tolist(), other[key][present].tolist(), rtol=1e-12)


def test_a_copy_plays_alike_wherever_it_sits_in_a_large_batch():
    rows = [0, 127, 128, 255, 256, 299]
    many, few = (gym.make_vec("EHDD-v0", count, lifetime="geometric", **OPTIONS) for count in (300, len(rows)))
    many.reset(seed=list(range(300)))
    few.reset(seed=rows)
    many.action_space.seed(0)
    for _ in range(30):
        actions = many.action_space.sample()
        for large, small in zip(many.step(actions)[:4], few.step(actions[rows])[:4], strict=True):
            np.testing.assert_allclose(large[rows], small, rtol=1e-12)


@pytest.mark.parametrize(("limit", "length"), [(None, 100), (-1, 100), (7, 7)])
def test_raw_entry_point_arguments(limit, length):
    envs = gym.make_vec("EHDD-v0", 2, max_episode_steps=limit, render_mode="ansi", disable_env_checker=True)
    envs.reset(seed=0)
    steps = [envs.step(np.ones((2, 3), int)) for _ in range(length + 1)]
    assert [bool(step[3].all()) for step in steps] == [False] * (length - 1) + [True, False]
    assert not steps[-1][1].any() and not steps[-1][4]["_cost"].any()
    assert len(envs.render()) == 2


def test_reset_mask_and_disabled_autoreset():
    envs = gym.make_vec("EHDD-Large-v0", 3, autoreset_mode="Disabled", max_episode_steps=1)
    envs.reset(seed=0)
    before = envs.step(np.zeros((3, 10), int))[0]
    options = {"reset_mask": np.array([True, False, True])}
    assert (envs.reset(options=options)[0] == before).all(axis=1).tolist() == [False, True, False]
    assert "reset_mask" in options
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(np.zeros((3, 10), int))


def test_neighbouring_seeds_share_no_streams():
    native, sb3 = gym.make_vec("EHDD-Large-v0", 50), ehdd_gym.sb3_vec_env("EHDD-Large-v0", 50)
    for reset in (lambda seed: native.reset(seed=seed)[0], lambda seed: sb3.seed(seed) and sb3.reset()):
        assert len(np.unique(np.vstack([reset(0), reset(1), reset(0)]), axis=0)) == 100


def test_one_bad_action_stops_the_whole_batch():
    envs, twin = gym.make_vec("EHDD-v0", 2), gym.make_vec("EHDD-v0", 2)
    envs.reset(seed=0), twin.reset(seed=0)
    for actions in ([[1, 1, 1], [1, 1, 9]], [1, 1, 1]):
        with pytest.raises(InputError, match="action"):
            envs.step(actions)
    assert (envs.step(np.ones((2, 3)))[0] == twin.step(np.ones((2, 3)))[0]).all()
    with pytest.raises(ehdd_gym.TooLargeError, match="num_envs"):
        gym.make_vec("EHDD-v0", 10**12)


@pytest.mark.parametrize("lifetime", ["fixed", "geometric"])
def test_sb3_vec_env(lifetime):
    envs = VecMonitor(ehdd_gym.sb3_vec_env(num_envs=4, discount=0.5, lifetime=lifetime))
    twin = gym.make_vec("EHDD-v0", 4, discount=0.5, lifetime=lifetime, autoreset_mode=AutoresetMode.SAME_STEP)
    envs.seed(5)
    assert (envs.reset() == twin.reset(seed=5)[0]).all()
    episodes = 0
    for _ in range(45):
        observations, rewards, ended, infos = envs.step(np.full((4, 3), 2))
        expected, expected_rewards, _, truncated, info = twin.step(np.full((4, 3), 2))
        assert (observations == expected).all() and rewards == pytest.approx(expected_rewards)
        for row in np.flatnonzero(ended):
            assert (infos[row]["terminal_observation"] == info["final_obs"][row]).all()
            assert infos[row]["TimeLimit.truncated"] == truncated[row] == (lifetime == "fixed")
            episodes += "episode" in infos[row]
    assert episodes >= 8
    assert envs.get_attr("render_mode") == [None] * 4
    assert np.shape(envs.env_method("action_masks")) == (4, 18)
    with pytest.raises(AttributeError):
        envs.get_attr("no_such_name")


def test_max_episode_steps_truncates_an_sb3_env():
    envs = ehdd_gym.sb3_vec_env(n_sensors=1, num_envs=2, max_episode_steps=3)
    envs.reset()
    steps = [envs.step(np.zeros((2, 1), int)) for _ in range(6)]
    assert [dones.all() for _, _, dones, _ in steps] == [False, False, True] * 2
    assert steps[2][3][0]["TimeLimit.truncated"]


@pytest.mark.skipif(sys.platform != "linux", reason="it needs fork")
def test_workers_start_after_threaded_solving():
    code = """
import gymnasium as gym, multiprocessing, solvers
value = solvers.solve_optimal("EHDD-v0").value
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply(solvers.solve_optimal, ("EHDD-v0",)).value == value
for context in ("fork", "spawn"):
    envs = gym.make_vec("ehdd_gym:EHDD-Pair-v0", 1, "async", {"context": context})
    envs.reset(seed=0)
    print(envs.step([[1, 1]])[0].shape, round(solvers.solve_optimal(envs).value, 2))
    envs.close()
"""
    result = run_python(code)
    assert result.stdout == "(1, 6) 34.97\n" * 2, result.stderr
