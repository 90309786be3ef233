"""Feedback with no delay, independent fading and the airtime, in the model, the solvers, the envs and the files."""

import json
import tomllib
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from plain_fusion import PlainFusion, gains_within
from scipy import stats
from support import SMALL, PlainMDP, figures_of, own_value, random_radio_scenario, spend_by_level

import baselines
import ehdd_gym
import solvers
from ehdd_gym import InputError, Scenario, traces
from ehdd_gym.model import build_model

RADIO = {"feedback_delay": 0, "channel_model": "independent", "airtime_s": 0.5}


class PlainRadio(PlainMDP):
    """Its reward is the manual's formula for J, integrated over the level on which the report travels."""

    def __init__(self, scenario):
        super().__init__(scenario)
        self._own_reward = cache(self._own_reward)

    def reward(self, levels, units):
        return sum(self._own_reward(*own) for own in zip(range(len(units)), levels, units, strict=True))

    def _own_reward(self, sensor, seen_level, units):
        scenario, kind = self.scenario, self.model.kind[sensor]
        edges, (p_f, p_d) = np.append(self.model.edges[kind], np.inf), self.model.fire_probability[kind]
        if scenario.feedback_delay == 0:
            chances = np.eye(len(edges) - 1)[seen_level]
        elif scenario.channel_model == "independent":
            chances = -np.diff(np.exp(-edges))
        else:
            chances = self.model.channel_matrix[kind, seen_level]
        power_mw, total = units * scenario.energy_unit_mj / scenario.airtime_s, 0.0
        a, b = p_f * (1 - p_d) + p_d * (p_d - p_f), p_d * (1 - p_d)
        c, d = p_d * (1 - p_f) - p_f * (p_d - p_f), p_f * (1 - p_f)
        for level, chance in enumerate(chances):
            gains, weights = gains_within(*edges[level : level + 2])
            snr = gains * own_value(scenario, "mean_gain", sensor) * power_mw / scenario.noise_power_mw
            total += chance * weights @ ((1 + a * snr) / (1 + b * snr) + (1 + c * snr) / (1 + d * snr))
        return ((1 - scenario.prior_h1) * p_f + scenario.prior_h1 * p_d) * total


@pytest.mark.parametrize(
    ("fields", "late", "at_once"),
    [
        ({}, 40.987649, 41.111185),
        ({"channel_model": "independent"}, 40.778442, 41.368227),
        ({"objective": "detection"}, 6.885593, 6.897368),
    ],
)
def test_reference_values(fields, late, at_once):
    values = [solvers.solve_optimal({"n_sensors": 2, "feedback_delay": delay, **fields}).value for delay in (1, 0)]
    assert values == pytest.approx([late, at_once], abs=5e-6)


def test_late_feedback_on_independent_fading_is_worth_nothing():
    fields = {"n_sensors": 2, "channel_model": "independent"}
    values = [solvers.solve_optimal({**fields, "channel_levels": levels}).value for levels in (1, 2, 7)]
    assert np.ptp(values) < 2e-6


def test_independent_fading_draws_each_level_by_its_own_probability():
    scenario = Scenario(channel_model="independent", channel_thresholds=[0, 1, 2], mean_gain=2)
    chances = -np.diff(np.exp(-np.array([0, 1, 4, np.inf]) / 2))
    np.testing.assert_allclose(build_model(scenario).channel_matrix[0], [chances] * 3)


@pytest.mark.parametrize("seed", range(16))
def test_the_solvers_agree_with_a_plain_mdp(seed):
    scenario = random_radio_scenario(seed)
    mdp, best = PlainRadio(scenario), solvers.solve_optimal(scenario)
    np.testing.assert_allclose(best.state_value(mdp.states), mdp.optimum(), rtol=1e-6, atol=2e-6)
    truth = mdp.evaluate(lambda state: [(1, spend_by_level(np.array([state]))[0])])
    np.testing.assert_allclose(figures_of(solvers.evaluate(spend_by_level, scenario)), truth, rtol=1e-6, atol=1e-6)
    bound = solvers.upper_bound(scenario, paths=200)
    assert best.value - 2e-6 <= bound.value + bound.error_bound


@pytest.mark.parametrize("seed", [0, 1, 8, 13])
def test_a_slots_error_agrees_with_a_plain_convolution(seed):
    scenario = random_radio_scenario(seed)
    levels = np.full(scenario.n_sensors, scenario.channel_levels - 1)
    units = np.ones(scenario.n_sensors, dtype=int)
    (ours,) = build_model(scenario).fusion_errors.probabilities(levels[None], units[None])
    assert ours == pytest.approx(PlainFusion(scenario).error(tuple(levels), tuple(units)), abs=2e-6)


@pytest.mark.parametrize("objective", ["divergence", "detection"])
@pytest.mark.parametrize("seed", [16, 17, 20, 24, 25, 30])
def test_sampled_rewards_and_decisions_agree_with_the_solvers(seed, objective):
    scenario = random_radio_scenario(seed, discount=0.7, objective=objective, leakage=0.1)
    envs = gym.make_vec("EHDD-v0", 5000, scenario=scenario, reward="sampled", fusion=True, lifetime="continuing")
    observations, returns, errors = envs.reset(seed=seed)[0], 0.0, 0.0
    for slot in range(60):
        observations, rewards, _, _, info = envs.step(spend_by_level(observations))
        returns += scenario.discount**slot * rewards
        errors += (slot >= 36) * (info["decision"] != info["hypothesis"]) / 24
    assert abs(returns.mean() - solvers.evaluate(spend_by_level, scenario).value) < 4 * stats.sem(returns)
    exact = solvers.error_probability(spend_by_level, scenario)
    assert abs(errors.mean() - exact.value) < 4 * stats.sem(errors)
    simulated = solvers.error_probability(spend_by_level, scenario, method="simulate")
    assert abs(simulated.value - exact.value) <= 2 * simulated.error_bound + 1e-6


@pytest.mark.parametrize("delay", [0, 1])
def test_the_report_travels_on_the_level_that_the_policy_sees_only_with_no_delay(delay):
    # The level flips in each slot, and the low one carries nothing.
    fields = {"n_sensors": 1, "channel_thresholds": [0, 1e-4], "channel_matrix": [[0, 1], [1, 0]], "mean_gain": 1e4}
    envs = gym.make_vec("EHDD-v0", 2000, feedback_delay=delay, fusion=True, snr_db=20, **fields)
    envs.reset(seed=0, options={"state": [5, 1, 0]})
    info = envs.step(np.ones((2000, 1), dtype=int))[-1]
    assert np.mean(info["decision"] != info["hypothesis"]) == pytest.approx([0.05, 0.5][delay], abs=0.04)


def test_a_short_airtime_is_a_higher_power_whatever_the_slot():
    on_air = SMALL.replace(slot_s=3600, airtime_s=0.004, energy_unit_mj=0.004)
    assert (on_air.unit_mw, on_air.budget_units) == (1, 3)
    assert solvers.solve_optimal(on_air).value == solvers.solve_optimal(SMALL).value


@pytest.mark.parametrize(("name", "value"), [("feedback_delay", 2), ("airtime_s", 0), ("airtime_s", 1.5)])
def test_a_bad_value_is_refused_by_name(name, value):
    with pytest.raises(InputError, match=name):
        Scenario(**{name: value})


@pytest.mark.parametrize("name", RADIO)
def test_each_field_is_stored(name, tmp_path):
    scenario = SMALL.replace(**{name: RADIO[name]})
    scenario.save(tmp_path / "s.toml")
    solvers.solve_optimal(scenario).save(tmp_path / "p.npz")
    assert tomllib.loads((tmp_path / "s.toml").read_text())["format_version"] == 5
    assert Scenario.load(tmp_path / "s.toml") == solvers.load_policy(tmp_path / "p.npz").scenario == scenario
    with pytest.raises(InputError, match=name):
        solvers.load_policy(tmp_path / "p.npz", SMALL)


@pytest.mark.parametrize("question", [{}, {"criterion": "average"}, {"constraint": "mean"}, {"objective": "detection"}])
def test_no_reference_policy_beats_the_optimum(question):
    table = baselines.compare(SMALL.replace(**RADIO, **question), team=True, rule=True)
    assert max(row.score for row in table) <= 1 + 1e-5 and table["lookahead"].score > 0.8


def test_the_flags(ehdd):
    flags = "--n-sensors 2 --feedback-delay 0 --channel-model independent --airtime-s 1 --no-fusion --json"
    record = json.loads(ehdd("compare", *flags.split()).out)
    assert (record["format_version"], record["rows"][0]["value"]) == (5, pytest.approx(41.368227, abs=2e-6))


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


LIGHT = traces.Trace(
    np.tile([0.0] * 12 + [100, 300, 500] * 4, 30) * np.repeat([1, 0.5, 0.8] * 10, 24), 3600.0, start_s=0
)


@pytest.mark.parametrize("fields", [{"energy_unit_mj": 10}, {"energy_unit_mj": 0.02, "airtime_s": 2}])
def test_a_fit_keeps_what_the_user_passes(fields):
    for scenario in (traces.fit_harvest(LIGHT).scenario(**fields), traces.fit_harvest(LIGHT).scenario(fields)):
        assert {name: getattr(scenario, name) for name in fields} == fields and scenario.slot_s == 3600


def test_a_fit_changes_no_unit_or_slot_that_it_is_given():
    fit = traces.fit_harvest(LIGHT)
    with pytest.raises(InputError, match=r"energy_unit_mj: is 10 in a slot of 1 s.*Give 36000"):
        fit.scenario(Scenario(energy_unit_mj=10))
    for base, fields in ((None, {"slot_s": 60}), ({"slot_s": 1}, {}), (Scenario(slot_s=60, airtime_s=1), {})):
        with pytest.raises(InputError, match=r"slot_s: is \d+ in the scenario"):
            fit.scenario(base, **fields)
    with pytest.raises(InputError, match="harvest_units: is what the fit sets"):
        fit.scenario(harvest_units=[0, 1, 2, 3])
    assert fit.scenario(Scenario(energy_unit_mj=10, airtime_s=1)).energy_unit_mj == 10
    assert fit.scenario() == fit.scenario(slot_s=3600) == fit.scenario("EHDD-Solar-v0")


def test_a_panels_unit_is_the_scenarios():
    fit = traces.fit_harvest(LIGHT, area_m2=1e-4, efficiency=0.1, unit_mw=0.5)
    assert fit.scenario().energy_unit_mj == fit.scenario(airtime_s=1).energy_unit_mj == 1800
    assert fit.mean_units * 1800 == pytest.approx(LIGHT.values.mean() * 1e-4 * 0.1 * 1000 * 3600, rel=0.05)
    for base, fields in ((None, {"energy_unit_mj": 10}), (None, {"energy_unit_mj": 0.5}), ("EHDD-Solar-v0", {})):
        with pytest.raises(InputError, match="counted in units of 1800 mJ"):
            fit.scenario(base, **fields)


@pytest.mark.parametrize("clock", [False, True])
def test_a_nodes_table_says_which_times_and_readings_each_row_is_for(clock):
    scenario = traces.fit_harvest(LIGHT, levels=2, clock=clock).scenario(n_sensors=1, battery_capacity=2)
    rows = [row for row in solvers.solve_suboptimal(scenario).table() if row["battery"] == row["channel_level"] == 0]
    days = LIGHT.values.reshape(-1, 24)
    levels = (traces.clocked_level_of if clock else traces.level_of)(days, scenario.trace_edges)
    for (day, hour), reading in np.ndenumerate(days[:3]):
        at_that_time = [
            row for row in rows if not clock or row["time_of_day_s"] == scenario.trace_times_s[levels[day, hour]]
        ]
        (row,) = [row for row in at_that_time if row["reading_low"] <= reading < row["reading_high"]]
        assert row["harvest_level"] == levels[day, hour]
