"""The scores of algorithms on the suite."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from baselines.plots.learning import RULE_LINE
from ehdd_gym.display.pictures import Plot, Style, label, legend_outside, line_style, plot_of

_PANELS_IN_A_ROW = 4
_KEPT: dict[str, Any] = {"marker": "o", "color": "#0072B2", "markerfacecolor": "none", "linestyle": "", "markersize": 5}
_BROKEN: dict[str, Any] = {"marker": "x", "color": "#D55E00", "linestyle": "", "markersize": 6}


def suite_plot(steps: int, runs: list[dict[str, Any]], summary: list[dict[str, Any]], names: list[str]) -> Plot:
    """A panel for the mean, and one for each id. The last row of `summary` is a line, and the rest have `names`."""
    return plot_of(partial(_draw, steps, runs, summary, names), runs)


def _draw(
    steps: int, runs: list[dict[str, Any]], summary: list[dict[str, Any]], names: list[str], style: Style
) -> Figure:
    *algorithms, rule = summary
    ids, done = list(dict.fromkeys(run["scenario"] for run in runs)), [run for run in runs if run["status"] == "done"]
    heights = {row["algorithm"]: -place for place, row in enumerate(algorithms)}
    sizes_in = (2.5, 0.9 + 0.2 * len(algorithms)), (1.5, 0.55 + 0.125 * len(algorithms))
    figure, panels = style.panels(len(ids) + 1, *sizes_in, _PANELS_IN_A_ROW, sharex=True, sharey=True)
    overall, *by_id = panels

    for row in (row for row in algorithms if row["score"] is not None):
        height = heights[row["algorithm"]]
        if row["low"] is not None:
            overall.plot([row["low"], row["high"]], [height] * 2, color="black", linewidth=2)
        overall.plot(row["score"], height, **_BROKEN if row["runs_far_over_limit"] else _KEPT)
    if rule["score"] is not None:
        overall.axvline(rule["score"], **RULE_LINE)
    overall.set_title("mean and its 95% interval", fontsize="medium", fontweight="bold")

    for env_id, axes in zip(ids, by_id, strict=True):
        axes.set_title(label(env_id), fontsize="medium")
        for run in (run for run in done if run["scenario"] == env_id):
            if run["algorithm"] == rule["algorithm"]:
                axes.axvline(run["counted_score"], **RULE_LINE)
            else:
                marker = _BROKEN if run["far_over_limit"] else _KEPT
                axes.plot(run["counted_score"], heights[run["algorithm"]], **marker)
    for axes in panels:
        axes.grid(alpha=0.3)
        axes.tick_params(labelbottom=True)

    overall.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2.5, 5, 10]))
    overall.xaxis.set_major_formatter("{x:g}")
    overall.set_yticks(list(heights.values()), map(label, names))
    overall.set(xlim=(-0.05, 1.05), ylim=(0.4 - len(algorithms), 0.6))
    figure.supxlabel(f"score with a budget of {steps:,} steps (0 is random, and 1 is optimal)", fontsize="medium")
    key = {"a run, or the mean": _KEPT, "a run over its power limit counts as 0": _BROKEN, rule["algorithm"]: RULE_LINE}
    legend_outside(figure, {name: Line2D([], [], **marker) for name, marker in key.items()}, "upper center")
    return figure


def profiles_plot(thresholds: np.ndarray, profiles: dict[str, np.ndarray]) -> Plot:
    rows = [
        {"algorithm": name, "threshold": threshold, "share_above": share}
        for name, shares in profiles.items()
        for threshold, share in zip(thresholds.tolist(), shares.tolist(), strict=True)
    ]
    return plot_of(partial(_draw_profiles, thresholds, profiles), rows)


def _draw_profiles(thresholds: np.ndarray, profiles: dict[str, np.ndarray], style: Style) -> Figure:
    figure, (axes,) = style.panels(1, (6.5, 3.6))
    for index, (name, shares) in enumerate(profiles.items()):
        axes.step(thresholds, shares, where="post", label=label(name), **line_style(index, style, marker=""))
    axes.set(xlabel="score", ylabel="share of the runs above that score", xlim=(0, 1), ylim=(-0.02, 1.02))
    axes.grid(alpha=0.3)
    style.legend(figure, [axes], handlelength=3.5)
    return figure
