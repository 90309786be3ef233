"""Pictures for a paper: their fonts, their sizes, and what they leave out."""

import pickle
import re

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from support import SMALL, spend_by_level

import solvers
from baselines import plots
from baselines.plots.harvest import fit_plot
from baselines.plots.learning import curves_plot
from baselines.plots.suite import profiles_plot, suite_plot
from ehdd_gym import SUITE, InputError, traces

MINE = {"η-greedy, with a name that is much too long for one column of a paper's page": spend_by_level}
LIGHT = traces.Trace([0, 0, 500, 500] * 30, 6 * 3600, start_s=0)
RUNS = [
    {"scenario": env_id, "algorithm": name, "seed": 1, "status": "done", "counted_score": 0.5, "steps": 1000}
    | {"far_over_limit": False}
    for env_id in SUITE[:3]
    for name in ("ppo", "tuned rule")
]
SUMMARY = [{"algorithm": own["algorithm"], "score": 0.5, "low": None, "runs_far_over_limit": 0} for own in RUNS[:2]]
PLOTS = {
    "Fig. 5": lambda: plots.paper_figure(5),
    "Fig. 8": lambda: plots.paper_figure(8, SMALL, MINE, quick=True),
    "one curve": lambda: plots.parameter_sweep({"n_sensors": 1}, "snr_db", [0, 9], metric="J", policies=["greedy"]),
    "power": lambda: plots.power_map(SMALL, {"mine": spend_by_level}),
    "regret": lambda: plots.regret_map(SMALL, spend_by_level),
    "frontier": lambda: plots.frontier(SMALL, MINE),
    "roc": lambda: plots.roc(SMALL, MINE, log=True),
    "energy": lambda: solvers.energy_report(spend_by_level, SMALL).plot(),
    "fit": lambda: fit_plot(LIGHT, traces.fit_harvest(LIGHT, levels=2)),
    "sweep": lambda: curves_plot(RUNS),
    "suite curves": lambda: curves_plot(RUNS[::2], RUNS[1::2]),
    "profiles": lambda: profiles_plot(np.array([0, 0.5, 1]), {"ppo": np.array([1, 0.5, 0])}),
    "suite": lambda: suite_plot(1000, RUNS, SUMMARY, [row["algorithm"] for row in SUMMARY[:-1]]),
}


def font_types(path):
    return set(re.findall(rb"/Subtype /(\w*Type\w+)", path.read_bytes()))


def width_in(path):
    return float(re.search(rb"/MediaBox \[ 0 0 (\S+)", path.read_bytes())[1]) / 72


@pytest.mark.parametrize("name", PLOTS)
def test_each_picture_fits_a_column_with_no_title_and_no_type_3_font(name, tmp_path):
    plot, path, settings = PLOTS[name](), tmp_path / "picture.pdf", dict(matplotlib.rcParams)
    plot.save(path)
    assert font_types(path) == {b"Type0", b"CIDFontType2"}
    for style, width in (("one-column", 3.5), ("two-column", 7.16)):
        printed = plot.in_style(style)
        printed.save(path)
        assert font_types(path) == {b"Type0", b"CIDFontType2"} and width_in(path) == pytest.approx(width)
        figure = printed.figure
        assert not figure.get_suptitle() and (len(figure.axes) > 1 or not figure.axes[0].get_title())
        assert {text.get_fontsize() for text in figure.findobj(Text) if text.get_text()} == {8}
        drawn = figure.get_tightbbox()
        assert drawn.x0 > -0.02 and drawn.x1 < width + 0.02 and drawn.y0 > -0.02 and drawn.height < 9
        assert printed.rows == plot.rows
    assert dict(matplotlib.rcParams) == settings


def test_a_plot_can_be_pickled_and_drawn_again():
    assert pickle.loads(pickle.dumps(PLOTS["roc"]())).in_style("one-column").figure.get_figwidth() == 3.5


def test_the_one_legend_gives_each_label_its_own_line():
    variants, agents = [{"mean_gain": 1}, {"mean_gain": 2}], {"mine": spend_by_level}
    plot = plots.parameter_sweep(
        SMALL, "snr_db", [0], metric="J", policies=["greedy"], agents=agents, variants=variants
    )
    (axes,) = plot.in_style("one-column").figure.axes
    assert len({(own.lines[0].get_marker(), own.lines[0].get_linestyle()) for own in axes.containers}) == 4


def test_fig_5_marks_each_state_in_which_a_policy_is_not_the_optimal_one():
    plot = plots.paper_figure(5)
    by_policy = {}
    for row in plot.rows:
        by_policy.setdefault(row["policy"], []).append((row["power_mw"], row["power_at_most_harvest_mw"]))
    optimal, *others = by_policy.values()
    assert all(own[0] == best[0] for rows in others for own, best in zip(rows, optimal, strict=True))
    differing = sum(own != best for rows in others for own, best in zip(rows, optimal, strict=True))
    assert (
        sum(len(line.get_xdata()) for axes in plot.figure.axes for line in axes.lines if line.get_gid())
        == differing
        > 0
    )
    assert plot.figure.axes[0].get_title() == "all the policies alike\nsensor 0, harvest level 1"


def test_a_style_that_cannot_be_had_is_refused(tmp_path, ehdd):
    with pytest.raises(InputError, match="cannot be redrawn"):
        plots.Plot(Figure(), []).save(tmp_path / "own.pdf", style="one-column")
    result = ehdd("figures", "--style", "one-colum")
    assert result.code == 2 and "one-column" in result.err
    assert "applies only" in ehdd("compare", "--style", "one-column").err and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("command", "picture"),
    [
        ("figures 5 --format pdf", "figures/fig05.pdf"),
        ("compare --n-sensors 1 --no-fusion --frontier f.pdf", "f.pdf"),
        ("train --n-sensors 1 --algo q-learning --steps 9 -o run", "run/curve.pdf"),
        ("sweep s.toml --workers 1 -o out", "out/curves.pdf"),
        ("fit-harvest light.csv --levels 2 --plot fit.pdf", "fit.pdf"),
    ],
)
@pytest.mark.usefixtures("jobs_in_this_process")
def test_the_commands_take_a_style(command, picture, ehdd, tmp_path):
    (tmp_path / "s.toml").write_text(
        'scenarios = ["EHDD-Pair-v0"]\nalgorithms = ["q-learning"]\nseeds = [0]\nsteps = 9'
    )
    (tmp_path / "light.csv").write_text("ghi\n" + "0\n0\n500\n500\n" * 30)
    result = ehdd(*command.split(), "--style", "one-column")
    assert result.code == 0, result.err
    assert width_in(tmp_path / picture) == 3.5
