"""`roc`, against a convolution on a grid, the Bayes point, and the env's own decisions."""

from functools import reduce

import gymnasium as gym
import numpy as np
import pytest
from plain_fusion import PlainFusion
from plain_long_run import ExplicitMDP
from scipy import signal
from support import SMALL, WORKED, random_radio_scenario, spend_by_level, worked_policy

import baselines
import solvers
from ehdd_gym import InputError

RATES = np.array([0.001, 0.01, 0.05, 0.1, 0.3, 0.6, 0.9])


def plain_detection(scenario, policy):
    """At `RATES`, from the distribution of the log-likelihood ratio on a grid, mixed over the states."""
    mdp, fusion, slots = ExplicitMDP(scenario), PlainFusion(scenario, step=1e-3, noise_points=1001), {}
    shares = mdp.long_run(lambda state: [(1, policy(np.array([state]))[0])])[3]
    states = np.array(mdp.states)
    for state, plan, share in zip(states, mdp.model.applied_actions(states, policy(states)), shares, strict=True):
        reports = tuple(own for own in zip(mdp.model.kind, state[1::3], plan, strict=True) if own[2])
        slots[reports] = slots.get(reports, 0) + share
    mixed, middle = np.zeros(60_001), 30_000
    for reports, share in slots.items():
        own = [fusion._distribution(*report) for report in reports]
        masses = reduce(signal.fftconvolve, [masses for _, masses in own], np.ones(1))
        first = middle + round(sum(first for first, _ in own) / fusion.step)
        mixed[first : first + len(masses)] += share * masses.clip(0)
    ratios = fusion.step * (np.arange(len(mixed)) - middle)
    false_alarms, detections = (np.append(0, (mixed * np.exp(sign * ratios / 2))[::-1].cumsum()) for sign in (-1, 1))
    return np.interp(RATES, false_alarms, detections)


def test_reference_values():
    curve = solvers.roc(worked_policy, WORKED)
    assert curve.detection_at([0.01, 0.05, 0.1, 0.3]) == pytest.approx([0.42326, 0.63196, 0.70216, 0.89779], abs=1e-4)
    assert curve.exact and curve.error_bound < 2e-4


@pytest.mark.parametrize("seed", [1, 2, 6, 13])
def test_it_agrees_with_a_plain_convolution(seed):
    scenario = random_radio_scenario(seed, snr_db=5)
    curve = solvers.roc(spend_by_level, scenario)
    difference = np.abs(curve.detection_at(RATES) - plain_detection(scenario, spend_by_level))
    assert (difference <= curve.error_at(RATES) + 2e-5).all() and curve.error_at(RATES).max() <= curve.error_bound


@pytest.mark.parametrize("seed", range(16))
def test_it_is_a_concave_curve_through_the_bayes_point(seed):
    scenario = random_radio_scenario(seed)
    policy = baselines.random_policy(scenario) if seed % 3 else spend_by_level
    curve, bayes = solvers.roc(policy, scenario), solvers.error_probability(policy, scenario)
    false_alarms, detections = curve.false_alarm_rate, curve.detection_rate
    assert (false_alarms[[0, -1]] == [0, 1]).all() and (detections[[0, -1]] == [0, 1]).all()
    runs, rises = np.diff(false_alarms), np.diff(detections)
    assert (runs >= 0).all() and (rises[:-1] * runs[1:] >= rises[1:] * runs[:-1] - 1e-14).all()
    assert curve.detection_at(bayes.false_alarm_rate) == pytest.approx(1 - bayes.miss_rate, abs=1e-4)
    least_error = np.min((1 - scenario.prior_h1) * false_alarms + scenario.prior_h1 * (1 - detections))
    assert least_error == pytest.approx(bayes.value, abs=2e-5)


@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_silence_is_guessing(method):
    curve = solvers.roc(lambda observations: 0 * observations[:, ::3], SMALL, method=method)
    np.testing.assert_allclose(curve.detection_at(RATES), RATES, atol=1e-12)


def test_the_simulated_interval_covers():
    is_covered = []
    for seed in range(24):
        scenario = random_radio_scenario(seed, leakage=0.05, mean_gain=[1, 30][seed % 2])
        truth = solvers.roc(spend_by_level, scenario).detection_at(RATES)
        curve = solvers.roc(spend_by_level, scenario, method="simulate", episodes=200, seed=seed)
        assert not curve.exact and curve.error_bound < 0.03
        is_covered += list(np.abs(curve.detection_at(RATES) - truth) <= curve.error_at(RATES))
    assert np.mean(is_covered) > 0.9


def test_at_a_hundred_sensors_the_envs_own_decisions_lie_on_it():
    scenario = SMALL.replace(n_sensors=100, snr_db=-8, mean_gain=1, power_budget_mw=300)
    curve = solvers.roc(spend_by_level, scenario)
    envs = gym.make_vec("EHDD-v0", 500, scenario=scenario, fusion=True, lifetime="continuing")
    observations, outcomes = envs.reset(seed=0)[0], []
    for _ in range(60):
        observations, *_, info = envs.step(spend_by_level(observations))
        outcomes.append([info["hypothesis"], info["decision"]])
    events, decisions = np.hstack(outcomes[10:]).astype(bool)
    assert curve.detection_at(decisions[~events].mean()) == pytest.approx(decisions[events].mean(), abs=0.025)
    assert 0.001 < curve.error_at(0.1) < 0.02


@pytest.mark.filterwarnings("ignore::ehdd_gym.ChangedProblemWarning")
def test_a_layer_that_changes_the_actions_is_played():
    capped = gym.wrappers.TransformAction(
        gym.make("EHDD-v0", scenario=WORKED), lambda units: np.minimum(units, 1), None
    )
    curve = solvers.roc(worked_policy, capped, episodes=60)
    exact = solvers.roc(lambda observations: np.minimum(worked_policy(observations), 1), WORKED)
    assert abs(curve.detection_at(0.1) - exact.detection_at(0.1)) < 2 * curve.error_at(0.1) < 0.08


@pytest.mark.parametrize("rate", [-0.1, 1.5, np.nan, "0.1"])
def test_a_rate_that_is_none_is_refused(rate):
    with pytest.raises(InputError, match="false_alarm_rate"):
        solvers.roc(worked_policy, WORKED).detection_at(rate)


def test_several_policies_in_one_picture():
    simulated = solvers.roc(worked_policy, WORKED, method="simulate", episodes=50)
    plot = baselines.plots.roc(WORKED, {"$mine": worked_policy, "ready": simulated})
    assert plot.figure.axes[0].get_legend_handles_labels()[1] == [r"\$mine", "ready", "guessing"]
    assert len(plot.figure.axes[0].collections) == 1
    ready = [row["detection_rate"] for row in plot.rows if row["policy"] == "ready"]
    assert ready == simulated.to_frame()["detection_rate"].tolist()
