from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from plain_fusion import PlainFusion, gains_within
from scipy import stats
from support import SMALL, PlainMDP, figures_of, own_value, random_radio_scenario, spend_by_level

import solvers
from ehdd_gym import Scenario
from ehdd_gym.model import build_model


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
