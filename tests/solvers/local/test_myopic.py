import pytest
from plain_fusion import PlainDetection
from support import random_wider_scenario

import baselines
import solvers


def random_detection(seed, **fields):
    return random_wider_scenario(seed, objective="detection", reward_table=None, **fields)


@pytest.mark.parametrize("seed", [20, 22, 24, 26])
def test_myopic_is_myopic_for_this_reward(seed, tmp_path):
    mdp = PlainDetection(random_detection(seed))
    baselines.myopic_policy(mdp.scenario).save(tmp_path / "myopic.npz")
    chosen = solvers.load_policy(tmp_path / "myopic.npz", mdp.scenario).predict(mdp.states)[0]
    for state, action in zip(mdp.states, map(tuple, chosen), strict=True):
        allowed = [units for units in mdp.affordable(state) if sum(units) <= mdp.scenario.budget_units]
        assert action in allowed
        assert mdp.reward(state[1::3], action) >= max(mdp.reward(state[1::3], units) for units in allowed) - 1e-12
