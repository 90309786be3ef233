import numpy as np
import pytest

import solvers
from baselines.agents.joint_network import JointNetworkPolicy
from baselines.agents.mean_power import meet_the_limit
from ehdd_gym import Scenario
from ehdd_gym.dynamics import StepCount
from ehdd_gym.encodings import JointActions, OneHotStates


@pytest.mark.parametrize("limit_mw", [1, 50])
def test_a_deterministic_policy_is_brought_down_to_its_limit_and_never_up(limit_mw):
    scenario = Scenario(n_sensors=2, constraint="mean", power_budget_mw=limit_mw)
    shape = *OneHotStates(scenario).space.shape, len(JointActions(scenario).table)
    weights = {"matrix0": np.random.default_rng(0).normal(size=shape), "bias0": np.zeros(shape[1])}
    policy = JointNetworkPolicy(scenario, weights)
    before_mw = solvers.evaluate(policy, scenario).mean_power_mw
    with StepCount() as count:
        assert meet_the_limit(policy, 40_000, seed=0) == count.steps <= 40_000
    least_mw = min(limit_mw, before_mw)
    assert before_mw > 2 and 0.9 * least_mw < solvers.evaluate(policy, scenario).mean_power_mw <= least_mw
