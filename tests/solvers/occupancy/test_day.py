"""Passes that follow the clock give what explicit matrices do, and need few sweeps."""

import numpy as np
import pytest
from plain_long_run import ExplicitMDP
from support import SMALL

import baselines
import solvers
from ehdd_gym import SUITE, Scenario
from ehdd_gym.model import build_model
from solvers.occupancy.day import clock_of
from solvers.occupancy.solver import OccupancySolver

KINDS = ("plain", "cloudy", "sticks", "skips", "two days", "left for good")


def clocked_scenario(seed):
    """Its levels are numbered in a random order."""
    rng, kind, day = np.random.default_rng(seed), KINDS[seed % 6], np.roll(np.eye(8), 1, axis=1)
    chain = {
        "plain": day,
        "cloudy": np.kron(np.roll(np.eye(4), 1, axis=1), rng.dirichlet([1, 1], 2)),
        "sticks": 0.95 * day + 0.05 * np.eye(8),
        "skips": 0.7 * day + 0.3 * day @ day,
        "two days": np.kron(np.eye(2), np.roll(np.eye(4), 1, axis=1)),
        "left for good": np.eye(8)[[1, 2, 3, 4, 5, 6, 7, 2]],
    }[kind]
    order = rng.permutation(8)
    return Scenario(
        n_sensors=2,
        battery_capacity=2,
        channel_levels=2,
        power_budget_mw=2,
        shared_harvest=True,
        harvest_matrix=chain[order][:, order],
        harvest_units=rng.choice(3, (2, 8), p=[0.6, 0.3, 0.1]),
        wake_cost_units=rng.integers(2, size=2),
        leakage=rng.choice([0, 0.2], 2) * rng.integers(2),
        mean_gain=[1, 3],
        discount=float(rng.choice([0.5, 0.99, 0.9999])),
    )


def policies_of(scenario):
    return baselines.random_policy(scenario), baselines.greedy_policy(scenario), baselines.myopic_policy(scenario)


def mixture_of(policy):
    def mixture(state):
        actions, (chances,) = policy.distribution(np.array([state]))
        return [pair for pair in zip(chances, actions.reshape(-1, 2), strict=True) if pair[0]]

    return mixture


@pytest.mark.parametrize("seed", range(12))
def test_values_and_the_long_run_are_those_of_explicit_matrices(seed):
    scenario = clocked_scenario(seed)
    mdp, long_run = ExplicitMDP(scenario), scenario.replace(criterion="average")
    assert clock_of(build_model(scenario)) or KINDS[seed % 6] == "two days"
    for policy in policies_of(scenario):
        result, values = solvers.evaluate(policy, scenario), solvers.policy_values(policy, scenario)
        value = mdp.evaluate(mixture_of(policy))[0]
        assert result.exact and abs(result.value - value) <= result.error_bound + 1e-11 * abs(value) < 1e-3
        assert mdp.start @ values.state_value(mdp.states) == pytest.approx(value, abs=values.error_bound, rel=1e-11)
        gains, _, power_mw, _ = mdp.long_run(mixture_of(policy))
        result = solvers.evaluate(policy, long_run)
        assert result.exact and (result.value, result.mean_power_mw) == pytest.approx(
            (mdp.start @ gains, power_mw), abs=2e-6
        )


@pytest.mark.parametrize("env_id", SUITE[2:4])
def test_a_day_takes_a_few_passes(env_id, monkeypatch):
    solved, solve = [], OccupancySolver.solve
    monkeypatch.setattr(OccupancySolver, "solve", lambda own, *given: solved.append(own) or solve(own, *given))
    solvers.evaluate(baselines.myopic_policy(env_id), env_id)
    solvers.error_probability(baselines.myopic_policy(env_id), env_id)
    assert len(solved) > 2 and max(own.sweeps for own in solved) < 30


def test_a_sun_that_wanders_has_no_clock():
    assert clock_of(build_model(SMALL)) is None is clock_of(build_model(Scenario(shared_harvest=True)))
