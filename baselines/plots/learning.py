"""Scores over training."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from baselines.comparison import Comparison
from baselines.plots.style import Plot, label, line_style, new_figure


def _height(point: Mapping[str, Any]) -> float:
    return np.nan if point["score"] is None else point["score"]


def training_plot(name: str, curve: Sequence[Mapping[str, Any]], comparison: Comparison) -> Plot:
    """One run's curve against the other rows of a comparison."""
    figure, ((axes,),) = new_figure(1, 1, (8.0, 4.2))
    axes.plot([point["steps"] / 1e6 for point in curve], list(map(_height, curve)), label=label(name), **line_style(0))
    for index, row in enumerate((row for row in comparison if row.policy != name and row.score is not None), 1):
        style = line_style(index) | {"markevery": [0], "linewidth": 1}
        axes.axhline(row.score, label=f"{label(row.policy)} ({row.score:.3f})", **style)
    kind = "exact" if all(point["exact"] for point in curve) else "simulated"
    axes.set(xlabel="env steps (millions)", ylabel=f"{kind} score", xlim=(0, None))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, handlelength=4)
    return Plot(figure, [{"policy": name, **point} for point in curve])


def sweep_plot(rows: list[dict[str, Any]]) -> Plot:
    """A panel for each scenario: each algorithm's mean score, shaded from its worst seed to its best."""
    scenarios, algorithms = (list(dict.fromkeys(row[key] for row in rows)) for key in ("scenario", "algorithm"))
    columns = min(len(scenarios), 3)
    figure, panels = new_figure(-(-len(scenarios) // columns), columns)
    for scenario, axes in zip(scenarios, panels.flat, strict=False):
        for index, algorithm in enumerate(algorithms):
            by_steps: dict[float, list[float]] = {}
            for row in rows:
                if (row["scenario"], row["algorithm"]) == (scenario, algorithm):
                    by_steps.setdefault(row["steps"] / 1e6, []).append(_height(row))
            if by_steps:
                style, steps = line_style(index), list(by_steps)
                low, mean, high = ([pick(scores) for scores in by_steps.values()] for pick in (np.min, np.mean, np.max))
                axes.plot(steps, mean, label=label(algorithm), **style)
                axes.fill_between(steps, low, high, color=style["color"], alpha=0.15, linewidth=0)
        axes.set(title=label(scenario), xlabel="env steps (millions)", ylabel="score")
        # Recipes of very different lengths would crowd the short ones against the edge.
        all_steps = [row["steps"] for row in rows if row["scenario"] == scenario]
        if max(all_steps) > 30 * min(all_steps):
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter("{x:g}")
        else:
            axes.set_xlim(left=0)
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8, handlelength=3.5)
    for axes in panels.flat[len(scenarios) :]:
        axes.set_axis_off()
    return Plot(figure, rows)
