"""The solver's shortcuts, each beside the plain way."""

from functools import reduce

import numpy as np
import pytest

import solvers
from ehdd_gym import Scenario
from ehdd_gym.registry import make_scenario
from solvers.joint.aitken import Aitken
from solvers.joint.layout import Chains
from solvers.joint.levels import LevelMixer


def random_chain(generator, size):
    chain = generator.random((size, size)) * (generator.random((size, size)) < generator.choice([0.2, 1.0]))
    chain[np.arange(size), generator.permutation(size)] += 0.1
    return chain / chain.sum(axis=1, keepdims=True)


@pytest.mark.parametrize(
    ("n_sensors", "sizes", "n_suns"),
    [(1, (1, 1), 1), (1, (30, 20), 1), (2, (5, 7), 1), (3, (3, 4), 1), (4, (2, 3), 1), (3, (2,), 5), (2, (1,), 9)],
)
def test_the_levels_move_as_by_the_whole_matrix(n_sensors, sizes, n_suns):
    generator = np.random.default_rng(n_sensors)
    factors = [tuple(random_chain(generator, size) for size in sizes) for _ in range(n_sensors)]
    chains = Chains(np.array([reduce(np.kron, own) for own in factors]), random_chain(generator, n_suns), factors)
    matrix = reduce(np.kron, chains.own, chains.sun)
    table = generator.normal(size=(3, len(matrix)))
    expected = table @ matrix.T
    LevelMixer(chains)(table)
    np.testing.assert_allclose(table, expected, atol=1e-13)


@pytest.mark.parametrize(
    ("scenario", "most_share"),
    [
        (Scenario(n_sensors=2, battery_capacity=20, power_budget_mw=3, discount=0.99), 0.7),
        (make_scenario("EHDD-Day-v0", n_sensors=2), 1.1),
        (make_scenario("EHDD-Scarce-v0", n_sensors=2), 1.1),
    ],
)
def test_extrapolations_save_sweeps_or_cost_few_and_change_no_value(scenario, most_share, monkeypatch):
    extrapolating = solvers.solve_optimal(scenario)
    monkeypatch.setattr(Aitken, "next_extrapolation", lambda *_: 0.0)
    plain = solvers.solve_optimal(scenario)
    assert extrapolating.sweeps <= most_share * plain.sweeps
    assert abs(extrapolating.value - plain.value) <= extrapolating.error_bound + plain.error_bound <= 2e-6
