"""The long-run criterion and the limit on the mean power in comparisons, learners, files and commands."""

import json

import numpy as np
import pytest
from plain_long_run import A, B

import baselines
import solvers
from baselines.agents.recipes import find_recipe, recipe_tables
from baselines.agents.sampled import SampledPolicy
from ehdd_gym import InputError, Scenario

LONG = A.replace(criterion="average")
LIMITED = A.replace(constraint="mean", power_budget_mw=0.7)


def spend_all(observations):
    return observations[:, ::3]


def test_a_discount_of_one_points_to_the_criterion():
    with pytest.raises(InputError, match=r'discount: .*criterion="average"'):
        Scenario(discount=1)


@pytest.mark.parametrize("method", ["auto", "simulate"])
@pytest.mark.parametrize("criterion", ["discounted", "average"])
@pytest.mark.parametrize(("base", "limit_mw"), [(A, 0.7), (A, 1), (B, 0.7)])
@pytest.mark.usefixtures("quick_planner")
def test_the_references_keep_the_limit_and_an_excess_is_charged(base, limit_mw, criterion, method):
    scenario = base.replace(constraint="mean", power_budget_mw=limit_mw, criterion=criterion)
    table = baselines.compare(scenario, {"all": spend_all}, fusion=False, method=method, episodes=400)
    best, frontier, own = solvers.solve_optimal(scenario), solvers.frontier(scenario), table["all"]
    for row in table.rows[:-1]:
        assert row.kept_limit and row.mean_power_mw <= limit_mw + 1e-6 and row.score <= 1 + 2 * row.score_error + 1e-5
    exact = solvers.evaluate(spend_all, scenario)
    slots = 1 if criterion == "average" else 10
    charged = exact.value - slots * best.multiplier * (exact.mean_power_mw - limit_mw)
    random = solvers.evaluate(baselines.random_policy(scenario), scenario).value
    assert own.score == pytest.approx((charged - random) / (best.value - random), abs=2 * own.score_error + 1e-6)
    below = frontier.value_at(exact.mean_power_mw) - exact.value
    assert own.below_frontier == pytest.approx(below, abs=2 * own.below_frontier_error)
    assert own.kept_limit is False and "BROKEN" in str(table) and "all: broke the limit" in str(table)


def test_past_the_reach_of_the_optimum_an_excess_is_charged_at_the_safe_multiplier():
    scenario = B.replace(n_sensors=7, battery_capacity=2, constraint="mean", power_budget_mw=1, discount=0.5)
    table = baselines.compare(scenario, {"all": spend_all}, fusion=False, episodes=100)
    assert table.rows[0].policy == "upper bound" and "safe multiplier" in str(table)
    assert table["all"].kept_limit is False and table["all"].score < 1 and table["all"].below_frontier is None


@pytest.mark.parametrize(("scenario", "field"), [(LONG, "criterion"), (LIMITED, "constraint")])
def test_files_and_commands_carry_the_problem(ehdd, tmp_path, scenario, field):
    scenario.save(tmp_path / "own.toml")
    assert "format_version = 5" in (tmp_path / "own.toml").read_text() and Scenario.load("own.toml") == scenario
    solved = ehdd("solve", "own.toml", "-o", "best.npz", "--json").json
    compared = ehdd("compare", "--agent", "best.npz", "--no-fusion", "--json", "--frontier", "frontier.svg").json
    for record in (solved, compared):
        assert record["format_version"] == 5 and Scenario(**record["scenario"]) == scenario
    assert json.loads(np.load("best.npz")["header"].tobytes())["format_version"] == 5
    assert compared["rows"][-1]["score"] == pytest.approx(1) and (tmp_path / "frontier.svg").exists()
    assert field in ehdd("compare", "own.toml", "--no-fusion", "--csv").out.splitlines()[0]
    (tmp_path / "sweep.toml").write_text(
        'scenarios = ["own.toml"]\nalgorithms = ["q-learning"]\nseeds = [1]\nsteps = 512'
    )
    swept = ehdd("sweep", "sweep.toml", "-o", "out", "--workers", 1, "--json").json
    assert swept["format_version"] == 5 and swept["summary"][0][field] == getattr(scenario, field)


def test_tables_call_a_long_run_value_a_gain(ehdd):
    for command in ("solve", "compare"):
        text = ehdd(command, "--n-sensors", 1, "--criterion", "average").out
        assert "gain" in text.splitlines()[0].split() and "long-run mean" in text


def test_the_optimum_under_a_limit_has_a_table_for_the_nodes(ehdd, tmp_path):
    assert ehdd("solve", "--constraint", "mean", "--power-budget-mw", 2, "--table", "nodes.csv").code == 0
    assert "bold_probability" in (tmp_path / "nodes.csv").read_text().splitlines()[0]


def test_the_frontiers_picture_has_each_policy_at_its_power_and_value():
    plot = baselines.plots.frontier(LIMITED, {"$all$": spend_all})
    exact, frontier = solvers.evaluate(spend_all, LIMITED), solvers.frontier(LIMITED)
    assert [row["value"] for row in plot.rows] == [*frontier.value, exact.value]
    assert plot.figure.axes[0].lines[-1].get_xydata().tolist() == [[exact.mean_power_mw, exact.value]]


def test_a_chart_does_not_say_that_a_mean_limit_was_enforced_on_an_agent():
    plot = baselines.plots.parameter_sweep(LIMITED, "snr_db", [9], policies=["suboptimal"], agents={"all": spend_all})
    assert [(row["budget_enforced"], row["mean_power_mw"] < 0.8) for row in plot.rows] == [(True, True), (False, False)]
    assert plot.figure.axes[0].get_legend_handles_labels()[1][1] == "all (budget not enforced)"


def test_a_power_map_says_where_it_shows_one_draw_of_a_random_policy():
    plot = baselines.plots.power_map(LIMITED, {"best": solvers.solve_optimal(LIMITED), "all": spend_all})
    assert [axes.get_title() for axes in plot.figure.axes[:2]] == ["best\nsensor 0, one random draw", "all\nsensor 0"]


def test_the_figure_against_the_discount_is_left_out_of_the_long_run(ehdd):
    together = ehdd("figures", 5, 12, "--criterion", "average", "--quick", "--json")
    assert [own["figure"] for own in together.json["figures"]] == [5] and "Fig. 12" in together.err
    alone = ehdd("figures", 12, "--criterion", "average")
    assert alone.code == 2 and "varies the discount" in alone.err


@pytest.mark.parametrize("algo", recipe_tables())
@pytest.mark.filterwarnings("ignore:You have specified a mini-batch")
def test_every_recipe_trains_and_is_scored_on_both_new_problems(algo, tmp_path):
    scenario = LIMITED.replace(criterion="average")
    run = baselines.train(scenario, algo, steps=256, envs=4, evaluations=1)
    run.save(tmp_path / "run")
    earned = solvers.evaluate(baselines.load_run(tmp_path / "run"), scenario)
    assert earned.exact and earned.value == pytest.approx(run.curve[-1]["value"]) and earned.value < 5
    assert run.curve[-1]["kept_limit"] == (earned.mean_power_mw <= 0.7 + 1e-6)
    assert json.loads((tmp_path / "run" / "run.json").read_text())["format_version"] == 5


def test_differential_q_learning_finds_the_gain_where_a_short_discount_does_not():
    scenario = Scenario(
        n_sensors=1, harvest_units=[0, 1], harvest_persistence=0.2, snr_db=9, criterion="average", discount=0.1
    )
    differential, discounted = (
        baselines.train(scenario, algo, seed=100, evaluations=1).curve[-1]["score"]
        for algo in ("differential-q-learning", "q-learning")
    )
    assert differential > 0.95 > 0.5 > discounted


@pytest.mark.parametrize("base", [A, B])
def test_lagrangian_ppo_meets_the_limit_and_is_scored_as_the_policy_that_it_draws_from(base):
    scenario = base.replace(constraint="mean", power_budget_mw=0.6)
    run = baselines.train(scenario, steps=200_000, evaluations=2)
    assert run.recipe.name == find_recipe(None, scenario).name == "lagrangian-ppo" and len(run.curve) == 2
    exact, drawn = (solvers.evaluate(run, scenario, method=method) for method in ("exact", "simulate"))
    assert exact.value == run.curve[-1]["value"] and exact.mean_power_mw == pytest.approx(0.6, rel=0.08)
    assert abs(drawn.value - exact.value) < 2 * drawn.error_bound
    # The network's own sampler, which PPO trains with, and the joint table of its probabilities.
    sampled = solvers.evaluate(run.model, scenario, deterministic=False, episodes=1000)
    assert abs(sampled.value - exact.value) < 2 * sampled.error_bound
    listed = solvers.policy_values(SampledPolicy(scenario, run.model.policy), scenario)
    states = np.vstack(list(listed.observations()))
    assert np.ptp(run.predict(np.tile([3, 1, 0, 3, 1, 0], (200, 1)))[0], axis=0).max() > 0 and len(states) == 256
    assert listed.state_value(states).mean() == pytest.approx(exact.value, abs=1e-5)


def test_only_our_own_networks_can_be_stochastic():
    with pytest.raises(InputError, match="stochastic"):
        baselines.train(LIMITED, "ppo", stochastic=True)
