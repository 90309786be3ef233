import numpy as np
import pytest
from plain_long_run import A, C, ExplicitMDP, awkward_scenario, following

import baselines
import solvers
from solvers.evaluation.regret import regret_by_state

LONG_A = A.replace(criterion="average")


@pytest.mark.parametrize("seed", range(40))
def test_a_random_table_has_the_gain_bias_and_occupancy_of_plain_matrices(seed):
    mdp, rng = ExplicitMDP(scenario := awkward_scenario(seed)), np.random.default_rng(seed)
    plans = rng.integers(scenario.battery_capacity + 1, size=(len(mdp.states), scenario.n_sensors))
    table = dict(zip(mdp.states, plans * (rng.random(plans.shape) < 0.7), strict=True))

    def policy(observations):
        return np.array([table[tuple(own)] for own in observations.tolist()])

    gains, bias, power_mw, occupancy = mdp.long_run(lambda state: [(1, table[state])])
    result, values = solvers.evaluate(policy, scenario), solvers.policy_values(policy, scenario)
    assert result.exact and abs(result.value - mdp.start @ gains) <= result.error_bound + 1e-12 < 1e-6
    assert result.mean_power_mw == pytest.approx(power_mw, abs=1e-5)
    assert np.abs(values.state_value(mdp.states) - bias).max() <= values.error_bound + 1e-10 < 2e-6
    np.testing.assert_allclose(values.occupancy(mdp.states), occupancy, atol=5e-7)
    steps = [mdp.step(state, plan) for state, plan in zip(mdp.states, plans, strict=True)]
    relative_q = np.array([reward + row @ bias for reward, _, _, row in steps]) - gains
    assert np.abs(values.action_value(mdp.states, plans) - relative_q).max() <= values.error_bound + 1e-10


@pytest.mark.parametrize("scenario", [A, C, A.replace(constraint="price", multiplier=0.2)])
def test_a_solved_and_a_saved_policy_have_the_bias_of_plain_matrices(scenario, tmp_path):
    mdp = ExplicitMDP(scenario := scenario.replace(criterion="average"))
    solvers.solve_optimal(scenario).save(tmp_path / "best.npz")
    best = solvers.load_policy(tmp_path / "best.npz", scenario)
    np.testing.assert_allclose(best.state_value(mdp.states), mdp.long_run(following(best))[1], atol=1e-5)


def test_the_regret_by_state_adds_up_to_the_gain_that_is_lost():
    best, greedy = solvers.solve_optimal(LONG_A), baselines.greedy_policy(LONG_A)
    lost = best.value - solvers.evaluate(greedy, LONG_A).value
    assert regret_by_state(greedy, LONG_A, best)[0].sum() == pytest.approx(lost, abs=3e-6) and lost > 0.01
