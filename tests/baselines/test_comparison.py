import csv

import gymnasium as gym
import numpy as np
import pytest
from support import SMALL, spend_by_level

import baselines
import solvers
from baselines import plots
from baselines.plots import harvest, paper
from ehdd_gym import InputError
from ehdd_gym.display.tables import with_error, write_csv
from ehdd_gym.traces import fit_harvest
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


def check_figure(number, folder):
    with open(folder / f"fig{number:02}.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert (folder / f"fig{number:02}.png").stat().st_size > 20_000
    if number == 5:
        assert max(float(row["total_power_mw"]) for row in rows if "(budget enforced)" in row["policy"]) == 5
    else:
        assert {float(row["violation_rate"]) for row in rows if row["budget_enforced"] == "True"} == {0}
        assert any(float(row["violation_rate"] or 0) > 0 for row in rows)
    return rows


# The other three are checked in the next two tests, which draw them anyway.
@pytest.mark.parametrize("number", [number for number in paper.NUMBERS if number not in (5, 13, 14)])
def test_every_figure(number, ehdd, tmp_path):
    assert ehdd("figures", number, "--quick").code == 0
    check_figure(number, tmp_path / "figures")


def test_figure_14_is_drawn_on_the_captions_budget_and_never_silent(ehdd, tmp_path):
    assert ehdd("figures", 14, "--quick").code == 0
    rows = [row for row in check_figure(14, tmp_path / "figures") if row["n_sensors"] == "30"]
    assert max(float(row["error_probability"]) for row in rows) < 0.2
    unenforced_mw = [float(row["mean_power_mw"]) for row in rows if row["budget_enforced"] == "False"]
    assert np.mean(unenforced_mw) == pytest.approx(15, abs=0.6)


def test_figures_drawn_together_equal_those_drawn_alone(ehdd, tmp_path):
    assert ehdd("figures", 5, 13, "--quick", "-o", "together").code == 0
    plot = plots.paper_figure(13, quick=True)
    plot.save(tmp_path / "alone.png")
    assert (tmp_path / "together" / "fig13.csv").read_text() == (tmp_path / "alone.csv").read_text()
    for number in (5, 13):
        check_figure(number, tmp_path / "together")
    assert {axes.get_yscale() for axes in plot.figure.axes} == {"log"}


def test_j_counts_two_for_each_silent_sensor():
    plot = plots.parameter_sweep({"n_sensors": 2}, "energy_unit_mj", [7], metric="J", policies=["optimal"])
    assert plot.rows[0]["J"] == pytest.approx(4)


def test_a_paper_figure_on_ones_own_scenario_and_agent():
    rows = plots.paper_figure(9, SMALL, {"mine": spend_by_level}, quick=True, battery_capacity=1).rows
    assert {row["battery_capacity"] for row in rows if row["policy"] == "mine"} == {1}


def test_an_agent_is_held_to_the_budget_whatever_its_name():
    agents = {"mixed suboptimal": lambda observations: observations[:, ::3]}
    plot = plots.parameter_sweep({"n_sensors": 2}, "snr_db", [3], metric="J", policies=["random"], agents=agents)
    assert (
        plot.rows[1]["budget_enforced"] and "not enforced" not in plot.figure.axes[0].get_legend_handles_labels()[1][1]
    )


def test_the_fits_diagnostics():
    values = np.array([0, 5, 0, 0, 5, 0, np.nan, 5, 0, 0, 0, 5, 0])
    assert harvest.dark_spells(values, (0, 1)).tolist() == [2, 3]
    centred = values - np.nanmean(values)
    assert harvest.trace_autocorrelation(values, 3)[2] == pytest.approx(
        np.nanmean(centred[2:] * centred[:-2]) / np.nanvar(values)
    )
    assert harvest.chain_autocorrelation(fit_harvest([0, 1] * 9, 2), 3) == pytest.approx([1, -1, 1])


def test_a_sensor_has_one_number_in_maps_and_tables():
    policy = baselines.myopic_policy(SMALL)
    for plot in (plots.power_map(SMALL, {"m": policy}), plots.regret_map(SMALL, policy)):
        assert {row["sensor"] for row in plot.rows} == {0, 1}
        assert [axes.get_title()[-8:] for axes in plot.figure.axes[:2]] == ["sensor 0", "sensor 1"]
