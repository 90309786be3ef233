"""The quick ways to a policy's exact figures, on chains that are hard for them."""

import numpy as np
import pytest
from support import SMALL, PlainMDP, figures_of, random_wider_scenario, spend_by_level

import baselines
import solvers
from ehdd_gym import Scenario
from ehdd_gym.model import build_model
from solvers.core import threads
from solvers.occupancy import solver
from solvers.occupancy.moves import block_moves, count_reachable
from solvers.occupancy.numbering import Numbering

CYCLE = np.roll(np.eye(7), 1, axis=1)
HARD = {
    "patient": SMALL.replace(discount=0.9995, harvest_persistence=0.999, doppler=0.001),
    "periodic": SMALL.replace(shared_harvest=True, harvest_matrix=CYCLE, harvest_units=[0] * 6 + [1], discount=0.99),
    "slow to drain": Scenario(n_sensors=1, battery_capacity=150, harvest_units=[0], discount=0.995),
    "frozen": SMALL.replace(doppler=0, harvest_persistence=1, harvest_units=[0, 0]),
    "no future": SMALL.replace(discount=0),
}


def plain_figures(scenario):
    return PlainMDP(scenario).evaluate(lambda state: [(1, spend_by_level(np.array([state]))[0])])


@pytest.mark.parametrize("name", HARD)
def test_the_bound_holds_and_is_within_a_millionth(name):
    result, truth = solvers.evaluate(spend_by_level, HARD[name]), plain_figures(HARD[name])
    assert result.exact and abs(result.value - truth[0]) <= result.error_bound + 1e-12 * abs(truth[0])
    assert result.error_bound <= 1e-6
    np.testing.assert_allclose(figures_of(result), truth, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "spoil",
    [lambda distribution: distribution[::-1].copy(), lambda distribution: distribution * np.nan],
    ids=["wrong", "NaN"],
)
def test_a_bad_proposal_costs_only_time(spoil, monkeypatch):
    expected = solvers.error_probability(spend_by_level, SMALL).value
    monkeypatch.setattr(solver.OccupancySolver, "_by_bicgstab", lambda self, *arguments: spoil(self.x))
    result = solvers.evaluate(spend_by_level, SMALL)
    assert abs(result.value - plain_figures(SMALL)[0]) <= result.error_bound <= 1e-6
    assert solvers.error_probability(spend_by_level, SMALL).value == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_the_numbering_and_the_states_that_are_kept(seed):
    mdp = PlainMDP(random_wider_scenario(seed))
    numbering = Numbering(mdp.model)
    states = np.concatenate(list(numbering.in_batches(7)))
    assert sorted(map(tuple, states)) == mdp.states
    assert np.array_equal(states @ numbering.strides, np.arange(len(states)))
    reached = sum(mdp.step(state, action)[3] for state in mdp.states for action in mdp.affordable(state)[:2]) > 0
    kept = block_moves(mdp.model).reachable
    assert set(np.array(mdp.states)[reached] @ numbering.strides % numbering.block_size) <= set(kept)
    assert len(kept) <= count_reachable(mdp.model)


def test_most_default_states_cannot_occur():
    assert count_reachable(build_model(Scenario(n_sensors=4))) == 13**4


def test_the_figures_do_not_depend_on_the_cores(monkeypatch):
    scenario, tables = Scenario(battery_capacity=4, snr_db=4), []
    for cores in (1, 3):
        monkeypatch.setattr(threads, "core_count", lambda cores=cores: cores)
        tables.append(baselines.compare(scenario, seed=cores).rows)
    assert tables[0] == tables[1]
