import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from scipy import stats
from stable_baselines3.common import env_util
from support import SMALL, PlainMDP, check_spec, run_checkers, run_python, spend_by_level, trim

import solvers
from ehdd_gym import InputError
from ehdd_gym.model import build_model, trimmed
from ehdd_gym.registry import PRESETS, SUITE


# The suite's ids are checked in test_suite_ids.py, which has their large tables of rewards at hand.
@pytest.mark.parametrize("env_id", [env_id for env_id in PRESETS if env_id not in SUITE])
def test_checkers_pass_without_warnings_and_the_spec_survives_json(env_id):
    run_checkers(env_id)
    check_spec(env_id)


def test_ways_to_give_a_scenario(tmp_path):
    SMALL.save(tmp_path / "s.toml")
    for source in (SMALL, SMALL.to_dict(), tmp_path / "s.toml", str(tmp_path / "s.toml")):
        assert gym.make("EHDD-Large-v0", scenario=source, prior_h1=0.3).unwrapped.scenario == SMALL.replace(
            prior_h1=0.3
        )
    with pytest.raises(InputError, match="Did you mean 'lifetime'"):
        gym.make("EHDD-v0", life_time="fixed")
    with pytest.raises(InputError, match=r"reward.*'sampled'"):
        gym.make("EHDD-v0", reward="sample")


def test_prefixed_id_needs_no_import_and_loads_nothing_heavy():
    code = "import sys, gymnasium as g; e = g.make('ehdd_gym:EHDD-Solar-v0'); e.reset(); e.step([1, 1, 1]);"
    assert run_python(code + "print({'torch', 'matplotlib', 'pandas', 'pvlib'} & set(sys.modules))").stdout == "set()\n"


@pytest.mark.parametrize("constraint", ["penalty", "hard", "price"])
@pytest.mark.parametrize("lifetime", ["fixed", "geometric"])
@pytest.mark.parametrize("reward", ["expected", "sampled"])
def test_rollouts_agree_with_evaluate(constraint, lifetime, reward):
    scenario = SMALL.replace(
        constraint=constraint, **{"divergence": "mixture"} if constraint == "hard" else {"multiplier": 0.3}
    )
    envs = gym.make_vec("EHDD-v0", 40_000, scenario=scenario, lifetime=lifetime, reward=reward)
    observations, _ = envs.reset(seed=1)
    weights, returns = np.ones(envs.num_envs), np.zeros(envs.num_envs)
    while weights.any():
        observations, rewards, terminated, truncated, _ = envs.step(spend_by_level(observations))
        assert not (terminated if lifetime == "fixed" else truncated).any()
        returns += weights * rewards
        weights *= ~(terminated | truncated) * (scenario.discount if lifetime == "fixed" else 1)
    assert abs(returns.mean() - solvers.evaluate(spend_by_level, scenario).value) < 4 * stats.sem(returns)


def test_start_and_one_step_frequencies_match_the_model():
    scenario = SMALL.replace(snr_db=12, prior_h1=0.4, channel_model="jakes", doppler=0.2, channel_levels=6)
    mdp, count, state = PlainMDP(scenario), 400_000, (3, 4, 0, 2, 1, 1)
    envs = gym.make_vec("EHDD-v0", count, scenario=scenario)

    def fits(observations, distribution):
        seen = np.bincount(
            np.ravel_multi_index(observations.T, envs.single_observation_space.nvec), minlength=len(distribution)
        )
        return (
            not seen[distribution == 0].any()
            and stats.chisquare(seen[distribution > 0], count * distribution[distribution > 0]).pvalue > 1e-3
        )

    assert fits(envs.reset(seed=0)[0], mdp.start)
    envs.reset(options={"state": state})
    observations, rewards, _, _, info = envs.step(np.tile([2, 3], (count, 1)))
    reward, _, _, distribution = mdp.step(state, (2, 3))
    assert fits(observations, distribution)
    assert rewards == pytest.approx(reward)
    fire = mdp.model.fire_probability[0]
    assert np.cov(info["transmitted"].T)[0, 1] == pytest.approx(0.24 * (fire[1] - fire[0]) ** 2, abs=0.003)


def test_trim_takes_from_the_largest_and_first():
    requests = np.random.default_rng(0).integers(4, size=(500, 6))
    model = build_model(SMALL.replace(n_sensors=6, snr_db=3, mean_gain=1, power_budget_mw=7))
    assert trimmed(model.budget, requests).tolist() == [list(trim(row, 7)) for row in requests.tolist()]


def test_types_info_and_time_limit():
    env = gym.make("EHDD-v0", fusion=True, n_sensors=1, power_budget_mw=2)
    assert (env.action_space.shape, env.action_space.dtype, env.observation_space.shape) == ((1,), np.int64, (3,))
    env.reset(seed=0, options={"state": [4, 0, 0], "unknown": 1})
    assert env.unwrapped.action_masks().tolist() == [True] * 5 + [False]
    _, reward, terminated, truncated, info = env.step([5])
    assert (type(reward), type(terminated), type(truncated)) == (float, bool, bool)
    assert (info["action"].tolist(), info["power_mw"], info["cost"]) == ([4], 4.0, 2.0)
    assert reward == info["divergence"] - info["penalty"]
    assert info["penalty"] == pytest.approx(2 * 0.7194355)
    later = [env.step([0]) for _ in range(99)]
    assert [step[3] for step in later] == [False] * 98 + [True]
    assert all(type(later[0][4][key]) is float for key in ("penalty", "cost", "power_mw"))
    assert not hasattr(env.unwrapped, "compute_reward")


@pytest.mark.parametrize(
    "action", [[-1, 0, 0], [6, 0, 0], [0.5, 0, 0], [np.nan, 0, 0], [1, 1], [[1, 1, 1]], 1, "abc", None, [1, [1], 1]]
)
def test_a_bad_action_raises_and_changes_nothing(action):
    env = gym.make("EHDD-v0").unwrapped
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    with pytest.raises(InputError, match="action"):
        env.step(action)
    assert data_equivalence(env.step([1, 1, 1]), twin.step(np.ones(3, np.float32)), exact=True)


@pytest.mark.parametrize("state", [[6, 0, 0] * 3, [0, 0, 0], [0, -1, 0] * 3, [0.5, 0, 0] * 3])
def test_a_bad_start_raises(state):
    with pytest.raises(InputError, match="state"):
        gym.make("EHDD-v0").reset(options={"state": state})


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_continues_identically(clone):
    env = gym.make("EHDD-v0", reward="sampled", lifetime="geometric", fusion=True)
    env.reset(seed=3)
    env.step([1, 2, 3])
    twin = clone(env)
    for _ in range(3):
        assert data_equivalence([env.step([2, 1, 0]), env.reset()], [twin.step([2, 1, 0]), twin.reset()], exact=True)


def test_arrays_handed_out_are_the_callers_own():
    env, twin = gym.make("EHDD-v0"), gym.make("EHDD-v0")
    handed = [env.reset(seed=0), *(env.step([1, 2, 3]) for _ in range(5))]
    kept = [copy.deepcopy(twin.reset(seed=0)), *(copy.deepcopy(twin.step([1, 2, 3])) for _ in range(5))]
    assert data_equivalence(handed, kept, exact=True)
    handed[-1][0][:] = 0
    assert data_equivalence(env.step([1, 1, 1]), twin.step([1, 1, 1]), exact=True)


def test_an_unseeded_reset_gives_a_new_episode():
    env = gym.make("EHDD-Large-v0")
    env.reset(seed=0)
    assert len({env.reset(options={})[0].tobytes() for _ in range(20)}) == 20


def test_rendering(capsys, monkeypatch):
    monkeypatch.setattr("matplotlib.backend_bases.FigureCanvasBase.required_interactive_framework", None)
    frames = {}
    for mode in ("ansi", "rgb_array", "human"):
        env = gym.make("EHDD-v0", render_mode=mode)
        env.reset(seed=0, options={"state": [5, 0, 0] * 3})
        before = env.render()
        env.step([3, 3, 0])
        frames[mode] = before, env.render()
        env.close()
    assert "battery [#####] 5/5" in frames["ansi"][0]
    assert "power 6 of 5 mW budget, OVER BUDGET" in frames["ansi"][1]
    assert frames["rgb_array"][0].dtype == np.uint8 and (frames["rgb_array"][0] != frames["rgb_array"][1]).any()
    assert frames["human"] == (None, None)


def test_sb3s_make_vec_env():
    envs = env_util.make_vec_env("EHDD-v0", 2)
    envs.reset()
    assert envs.render().ndim == 3
