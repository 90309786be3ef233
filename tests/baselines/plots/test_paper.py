import csv

import numpy as np
import pytest
from plain_long_run import A
from support import SMALL, spend_by_level

import baselines
from baselines import plots
from baselines.plots import paper

LIMITED = A.replace(constraint="mean", power_budget_mw=0.7)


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


def test_an_agent_is_held_to_the_budget():
    agents = {"all": lambda observations: observations[:, ::3]}
    plot = plots.parameter_sweep({"n_sensors": 2}, "snr_db", [3], metric="J", policies=["random"], agents=agents)
    assert (
        plot.rows[1]["budget_enforced"] and "not enforced" not in plot.figure.axes[0].get_legend_handles_labels()[1][1]
    )


def spend_all(observations):
    return observations[:, ::3]


def test_a_chart_does_not_say_that_a_mean_limit_was_enforced_on_an_agent():
    plot = baselines.plots.parameter_sweep(LIMITED, "snr_db", [9], policies=["suboptimal"], agents={"all": spend_all})
    assert [(row["budget_enforced"], row["mean_power_mw"] < 0.8) for row in plot.rows] == [(True, True), (False, False)]
    assert plot.figure.axes[0].get_legend_handles_labels()[1][1] == "all (budget not enforced)"


def test_the_figure_against_the_discount_is_left_out_of_the_long_run(ehdd):
    together = ehdd("figures", 5, 12, "--criterion", "average", "--quick", "--json")
    assert [own["figure"] for own in together.json["figures"]] == [5] and "Fig. 12" in together.err
    alone = ehdd("figures", 12, "--criterion", "average")
    assert alone.code == 2 and "varies the discount" in alone.err
