"""The exact long-run P_e, against a plain matrix and against simulation."""

import gymnasium as gym
import numpy as np
import pytest
from plain_fusion import PlainFusion
from scipy import stats
from support import SMALL, WIDER, PlainMDP, make, random_wider_scenario, spend_by_level

import baselines
import solvers
from ehdd_gym import InputError, Scenario
from ehdd_gym.model import build_model


def long_run_distribution(mdp, actions):
    """A chain that waits half the time has the same long run, and no period."""
    matrix = np.array([mdp.step(state, action)[3] for state, action in zip(mdp.states, actions, strict=True)])
    matrix = (matrix + np.eye(len(matrix))) / 2
    for _ in range(16):
        matrix = matrix @ matrix
    return mdp.start @ matrix


@pytest.mark.parametrize(
    "scenario",
    [
        SMALL,
        SMALL.replace(objective="detection", prior_h1=0.3, wake_cost_units=1, leakage=0.1),
        SMALL.replace(doppler=0, harvest_persistence=1),
        SMALL.replace(shared_harvest=True, harvest_matrix=[[0, 1], [1, 0]], channel_matrix=[[0, 1], [1, 0]]),
        SMALL.replace(harvest_persistence=0.99, harvest_units=[0, 1]),
    ],
    ids=["plain", "lossy", "frozen", "periodic", "slow"],
)
def test_agrees_with_a_plain_stationary_distribution(scenario):
    mdp, fusion = PlainMDP(scenario), PlainFusion(scenario, step=5e-4)
    actions = [
        tuple(np.minimum(request, mdp.most_units(state)))
        for state, request in zip(mdp.states, spend_by_level(np.array(mdp.states)), strict=True)
    ]
    distribution, found = long_run_distribution(mdp, actions), solvers.error_probability(spend_by_level, scenario)
    errors = [fusion.error(state[1::3], action) for state, action in zip(mdp.states, actions, strict=True)]
    assert found.exact and not found.note and found.error_bound < 1e-6
    assert found.value == pytest.approx(distribution @ errors, abs=1e-6)
    by_rates = (1 - scenario.prior_h1) * found.false_alarm_rate + scenario.prior_h1 * found.miss_rate
    assert by_rates == pytest.approx(found.value, abs=1e-6)
    totals = np.sum(actions, axis=1)
    assert [found.mean_power_mw, found.violation_rate] == pytest.approx(
        [distribution @ totals, distribution @ (totals > 3)], abs=1e-6
    )


@pytest.mark.parametrize("seed", range(8))
def test_agrees_with_simulation(seed):
    scenario = random_wider_scenario(seed)
    policy = baselines.random_policy(scenario) if seed % 2 else spend_by_level
    exact, simulated = (solvers.error_probability(policy, scenario, method=way) for way in ("exact", "simulate"))
    assert exact.exact and not simulated.exact
    assert abs(exact.value - simulated.value) <= 2 * simulated.error_bound + 1e-6
    for name in ("false_alarm_rate", "miss_rate", "consumed_power_mw"):
        assert getattr(exact, name) == pytest.approx(getattr(simulated, name), abs=0.02)


def test_a_tiny_rate_keeps_its_digits():
    # With so much power the centre hears each sensor's verdict, and errs as a vote does.
    scenario = Scenario(
        harvest_units=[5], snr_db=20, llr_threshold=0, mean_gain=1e12, energy_unit_mj=1e9, power_budget_mw=1e10
    )
    without, with_event = (stats.binom.pmf(range(4), 3, p) for p in build_model(scenario).fire_probability[0])
    expected = np.minimum(without, with_event).sum() / 2
    found = solvers.error_probability(lambda observations: 1 + 0 * observations[:, ::3], scenario)
    assert found.exact and expected < 1e-12
    assert found.value == pytest.approx(expected, rel=1e-3)


def test_it_says_why_it_simulates():
    large = solvers.error_probability(spend_by_level, {"n_sensors": 4}, episodes=50)
    assert not large.exact and "joint states" in large.note
    wrapped = gym.wrappers.TransformAction(make(), lambda action: action // 2, None)
    with pytest.raises(InputError, match="no exact P_e"), pytest.warns(UserWarning):
        solvers.error_probability(spend_by_level, gym.Wrapper(wrapped), method="exact")
    halved = solvers.error_probability(lambda observations: spend_by_level(observations) // 2, make())
    assert halved.exact and solvers.error_probability(spend_by_level, wrapped) == halved


def test_the_best_policy_errs_a_third_as_often_as_the_j_optimal():
    scenario = Scenario(**WIDER["EHDD-Detect-v0"]["fields"])
    policies = solvers.solve_optimal(scenario), solvers.solve_optimal(scenario.replace(objective="divergence"))
    rates = [solvers.error_probability(policy, scenario).value for policy in policies]
    assert rates == pytest.approx([0.056, 0.184], abs=0.002)
