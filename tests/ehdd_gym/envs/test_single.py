import copy
import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from scipy import stats
from stable_baselines3.common import env_util
from support import SMALL, WIDE, PlainMDP, check_spec, run_checkers, run_python, spend_by_level, trim

import ehdd_gym
import solvers
from ehdd_gym import InputError, Scenario, wrappers
from ehdd_gym.model import build_model, trimmed
from ehdd_gym.registry import PRESETS, SUITE


# The suite's ids are checked in ehdd_gym/test_suite.py, which has their large tables of rewards at hand.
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
    assert (
        run_python(code + "print({'torch', 'jax', 'matplotlib', 'pandas', 'pvlib'} & set(sys.modules))").stdout
        == "set()\n"
    )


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


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"wake_cost_units": -1}, "wake_cost_units"),
        ({"wake_cost_units": 0.5}, "wake_cost_units"),
        ({"wake_cost_units": [1, 2, 3]}, "wake_cost_units: has 3 entries"),
        ({"leakage": 1.5}, "leakage"),
        ({"leakage": float("nan")}, "leakage"),
        ({"shared_harvest": "sometimes"}, "shared_harvest"),
        ({"shared_harvest": True, "harvest_persistence": [0.2, 0.3]}, "harvest_persistence: .*one chain"),
        ({"shared_harvest": True, "harvest_matrix": [np.eye(2)] * 2}, "harvest_matrix: .*one chain"),
        ({"harvest_units": range(65)}, "harvest_units: .*shared_harvest"),
        ({"harvest_units": range(513), "shared_harvest": True}, "harvest_units: .*512"),
        ({"channel_matrix": np.eye(3)}, "channel_matrix: give 2 rows.*channel_levels"),
        ({"channel_matrix": [[0.5, 0.4], [0, 1]]}, "channel_matrix: row 0 sums to 0.9"),
        ({"channel_matrix": [[0.5, 0.1], [0.5, 0.9]]}, "channel_matrix: .*transpose"),
        ({"channel_matrix": [[np.nan, 1], [0, 1]]}, r"channel_matrix\[0\]\[0\]"),
        ({"channel_matrix": [0.5, 0.5]}, "channel_matrix"),
        ({"reward_table": np.zeros((4, 2))}, "reward_table: give 2 rows"),
        ({"reward_table": [[0, 1, 2, 3], [0, 1]]}, "reward_table: give 2 rows"),
        ({"reward_table": np.zeros((3, 2, 4))}, "reward_table: has 3 entries"),
        ({"reward_table": [[0, 1, 2, 3], [0, 1, np.inf, 3]]}, r"reward_table\[1\]\[2\]"),
        ({"reward_table": [0, 1, 2, 3]}, "reward_table"),
        ({"reward_table": np.log1p}, "reward_table"),
    ],
)
def test_bad_losses_suns_and_tables_name_the_field(fields, message):
    with pytest.raises(InputError, match=f"^{message}"):
        SMALL.replace(**fields)


def test_options_that_cannot_apply_are_refused():
    with pytest.raises(InputError, match="reward_table"):
        gym.make("EHDD-v0", scenario=WIDE, reward="sampled")
    with pytest.raises(InputError, match="shared_sun"):
        gym.make("EHDD-v0", scenario=WIDE, replay=[0, 1, 2], shared_sun=False)


def test_every_env_follows_the_masks_and_one_sun():
    state, masks = [3, 1, 1, 3, 0, 1], [1, 1, 1, 0, 1, 1, 0, 0]
    single, vector = gym.make("EHDD-v0", scenario=WIDE, render_mode="ansi"), gym.make_vec("EHDD-v0", 2, scenario=WIDE)
    team, sb3 = ehdd_gym.parallel_env(WIDE), ehdd_gym.sb3_vec_env(WIDE, 2)
    for env in (single, vector, team):
        seen, _ = env.reset(seed=0, options={"state": state})
        with pytest.raises(InputError, match=r"state: .*harvest levels differ"):
            env.reset(options={"state": [3, 1, 0, 3, 0, 1]})
    sb3.set_options({"state": state})
    sb3.reset()
    assert single.unwrapped.action_masks().tolist() == masks
    assert vector.action_masks().tolist() == sb3.action_masks().tolist() == [masks] * 2
    assert np.ravel([view["action_mask"] for view in seen.values()]).tolist() == masks
    joint = wrappers.DiscreteActions(single)
    assert joint.action_masks().sum() == 6

    _, reward, _, _, info = single.step([3, 3])
    assert info["action"].tolist() == [2, 1] and reward == pytest.approx(1.5 - 1.2)
    assert "power 3 of 3 mW" in single.render()
    assert team.step({"sensor_0": 3, "sensor_1": 3})[1] == pytest.approx({"sensor_0": 1.5, "sensor_1": -1.2})
    levels = np.array([vector.step([[1, 1]] * 2)[0][:, 2::3] for _ in range(200)])
    assert (levels[..., 0] == levels[..., 1]).all() and 0.3 < levels.mean() < 0.7


def test_leakage_leaves_the_rest_of_a_seeded_episode_alone():
    episodes = []
    for leakage in (0, 0.3):
        env = gym.make("EHDD-v0", leakage=leakage)
        env.reset(seed=1)
        episodes.append(np.array([env.step([1, 1, 1])[0] for _ in range(50)]).reshape(50, 3, 3))
    assert (episodes[0][..., 1:] == episodes[1][..., 1:]).all()
    assert episodes[0][..., 0].sum() > episodes[1][..., 0].sum()


@pytest.mark.parametrize("switch", [["--shared-harvest"], ["--shared-harvest", "true"], ["--shared-harvest=True"]])
def test_the_flags_of_losses_one_sun_and_tables(ehdd, switch):
    SMALL.save("small.toml")
    tables = ["--channel-matrix", json.dumps(WIDE.channel_matrix), "--reward-table", json.dumps(WIDE.reward_table)]
    others = ["--wake-cost-units", "1,2", "--leakage", "0.1", "--harvest-units", "[[0,4],[0,2]]"]
    result = ehdd("solve", *switch, "small.toml", *tables, *others, "--json")
    assert Scenario(**result.json["scenario"]) == WIDE


@pytest.mark.filterwarnings("error")
def test_a_misspelt_reset_option():
    vector, sb3 = gym.make_vec("EHDD-v0", 2), ehdd_gym.sb3_vec_env("EHDD-v0", 2)
    for env in (gym.make("EHDD-v0"), vector, ehdd_gym.parallel_env()):
        with pytest.raises(InputError, match=r"'sate' is no option.*Did you mean 'state'"):
            env.reset(options={"sate": [0] * 9})
    sb3.set_options({"sate": [0] * 9})
    with pytest.raises(InputError, match="'sate'"):
        sb3.reset()
    with pytest.warns(UserWarning, match="'difficulty' is no option"):
        vector.reset(options={"difficulty": 2})
    vector.reset(options={"reset_mask": np.array([True, False])})
    with pytest.raises(InputError, match="options: give a dict"):
        vector.reset(options=[0] * 9)
