import numpy as np
import pytest
from plain_fusion import PlainDetection
from plain_long_run import A, B, C, ExplicitMDP, awkward_scenario, following
from quantecon.markov import DiscreteDP
from support import SMALL, WIDER, figures_of, random_wider_scenario, spend_by_level

import baselines
import solvers
from ehdd_gym import InputError, Scenario, TooLargeError
from ehdd_gym.registry import make_scenario

LONG_A = A.replace(criterion="average")

CASES = [name for name, case in WIDER.items() if "objective" in case["fields"]]
TINY = SMALL.replace(objective="detection")


def random_detection(seed, **fields):
    return random_wider_scenario(seed, objective="detection", reward_table=None, **fields)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.usefixtures("quick_planner")
def test_reference_values_under_detection(name):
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


@pytest.mark.parametrize(
    ("scenario", "gain"),
    [(A, 3.8325890), (B, 0.9373227), (C, 4.2348009), ("EHDD-v0", 5.8708348), ("EHDD-Detect-v0", 0.9521168)],
)
def test_the_best_gains_are_those_of_separate_programs(scenario, gain):
    scenario = make_scenario(scenario, criterion="average")
    best = solvers.solve_optimal(scenario)
    earned = solvers.evaluate(best, scenario)
    assert best.value == pytest.approx(gain, abs=1e-6) and best.error_bound <= 1.5e-6
    assert earned.exact and earned.value == pytest.approx(gain, abs=1e-6)


def test_the_refill_case_of_shaviv_and_ozgur():
    scenario = Scenario(
        n_sensors=1,
        battery_capacity=11,
        power_budget_mw=11,
        channel_levels=1,
        harvest_units=[0, 11],
        harvest_matrix=[[0.5, 0.5]] * 2,
        llr_threshold=-50,
        reward_table=[np.log2(1 + np.arange(12)) / 2],
        criterion="average",
    )
    best = solvers.solve_optimal(scenario)
    assert best.value == pytest.approx(1.0625, abs=1e-6)
    assert best.predict([[11, 0, 1], [4, 0, 0], [1, 0, 0]])[0].ravel().tolist() == [7, 3, 1]


@pytest.mark.parametrize("first", range(0, 200, 20))
def test_the_best_gain_is_that_of_the_multichain_linear_program(first):
    for seed in range(first, first + 20):
        mdp = ExplicitMDP(scenario := awkward_scenario(seed))
        best, gain = solvers.solve_optimal(scenario), mdp.by_linear_program()
        gains, bias, _, _ = mdp.long_run(following(best))
        assert best.error_bound <= 1.5e-6, seed
        assert abs(best.value - gain) <= best.error_bound + 1e-9, seed
        assert abs(mdp.start @ gains - gain) <= best.error_bound + 1e-9, seed
        np.testing.assert_allclose(best.state_value(mdp.states), bias, atol=1e-4, err_msg=str(seed))


@pytest.mark.parametrize("fields", [{"harvest_units": [0]}, {"harvest_units": [0, 1], "mean_gain": 30}])
def test_a_large_battery_is_solved_though_the_sweeps_stand_still_for_long(fields):
    scenario = Scenario(n_sensors=1, battery_capacity=150, power_budget_mw=150, criterion="average", **fields)
    joint, alone = map(solvers.solve_optimal, (scenario, scenario.replace(constraint="price", multiplier=0)))
    assert joint.error_bound <= 1e-6 and alone.error_bound <= 1e-9
    assert joint.value == pytest.approx(alone.value, abs=1e-6)


def test_the_discount_changes_no_result():
    first, second = (baselines.compare(LONG_A.replace(discount=discount), team=True) for discount in (0, 0.99))
    assert [row.value for row in first] == [row.value for row in second]
    assert all(row.exact and row.score <= 1 + 1e-5 for row in first) and first["lookahead"].score > 0.99
    assert first["team"].value >= first["suboptimal"].value


def test_the_exported_problem_has_no_discount():
    assert solvers.export_mdp(LONG_A).beta == 1
