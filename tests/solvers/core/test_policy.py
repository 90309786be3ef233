"""A policy's stated probabilities are those with which it acts."""

import numpy as np
import pytest
from support import SMALL

import baselines
import solvers
from ehdd_gym import InputError, TooLargeError
from ehdd_gym.encodings import JointActions

LIMITED = SMALL.replace(constraint="mean", power_budget_mw=1.3)
POLICIES = {
    "random": lambda: baselines.random_policy(SMALL.replace(wake_cost_units=[1, 0])),
    "random, with a drawn budget": lambda: baselines.random_policy(LIMITED),
    "greedy": lambda: baselines.greedy_policy(SMALL),
    "greedy, with a drawn budget": lambda: baselines.greedy_policy(LIMITED),
    "mixed by sensor": lambda: solvers.solve_optimal(LIMITED),
    "mixed jointly": lambda: solvers.solve_optimal(LIMITED.replace(objective="detection")),
    "tuned rule": lambda: baselines.tuned_rule_policy(LIMITED.replace(power_budget_mw=0.3)),
}


@pytest.mark.parametrize("name", POLICIES)
def test_the_probabilities_are_the_frequencies_of_predict(name):
    policy, draws = POLICIES[name]().drawing_from(np.random.default_rng(0)), 2000
    states, numbered = np.indices(SMALL.sensor_shape * 2).reshape(6, -1).T, JointActions(policy.scenario)
    stated = policy.action_probabilities(states)
    assert stated.sum(axis=1) == pytest.approx(1)
    taken = numbered.encode(policy.predict(states.repeat(draws, axis=0))[0]).reshape(len(states), draws)
    assert (taken[..., None] == np.arange(len(numbered.table))).mean(axis=1) == pytest.approx(stated, abs=0.05)
    for index, units in enumerate(numbered.table):
        assert policy.action_probabilities(states, np.tile(units, (len(states), 1))) == pytest.approx(stated[:, index])


def test_a_large_network_has_the_probability_of_an_action_taken():
    policy, state = baselines.random_policy("EHDD-Large-v0"), [1, 0, 0] * 10
    assert policy.action_probabilities(state, policy.predict(state)[0]) == pytest.approx(2**-10)
    with pytest.raises(TooLargeError, match="Give the actions taken"):
        policy.action_probabilities(state)
    with pytest.raises(InputError, match="action: has shape"):
        policy.action_probabilities(state, 3)
