"""Wake costs, leakage, one sun and the user's own tables, in the envs, the files and the flags."""

import json

import gymnasium as gym
import numpy as np
import pytest
from support import SMALL

import baselines
import ehdd_gym
import solvers
from ehdd_gym import InputError, Scenario, TooLargeError, wrappers

WIDE = SMALL.replace(
    wake_cost_units=[1, 2],
    leakage=0.1,
    shared_harvest=True,
    harvest_units=[[0, 4], [0, 2]],
    channel_matrix=[[0.7, 0.3], [0.1, 0.9]],
    reward_table=[[-1, -1.2, 0.5, 0.6], [0, 1, 1.5, 1.4]],
)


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
def test_bad_input_names_the_field(fields, message):
    with pytest.raises(InputError, match=f"^{message}"):
        SMALL.replace(**fields)


def test_options_that_cannot_apply_are_refused():
    with pytest.raises(InputError, match="reward_table"):
        gym.make("EHDD-v0", scenario=WIDE, reward="sampled")
    with pytest.raises(InputError, match="shared_sun"):
        gym.make("EHDD-v0", scenario=WIDE, replay=[0, 1, 2], shared_sun=False)


def test_a_channel_matrix_replaces_the_doppler():
    fast = Scenario(**WIDE.to_dict() | {"doppler": 50})
    assert solvers.solve_optimal(fast).value == solvers.solve_optimal(WIDE).value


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


@pytest.mark.parametrize("fitted", [{}, {"trace_scale": 1.0, "trace_edges": [0, 2]}])
def test_replay_keeps_a_sensor_in_its_shade(fitted):
    shaded = WIDE.replace(reward_table=None, battery_capacity=900, leakage=0, **fitted)
    env = gym.make("EHDD-v0", scenario=shaded, replay=[0, 4] * 10)
    env.reset(seed=0, options={"state": [0] * 6})
    for _ in range(40):
        observation, *_ = env.step([0, 0])
    assert observation[::3].tolist() == [80, 40] and observation[2] == observation[5]


def test_the_centred_reward_is_the_mean_idle_reward():
    # The channel is at its lower level a quarter of the time, where each of two sensors gets −1.
    assert wrappers.CentredReward(gym.make("EHDD-v0", scenario=WIDE)).offset == pytest.approx(-0.5)


@pytest.mark.parametrize("scenario", [SMALL, WIDE])
def test_files_hold_every_field_in_the_current_version(scenario, tmp_path):
    scenario.save(tmp_path / "scenario.toml")
    text = (tmp_path / "scenario.toml").read_text()
    assert "format_version = 5" in text and "leakage" in text
    assert Scenario.load(tmp_path / "scenario.toml") == scenario

    for solve in (solvers.solve_optimal, solvers.solve_suboptimal, solvers.solve_lookahead):
        solve(scenario).save(tmp_path / "policy.npz")
        assert json.loads(np.load(tmp_path / "policy.npz")["header"].tobytes())["format_version"] == 5
        loaded = solvers.load_policy(tmp_path / "policy.npz", scenario)
        assert solvers.evaluate(loaded, scenario) == solvers.evaluate(solve(scenario), scenario)
    record = baselines.compare(scenario, fusion=False).to_dict()
    assert record["format_version"] == 5 and Scenario(**record["scenario"]) == scenario


def test_a_file_that_could_not_be_read_back_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setattr(ehdd_gym.files, "MAX_SETTINGS_BYTES", 100)
    with pytest.raises(TooLargeError, match="read back"):
        WIDE.save(tmp_path / "large.toml")
    assert not (tmp_path / "large.toml").exists()


@pytest.mark.parametrize("algo", ["shared-ppo", "maskable-ppo", "q-learning"])
def test_recipes_train_within_the_batteries_and_load_again(algo, tmp_path):
    run = baselines.train(WIDE, algo, steps=1, evaluations=1)
    run.save(tmp_path / "run")
    loaded = baselines.load_run(tmp_path / "run")
    assert loaded.scenario == WIDE and solvers.evaluate(loaded, WIDE).value == pytest.approx(run.curve[-1]["value"])
    assert loaded.predict([1, 1, 0, 2, 1, 0])[0].tolist() == [0, 0]


@pytest.mark.parametrize("switch", [["--shared-harvest"], ["--shared-harvest", "true"], ["--shared-harvest=True"]])
def test_flags(ehdd, switch):
    SMALL.save("small.toml")
    tables = ["--channel-matrix", json.dumps(WIDE.channel_matrix), "--reward-table", json.dumps(WIDE.reward_table)]
    others = ["--wake-cost-units", "1,2", "--leakage", "0.1", "--harvest-units", "[[0,4],[0,2]]"]
    result = ehdd("solve", *switch, "small.toml", *tables, *others, "--json")
    assert Scenario(**result.json["scenario"]) == WIDE
