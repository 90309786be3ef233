from dataclasses import astuple

import gymnasium as gym
import numpy as np
import pytest
from scipy import integrate, stats
from support import SMALL, spend_by_level

import solvers
from ehdd_gym import Scenario
from ehdd_gym.model.arrays import build_model


def always(units):
    return lambda observations: np.full_like(observations[:, ::3], units)


@pytest.fixture(params=["exact", "simulate"])
def method(request):
    return request.param


@pytest.mark.parametrize(("snr_db", "prior_h1"), [(3, 0.5), (10, 0.3)])
def test_one_sensor_against_quadrature(snr_db, prior_h1, method):
    scenario = Scenario(n_sensors=1, harvest_units=[5], snr_db=snr_db, prior_h1=prior_h1)
    rates = build_model(scenario).fire_probability[0]

    def mistakes(z):
        mean = np.sqrt(2 * 3 * z)
        y = np.linspace(-9, mean + 9, 20_001)
        sent, silent = np.exp(-((y - mean) ** 2) / 2), np.exp(-(y**2) / 2)
        f0, f1 = ((p * sent + (1 - p) * silent) / np.sqrt(2 * np.pi) for p in rates)
        declared = prior_h1 * f1 > (1 - prior_h1) * f0
        return np.exp(-z) * np.trapezoid([f0 * declared, f1 * ~declared], y)

    false_alarm, miss = integrate.quad_vec(mistakes, 0, 25, epsabs=1e-4, limit=30)[0]
    found = solvers.error_probability(always(3), scenario, method=method)
    # An exact result is far closer than this quadrature is.
    allowed = 2e-5 if found.exact else 2 * found.error_bound
    assert abs(found.value - (1 - prior_h1) * false_alarm - prior_h1 * miss) < allowed < 0.002
    assert [found.false_alarm_rate, found.miss_rate] == pytest.approx([false_alarm, miss], abs=0.004)
    assert found.consumed_power_mw == pytest.approx(3 * (rates @ [1 - prior_h1, prior_h1]))


@pytest.mark.parametrize("prior_h1", [0.2, 0.5, 0.9])
def test_silence_gives_the_smaller_prior(prior_h1, method):
    found = solvers.error_probability(always(0), SMALL.replace(prior_h1=prior_h1), method=method, episodes=10)
    assert found.value == pytest.approx(min(prior_h1, 1 - prior_h1), abs=1e-14)


def test_agrees_with_the_envs_counted_decisions(method):
    envs = gym.make_vec("EHDD-v0", 5000, scenario=SMALL, fusion=True, discount=0.99, prior_h1=0.4)
    observations, wrong = envs.reset(seed=0)[0], []
    for _ in range(130):
        observations, *_, info = envs.step(spend_by_level(observations))
        wrong.append(info["decision"] != info["hypothesis"])
    found, counted = solvers.error_probability(spend_by_level, envs, method=method), np.mean(wrong[30:], axis=0)
    assert abs(found.value - counted.mean()) < found.error_bound + 3 * stats.sem(counted)


def test_resolves_a_rate_that_counting_never_could():
    # With so much power the centre hears each sensor's verdict, and errs as a vote does.
    scenario = Scenario(n_sensors=40, harvest_units=[5], snr_db=9, energy_unit_mj=1e12, power_budget_mw=1e15)
    without, with_event = (stats.binom.pmf(range(41), 40, p) for p in build_model(scenario).fire_probability[0])
    expected, found = np.minimum(without, with_event).sum() / 2, solvers.error_probability(always(1), scenario)
    assert expected < 1e-10
    assert abs(found.value - expected) < 2 * found.error_bound < 0.3 * expected


def test_a_rate_that_rests_on_unlucky_networks():
    # The true value is from the convolution in benchmarks/intervals.py.
    scenario = Scenario(n_sensors=100, snr_db=10, doppler=0, harvest_units=[1], power_budget_mw=100)
    found = solvers.error_probability(always(1), scenario)
    assert abs(found.value - 3.569e-8) < found.error_bound < 0.5 * found.value


def test_long_dark_spells_give_a_narrow_interval():
    # Networks in the dark err half the time and the others hardly ever, which is far from log-normal.
    sun = {"harvest_units": [0, 1], "harvest_matrix": [[0.996, 0.004], [0.001, 0.999]], "shared_harvest": True}
    scenario = Scenario(snr_db=20, detection_probability=0.999, mean_gain=300, battery_capacity=2, **sun)
    exact, found = (solvers.error_probability(always(1), scenario, method=way) for way in ("exact", "simulate"))
    assert abs(found.value - exact.value) < found.error_bound < 0.15 * exact.value and "unlucky" not in found.note


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("snr_db", [-100, 60, 200])
@pytest.mark.parametrize(
    "fields", [{"energy_unit_mj": 1e-9}, {"energy_unit_mj": 1e9}, {"llr_threshold": 0, "energy_unit_mj": 1e6}]
)
def test_finite_at_any_snr(snr_db, fields, method):
    found = solvers.error_probability(always(1), SMALL.replace(snr_db=snr_db, **fields), method=method, episodes=50)
    assert np.isfinite(astuple(found)).all() and 0 <= found.value <= 0.5 + found.error_bound + 1e-12


def test_is_long_run_even_when_batteries_drain_slowly(method):
    scenario = Scenario(
        n_sensors=1, battery_capacity=200, harvest_units=[0], snr_db=20, detection_probability=0.1, discount=0.5
    )
    assert solvers.error_probability(always(1), scenario, method=method, episodes=100).value == pytest.approx(0.5)
