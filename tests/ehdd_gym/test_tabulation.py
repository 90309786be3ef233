import math

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from support import SMALL, random_wider_scenario

import ehdd_gym
from ehdd_gym import InputError, tabulate_reward
from ehdd_gym.model import build_model
from ehdd_gym.model.divergence import gaussian_divergence


def plain_table(scenario, function, jumps=()):
    """By SciPy's quadrature, told where the jumps are."""
    model = build_model(scenario)
    means = np.full(model.reward.shape, float(function(0.0)))
    for kind, level, units in np.ndindex(means.shape):
        low, high = np.append(model.edges[kind], model.edges[kind, -1] + 60)[level : level + 2]
        if snr := model.unit_snr[kind] * units:
            points = [z for z in (*np.divide(jumps, snr), *np.geomspace(1e-9, 10, 11)) if low < z < high]
            total, _ = quad(lambda z, s, a: function(s * z) * math.exp(a - z), low, high, (snr, low), points=points)
            means[kind, level, units] = total / -math.expm1(low - high)
    return (model.transmit_probability[:, None, None] * (model.channel_matrix @ means))[model.kind]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("shape", ["throughput", "outage", "rates", "window", "root"])
def test_holds_1e_6_through_steps_and_bends(seed, shape):
    rng = np.random.default_rng(seed)
    scenario, step = random_wider_scenario(seed, noise_power_mw=10 ** rng.uniform(-4, 1)), rng.uniform(0.1, 9)
    function, jumps = {
        "throughput": (lambda snr: np.log2(1 + snr), []),
        "outage": (lambda snr: snr > step, [step]),
        # These two take one number at a time.
        "rates": (lambda snr: min(math.floor(math.log2(1 + snr)), 6), 2.0 ** np.arange(1, 7) - 1),
        "window": (lambda snr: -30 if step < snr < 1.02 * step else 0, [step, 1.02 * step]),
        "root": (lambda snr: np.minimum(np.sqrt(snr), step), [step**2]),
    }[shape]
    expected = plain_table(scenario, function, jumps)
    table = np.broadcast_to(tabulate_reward(scenario, function), expected.shape)
    np.testing.assert_allclose(table, expected, rtol=0, atol=1e-7)


def test_the_papers_divergence_comes_back():
    scenario = SMALL.replace(snr_db=5, channel_thresholds=[0, 0.1, 20], doppler=0, mean_gain=1)
    model = build_model(scenario)
    table = tabulate_reward(
        gym.make("EHDD-v0", scenario=scenario), lambda s: gaussian_divergence(s, model.log_rates[0])
    )
    np.testing.assert_allclose(table, model.reward[0], rtol=1e-9)


def test_sensors_get_their_own_tables_only_where_those_differ():
    assert tabulate_reward(SMALL, np.log1p).shape == (2, 2, 4)
    assert tabulate_reward({"leakage": [0, 0.1, 0.2]}, np.log1p).shape == (3, 6)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (np.log2, "-inf at an SNR of 0"),
        (math.log2, "fails at an SNR of 0"),
        (lambda snr: np.where(snr > 3, np.nan, 1), "nan"),
        (lambda snr: [1, 2], "one finite number"),
        (lambda snr: np.random.default_rng(0).random(np.shape(snr)), "too often"),
        (3, "give a function"),
    ],
)
def test_a_function_that_cannot_be_averaged_is_refused(function, message):
    with pytest.raises(InputError, match=f"^function: .*{message}"):
        tabulate_reward(SMALL, function)


def test_a_reward_table_follows_the_delay():
    # Half of all gains are in the upper level, where one unit always passes this SNR.
    fields = {"channel_levels": 2, "mean_gain": 1, "feedback_delay": 0}
    table = ehdd_gym.tabulate_reward(fields, lambda snr: snr > np.log(2))
    np.testing.assert_allclose(table[:, 1], [0, ehdd_gym.sensor_rates(fields).transmit_probability[0]], atol=1e-6)


def test_each_sensors_own_rates():
    rates = ehdd_gym.sensor_rates(gym.make("EHDD-v0", snr_db=[0, 6, 0], llr_threshold=[0, 0, 1]))
    signals, thresholds = 10 ** (np.array([0, 6, 0]) / 20), np.array([0, 0, 1])
    np.testing.assert_allclose(rates.false_alarm_rate, stats.norm.sf(thresholds / signals + signals / 2))
    np.testing.assert_allclose(rates.detection_rate, stats.norm.sf(thresholds / signals - signals / 2))
