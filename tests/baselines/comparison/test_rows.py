import csv

import gymnasium as gym
import numpy as np
import pytest
from plain_long_run import A, B
from support import (
    RADIO,
    SMALL,
    WIDER,
    spend_by_level,
)

import baselines
import solvers
from baselines import plots
from ehdd_gym import InputError, Scenario
from ehdd_gym.display.tables import with_error, write_csv
from ehdd_gym.wrappers import DiscreteActions


def test_the_default_scores():
    table = baselines.compare("EHDD-v0")
    expected = {
        "optimal": 1,
        "myopic": 0.98,
        "greedy": 0.82,
        "trimmed suboptimal": 0.79,
        "suboptimal": 0.12,
        "random": 0,
    }
    assert {name: round(table[name].score, 2) for name in expected} == expected
    assert round(table["lookahead"].score, 3) == 0.999
    assert table["lookahead"].error_probability == pytest.approx(0.285, abs=0.002)
    # The table's share is discount-weighted from the start; 45% is the long run's.
    assert table["suboptimal"].violation_rate == pytest.approx(0.4179, abs=0.001)
    long_run = solvers.error_probability(solvers.solve_suboptimal("EHDD-v0"), "EHDD-v0")
    assert long_run.violation_rate == pytest.approx(0.45, abs=0.01)


def test_a_simulated_comparison_keeps_the_exact_optimum(ehdd):
    exact, simulated = (
        ehdd("compare", "EHDD-Pair-v0", "--no-fusion", "--json", *flags).json["rows"] for flags in ([], ["--simulate"])
    )
    assert [row["exact"] for row in simulated] == [True] + [False] * 6
    for truth, estimate in zip(exact, simulated, strict=True):
        assert estimate["value"] == pytest.approx(truth["value"], abs=2 * estimate["error_bound"] + 1e-6)


def test_a_small_error_is_not_printed_as_zero():
    assert [with_error(0.0057, error, 4) for error in (3e-5, 3e-4)] == ["0.0057 ± 3e-05", "0.0057 ± 0.0003"]


def test_scores_are_not_clipped_and_references_ignore_wrappers():
    table = baselines.compare(
        DiscreteActions(gym.make("EHDD-v0", scenario=SMALL)), {"idle": lambda o: np.zeros(len(o), int)}
    )
    assert table["idle"].score < -1
    assert table["greedy"] == baselines.compare(SMALL)["greedy"]


def test_the_bound_stands_in_for_an_optimum_out_of_reach():
    table = baselines.compare(
        SMALL.replace(n_sensors=12, snr_db=3, mean_gain=2, power_budget_mw=9), {"mine": spend_by_level}, episodes=300
    )
    assert table.rows[0].policy == "upper bound" and "out of reach" in str(table)
    assert not any(row.exact for row in table)
    assert all(row.max_gap > table.rows[0].value - row.value > 0 for row in table.rows[1:])
    assert table["myopic"].versus_lookahead + table["myopic"].versus_lookahead_error < 0


@pytest.mark.usefixtures("quick_planner")
def test_a_priced_optimum_is_exact_at_any_size():
    table = baselines.compare({"n_sensors": 50, "constraint": "price", "multiplier": 0.2}, episodes=40, fusion=False)
    assert table["optimal"].exact and not table["myopic"].exact


def test_names_stay_text(tmp_path):
    name = "=[red]$x^$\x1b\n"
    assert r"=[red]$x^$\x1b\n" in str(baselines.compare(SMALL, {name: spend_by_level}, fusion=False))
    plots.parameter_sweep(SMALL, "snr_db", [1], metric="divergence", policies=[], agents={name: spend_by_level}).save(
        tmp_path / "p.svg"
    )
    with open(tmp_path / "p.csv", newline="") as file:
        assert next(csv.DictReader(file))["policy"] == f"'{name}"
    write_csv(tmp_path / "n.csv", [{"x": -1.5}])
    assert (tmp_path / "n.csv").read_text().split() == ["x", "-1.5"]
    with pytest.raises(InputError, match="reference row"):
        baselines.compare(SMALL, {"optimal": spend_by_level})


def spend_all(observations):
    return observations[:, ::3]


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


@pytest.mark.parametrize(("name", "budget_mw"), [("wake_and_leak", 100), ("one_sun", 100)])
def test_compare_certifies_a_gap_at_100_sensors(name, budget_mw):
    fields = {**WIDER[name]["fields"], "n_sensors": 100, "power_budget_mw": budget_mw}
    for field in ("wake_cost_units", "leakage") if name == "wake_and_leak" else ("harvest_units",):
        fields[field] = (fields[field] * 50)[:100]
    table = baselines.compare(fields, fusion=False)
    assert 0 < table["lookahead"].max_gap < 0.05 * (table["upper bound"].value - table["random"].value)


@pytest.mark.parametrize("question", [{}, {"criterion": "average"}, {"constraint": "mean"}, {"objective": "detection"}])
def test_no_reference_policy_beats_the_optimum(question):
    table = baselines.compare(SMALL.replace(**RADIO, **question), team=True, rule=True)
    assert max(row.score for row in table) <= 1 + 1e-5 and table["lookahead"].score > 0.8


@pytest.mark.usefixtures("quick_planner")
def test_compare_past_the_joint_size_says_what_it_leaves_out():
    scenario = Scenario(objective="detection", n_sensors=20, battery_capacity=2, power_budget_mw=10, discount=0.5)
    table = baselines.compare(scenario, fusion=False, episodes=100)
    assert table["upper bound"].value > table["lookahead"].value > table["random"].value
    assert "Left out, as too large to find: J-optimal, myopic." in table.notes
