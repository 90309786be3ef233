"""A slot's reward under the detection objective, and the envs that pay it."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from plain_fusion import PlainFusion
from scipy import stats
from support import SMALL, WIDER

import ehdd_gym
from ehdd_gym import InputError, Scenario, TooLargeError
from ehdd_gym.model import build_model, roc
from ehdd_gym.registry import make_scenario

DETECT = make_scenario("EHDD-Detect-v0")


def paid(scenario, levels, units):
    env = gym.make("EHDD-v0", scenario=scenario)
    state = [part for level in levels for part in (scenario.battery_capacity, level, 0)]
    env.reset(seed=0, options={"state": state})
    return env.step(units)[4]["divergence"]


def test_the_id_has_the_reference_fields():
    assert Scenario(**WIDER["EHDD-Detect-v0"]["fields"]) == DETECT


@pytest.mark.parametrize("name", ["EHDD-Detect-v0", "default_with_detection"])
def test_reference_slot_errors(name):
    for slot in WIDER[name]["slot_error"]:
        reward = paid(Scenario(**WIDER[name]["fields"]), slot["last_levels"], slot["action"])
        assert 1 - reward == pytest.approx(slot["error"], abs=1e-6)


@pytest.mark.parametrize(
    "fields",
    [
        {"snr_db": -20},
        {"snr_db": [-5, 10, 25], "mean_gain": [40, 2, 0.2], "prior_h1": 0.3},
        {"snr_db": 40},
        {"snr_db": 40, "mean_gain": 100, "prior_h1": 0.9, "detection_probability": 0.6},
        {"snr_db": 12, "noise_power_mw": 300},
        {"snr_db": 8, "llr_threshold": 0, "mean_gain": 10, "channel_model": "jakes", "doppler": 0.2},
        {"source_snr_db": 70, "prior_h1": 0.4},
        {"source_snr_db": 40, "llr_threshold": 1, "quantizer": "mmae"},
    ],
    ids=str,
)
def test_the_reward_agrees_with_a_convolution(fields):
    scenario = Scenario(objective="detection", battery_capacity=3, channel_levels=2, **fields)
    plain = PlainFusion(scenario, step=5e-4 if np.max(scenario.snr_db) > 0 else 2e-5)
    for levels, units in [((0, 1, 1), (0, 3, 0)), ((1, 0, 1), (1, 0, 3)), ((1, 1, 0), (1, 3, 1))]:
        assert 1 - paid(scenario, levels, units) == pytest.approx(plain.error(levels, units), abs=1e-6)


@pytest.mark.parametrize("fields", [{}, {"snr_db": -10, "mean_gain": 5}, {"snr_db": 20, "prior_h1": 0.2}], ids=str)
def test_twenty_sensors_hold_their_stated_accuracy(fields):
    scenario = Scenario(objective="detection", n_sensors=20, battery_capacity=2, channel_levels=2, **fields)
    plain, rng = PlainFusion(scenario, step=5e-4), np.random.default_rng(0)
    assert build_model(scenario).fusion_errors.error_bound < 6e-4
    for share in (0.1, 0.3, 1):
        levels, units = rng.integers(2, size=20), rng.integers(1, 3, 20) * (rng.random(20) < share)
        assert 1 - paid(scenario, levels, units) == pytest.approx(plain.error(tuple(levels), tuple(units)), abs=2e-5)


def play(scenario, **options):
    envs = gym.make_vec("EHDD-v0", 4000, scenario=scenario, fusion=True, **options)
    observations, slots = envs.reset(seed=0)[0], []
    for _ in range(40):
        observations, *_, info = envs.step(observations[:, 1::3] % 2)
        slots.append([info["divergence"], info["decision"] == info["hypothesis"]])
    return np.moveaxis(slots, 1, 0)


@pytest.mark.parametrize(
    "scenario",
    [DETECT, SMALL.replace(objective="detection", prior_h1=0.3, source_snr_db=70), DETECT.replace(n_sensors=20)],
    ids=["stock", "random deployment", "20 sensors"],
)
def test_the_envs_own_fusion_centre_agrees_with_the_reward(scenario):
    expected, is_right = play(scenario)
    surprise = (is_right - expected).ravel()
    assert abs(surprise.mean()) < 4 * stats.sem(surprise) < 0.005
    sampled, is_right_again = play(scenario, reward="sampled")
    assert np.array_equal(sampled, is_right) and np.array_equal(is_right_again, is_right)


@pytest.mark.parametrize("reward", ["expected", "sampled"])
def test_every_env_pays_alike_and_agents_share_evenly(reward):
    single, team = (make("EHDD-Detect-v0", reward=reward) for make in (gym.make, ehdd_gym.parallel_env))
    vector, rng = gym.make_vec("EHDD-Detect-v0", 2, reward=reward), np.random.default_rng(0)
    single.reset(seed=3), team.reset(seed=3), vector.reset(seed=[3, 4])
    for action in rng.integers(0, 4, (40, 3)):
        total, shares = single.step(action)[1], team.step(dict(zip(team.agents, action, strict=True)))[1]
        assert vector.step([action, action])[1][0] == pytest.approx(total)
        assert list(shares.values()) == pytest.approx([total / 3] * 3)


@pytest.mark.parametrize("seed", range(8))
def test_the_tests_that_a_chord_spares_would_not_have_changed_a_roc(seed, monkeypatch):
    generator = np.random.default_rng(seed)
    false_alarm, miss = 10 ** generator.uniform(-5, -0.4, 2)
    rates = np.array([false_alarm, 1 - miss, 1 - false_alarm, miss])
    reports = [roc.Report(10 ** generator.uniform(-2, 2, 5), generator.dirichlet(np.ones(5)), rates) for _ in range(2)]

    def polygons():
        first, second = (roc.report_roc(report, 1e-6) for report in reports)
        return first, second, roc.pair_roc(first, second, 1e-6)

    spared = polygons()
    monkeypatch.setattr(roc, "_may_need_a_test", lambda lower, *_: np.ones(lower.shape[1], bool))
    np.testing.assert_equal(spared, polygons())


def test_the_objective_changes_no_history():
    envs = [gym.make("EHDD-Detect-v0", objective=name) for name in ("detection", "divergence")]
    histories = [[env.reset(seed=1)[0], *(env.step([1, 2, 0])[0] for _ in range(50))] for env in envs]
    assert np.array_equal(*histories)


def test_a_pickled_env_pays_the_same():
    env = gym.make("EHDD-Detect-v0", n_sensors=8)
    env.reset(seed=0)
    copy = pickle.loads(pickle.dumps(env))
    assert [env.step([1] * 8)[1] for _ in range(5)] == [copy.step([1] * 8)[1] for _ in range(5)]


def test_what_cannot_apply_is_refused():
    with pytest.raises(InputError, match=r"reward_table.*objective|objective.*reward_table"):
        SMALL.replace(objective="detection", reward_table=np.zeros((2, 4)))
    with pytest.raises(InputError, match="objective"):
        Scenario(objective="error")
    with pytest.raises(TooLargeError, match="up to 100 sensors"):
        gym.make("EHDD-Detect-v0", n_sensors=101)
