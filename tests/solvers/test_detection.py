"""Every solver under the detection objective."""

import numpy as np
import pytest
from plain_fusion import PlainDetection
from quantecon.markov import DiscreteDP
from support import SMALL, WIDER, figures_of, random_wider_scenario, spend_by_level

import baselines
import solvers
from ehdd_gym import InputError, Scenario, TooLargeError

CASES = [name for name, case in WIDER.items() if "objective" in case["fields"]]
TINY = SMALL.replace(objective="detection")


def random_detection(seed, **fields):
    return random_wider_scenario(seed, objective="detection", reward_table=None, **fields)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.usefixtures("quick_planner")
def test_reference_values(name):
    case, scenario = WIDER[name], Scenario(**WIDER[name]["fields"])
    table = baselines.compare(scenario, fusion=False)
    assert [table["optimal"].value, table["random"].value] == pytest.approx([case["optimal"], case["random"]], abs=1e-4)
    if "slot_error" in case:
        mixture = solvers.solve_optimal(scenario.replace(objective="divergence", divergence="mixture"))
        scored_here = table["J-optimal"].value, solvers.evaluate(mixture, scenario).value
        expected = [case[f"{kind}_divergence_optimum_scored_here"] for kind in ("gaussian", "mixture")]
        assert scored_here == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("seed", range(12))
def test_the_optimum_the_export_and_exact_scores_agree_with_a_plain_matrix(seed):
    scenario = random_detection(seed)
    mdp, best = PlainDetection(scenario), solvers.solve_optimal(scenario)
    truth = mdp.optimum()
    assert np.abs(best.state_value(mdp.states) - truth).max() <= 1.01e-6
    # The reward's own error is in the bounds.
    result, reward_error = solvers.evaluate(spend_by_level, scenario), 5e-7 / (1 - scenario.discount)
    assert reward_error <= min(best.error_bound, result.error_bound) <= best.error_bound <= reward_error + 1.01e-6
    plain = mdp.evaluate(lambda state: [(1, spend_by_level(np.array([state]))[0])])
    np.testing.assert_allclose(figures_of(result), plain, atol=1e-6)
    simulated = solvers.evaluate(spend_by_level, scenario, method="simulate", episodes=1000)
    assert abs(simulated.value - plain[0]) <= 2 * simulated.error_bound + 1e-4

    bound = solvers.upper_bound(scenario, paths=32)
    assert mdp.start @ truth <= bound.value + bound.error_bound + 1e-9
    exported = solvers.export_mdp(scenario)
    values = DiscreteDP(*exported).solve("modified_policy_iteration", epsilon=1e-8).v
    assert exported.start @ values == pytest.approx(mdp.start @ truth, abs=1e-6)


@pytest.mark.parametrize("seed", range(12, 20))
def test_overspending_never_pays_at_the_default_multiplier(seed):
    scenario = random_detection(seed, constraint="penalty", multiplier=None, mean_gain=3.0 ** (seed % 4))
    mdp, within_budget = PlainDetection(scenario), solvers.solve_optimal(scenario.replace(constraint="hard"))
    np.testing.assert_allclose(mdp.optimum(), within_budget.state_value(mdp.states), rtol=0, atol=2e-6)


@pytest.mark.parametrize("seed", [20, 22, 24, 26])
def test_myopic_is_myopic_for_this_reward(seed, tmp_path):
    mdp = PlainDetection(random_detection(seed))
    baselines.myopic_policy(mdp.scenario).save(tmp_path / "myopic.npz")
    chosen = solvers.load_policy(tmp_path / "myopic.npz", mdp.scenario).predict(mdp.states)[0]
    for state, action in zip(mdp.states, map(tuple, chosen), strict=True):
        allowed = [units for units in mdp.affordable(state) if sum(units) <= mdp.scenario.budget_units]
        assert action in allowed
        assert mdp.reward(state[1::3], action) >= max(mdp.reward(state[1::3], units) for units in allowed) - 1e-12


def test_the_suboptimal_policy_is_that_for_the_divergence():
    states = PlainDetection(TINY).states
    own, for_divergence = (solvers.solve_suboptimal(scenario).predict(states)[0] for scenario in (TINY, SMALL))
    assert np.array_equal(own, for_divergence)


def test_what_cannot_apply_is_refused():
    suboptimal = solvers.solve_suboptimal(TINY)
    for attempt in (
        lambda: suboptimal.upper_bound,
        lambda: suboptimal.state_value([1, 0, 0, 1, 0, 0]),
        lambda: solvers.solve_suboptimal(TINY, method="subgradient"),
    ):
        with pytest.raises(InputError, match="detection"):
            attempt()
    with pytest.raises(TooLargeError):
        solvers.solve_optimal(TINY.replace(n_sensors=12, snr_db=3, mean_gain=2, constraint="price", multiplier=0.1))
    with pytest.raises(InputError, match="reference row"):
        baselines.compare(TINY, {"J-optimal": spend_by_level})


@pytest.mark.usefixtures("quick_planner")
def test_compare_past_the_joint_size_says_what_it_leaves_out():
    scenario = Scenario(objective="detection", n_sensors=20, battery_capacity=2, power_budget_mw=10, discount=0.5)
    table = baselines.compare(scenario, fusion=False, episodes=100)
    assert table["upper bound"].value > table["lookahead"].value > table["random"].value
    assert "Left out, as too large to find: J-optimal, myopic." in table.notes
