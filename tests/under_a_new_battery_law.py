"""Run by test_battery.py, in a copy of the project that has that file's law."""

import gymnasium as gym
import numpy as np
import pytest
from support import SMALL, PlainMDP, figures_of, spend_by_level

import baselines
import solvers
from solvers.evaluation.regret import regret_by_state

UNEVEN = SMALL.replace(battery_capacity=4, harvest_units=(0, 3), power_budget_mw=2, wake_cost_units=1, leakage=0.2)
TWINS = UNEVEN.replace(snr_db=7, mean_gain=3, constraint="hard")


class LossyMDP(PlainMDP):
    def arriving(self, harvest_units):
        return max(harvest_units - 1, 0)


@pytest.fixture(scope="module", params=[UNEVEN, TWINS], ids=["uneven", "twins"])
def mdp(request):
    return LossyMDP(request.param)


def test_the_optimum_and_its_bounds(mdp):
    truth, best = mdp.optimum(), solvers.solve_optimal(mdp.scenario)
    np.testing.assert_allclose(best.state_value(mdp.states), truth, rtol=0, atol=1e-6)
    assert solvers.evaluate(best, mdp.scenario).value == pytest.approx(mdp.start @ truth, abs=2e-6)
    bound = solvers.upper_bound(mdp.scenario, paths=300)
    assert best.value <= bound.value + bound.error_bound and bound.value < bound.dual_value


def test_the_priced_optimum(mdp):
    priced = LossyMDP(mdp.scenario.replace(constraint="price", multiplier=0.1))
    values = solvers.solve_optimal(priced.scenario).state_value(priced.states)
    np.testing.assert_allclose(values, priced.optimum(), rtol=0, atol=1e-6)


def test_lookahead_is_optimal_where_the_budget_never_binds(mdp):
    ample = mdp.scenario.replace(power_budget_mw=99)
    value = solvers.evaluate(solvers.solve_lookahead(ample), ample).value
    assert value == pytest.approx(solvers.solve_optimal(ample).value, abs=2e-6)


def test_exact_scores_regret_and_the_simulator(mdp):
    truth = mdp.evaluate(lambda state: [(1, spend_by_level(np.array([state]))[0])])
    np.testing.assert_allclose(figures_of(solvers.evaluate(spend_by_level, mdp.scenario)), truth, atol=1e-6)
    best = solvers.solve_optimal(mdp.scenario)
    regret = regret_by_state(spend_by_level, mdp.scenario, best)
    assert regret[0].sum() == pytest.approx(best.value - truth[0], abs=1e-5)
    simulated = solvers.evaluate(spend_by_level, mdp.scenario, method="simulate")
    assert abs(simulated.value - truth[0]) < 2 * simulated.error_bound

    envs = gym.make_vec("EHDD-v0", 20_000, scenario=mdp.scenario)
    observations, returns = envs.reset(seed=0)[0], 0.0
    for slot in range(50):
        observations, rewards, *_ = envs.step(spend_by_level(observations))
        returns += mdp.scenario.discount**slot * rewards
    assert abs(returns.mean() - truth[0]) < 4 * returns.std() / len(returns) ** 0.5


def test_the_export(mdp):
    exported = solvers.export_mdp(mdp.scenario)
    for row in range(0, len(exported.R), 7):
        state, action = tuple(exported.states[exported.s_indices[row]]), exported.actions[exported.a_indices[row]]
        reward, _, _, law = mdp.step(state, action)
        assert tuple(action) in mdp.affordable(state) and exported.R[row] == pytest.approx(reward)
        np.testing.assert_allclose(exported.Q[row].toarray()[0], law, atol=1e-14)


def test_masks_and_reference_policies_keep_to_what_a_battery_can_pay_for(mdp):
    env = gym.make("EHDD-v0", scenario=mdp.scenario)
    env.reset(options={"state": [3, 0, 0, 1, 0, 0]})
    assert env.unwrapped.action_masks().reshape(2, -1).sum(axis=1).tolist() == [3, 1]
    most_units = np.array([mdp.most_units(state) for state in mdp.states])
    for make in (baselines.greedy_policy, baselines.myopic_policy, baselines.random_policy, solvers.solve_lookahead):
        assert (make(mdp.scenario).predict(mdp.states)[0] <= most_units).all()
