"""The ids of the suite have the optima that we publish, and no simple policy comes near them."""

import gymnasium as gym
import numpy as np
import pytest
from plain_day import PlainDay
from support import ROOT, SMALL, PlainMDP, check_spec, run_checkers

import baselines
import solvers
from baselines.policies.tuned_rule import search_rules
from ehdd_gym import SUITE, tabulate_reward
from ehdd_gym.registry import make_scenario

# An id never changes, so these are never regenerated.
OPTIMA = {
    "EHDD-Night-v0": 89.372219,
    "EHDD-Turns-v0": 82.670280,
    "EHDD-Wake-v0": 2130.050761,
    "EHDD-Uneven-v0": 12.180175,
    "EHDD-LongRun-v0": 0.903159,
    "EHDD-MeanPower-v0": 83.205468,
}
SIMPLE_POLICIES = [
    baselines.myopic_policy,
    baselines.greedy_policy,
    baselines.trimmed_suboptimal_policy,
    baselines.tuned_rule_policy,
]


def test_the_plain_solver_of_days_agrees_with_the_explicit_matrix():
    day = {"shared_harvest": True, "harvest_matrix": np.roll(np.eye(3), 1, axis=1)}
    scenario = SMALL.replace(**day, harvest_units=[[2, 0, 0], [0, 3, 0]], wake_cost_units=[1, 0], multiplier=0.01)
    mdp = PlainMDP(scenario)
    assert PlainDay(scenario).optimum() == pytest.approx(mdp.start @ mdp.optimum(), abs=1e-6)


@pytest.mark.parametrize("env_id", SUITE)
def test_it_passes_the_checkers_has_a_plain_solvers_optimum_and_is_hard_for_simple_policies(env_id):
    run_checkers(env_id)
    check_spec(env_id)
    scenario = make_scenario(env_id)
    best, has_mean_limit = solvers.solve_optimal(scenario), scenario.constraint == "mean"
    # No policy within a limit beats the priced optimum. So a policy that meets it within the limit is optimal.
    plain = PlainDay(scenario, best.multiplier if has_mean_limit else None).optimum()
    earned = solvers.evaluate(best, scenario)
    assert [best.value, earned.value, plain] == pytest.approx([OPTIMA[env_id]] * 3, abs=3e-6)
    assert earned.exact and earned.mean_power_mw <= scenario.power_budget_mw + 1e-6

    random = solvers.evaluate(baselines.random_policy(scenario), scenario)
    page = (ROOT / "docs" / "ids" / f"{env_id}.md").read_text(encoding="utf-8")
    assert f"**{best.value:.4f}**" in page and f"{random.value:.4f}," in page
    exec(page.partition("```python")[2].partition("```")[0], {})
    for simple_policy in SIMPLE_POLICIES:
        result = solvers.evaluate(simple_policy(scenario), scenario)
        assert result.exact and random.exact
        assert (result.value - random.value) / (best.value - random.value) <= 0.7, simple_policy.__name__


@pytest.mark.parametrize("env_id", SUITE)
def test_the_search_ends_at_the_rule_that_is_kept_for_an_id(env_id):
    kept, found = baselines.tuned_rule_policy(env_id), search_rules(make_scenario(env_id))
    assert (type(kept), kept.note) == (type(found), found.note)


def test_a_table_of_chances_has_a_sampled_reward_of_the_same_mean():
    expected, sampled = (gym.make_vec("EHDD-Uneven-v0", 40_000, reward=own) for own in ("expected", "sampled"))
    start, plans = {"state": [6, 0, 0, 6, 1, 0, 6, 1, 0]}, np.tile([2, 3, 2], (40_000, 1))
    (_, means), (_, draws) = [
        (envs.reset(seed=0, options=start), envs.step(plans)[4]["divergence"]) for envs in (expected, sampled)
    ]
    chances = np.array([0.3589, 0.0316, 0.1675])
    assert set(draws) == {0, 1, 2, 3} and means == pytest.approx(chances.sum())
    assert (draws.mean(), draws.var()) == pytest.approx((chances.sum(), chances @ (1 - chances)), abs=0.01)


def test_the_suite_covers_each_reward_criterion_and_limit():
    scenarios = [make_scenario(env_id) for env_id in SUITE]
    assert {"table" if own.reward_table else own.objective for own in scenarios} == {"divergence", "detection", "table"}
    assert {own.criterion for own in scenarios} == {"discounted", "average"}
    assert {own.constraint for own in scenarios} == {"penalty", "mean"}


def test_the_written_reward_is_the_probability_of_an_snr_above_ten():
    scenario = make_scenario("EHDD-Uneven-v0")
    expected = tabulate_reward(scenario.replace(reward_table=None), lambda snr: snr > 10)
    np.testing.assert_allclose(scenario.reward_table, expected, atol=6e-5)
