"""Scores over training."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from baselines.comparison.table import Comparison
from ehdd_gym.display.pictures import Plot, Style, label, line_style, plot_of


def _height(point: Mapping[str, Any]) -> float:
    return np.nan if point["score"] is None else point["score"]


def training_plot(name: str, curve: Sequence[Mapping[str, Any]], comparison: Comparison) -> Plot:
    """One run's curve against the other rows of a comparison."""
    return plot_of(partial(_draw_training, name, curve, comparison), [{"policy": name, **point} for point in curve])


def _draw_training(name: str, curve: Sequence[Mapping[str, Any]], comparison: Comparison, style: Style) -> Figure:
    figure, (axes,) = style.panels(1, (8.0, 4.2))
    millions = [point["steps"] / 1e6 for point in curve]
    axes.plot(millions, list(map(_height, curve)), label=label(name), **line_style(0, style))
    others = {row.policy: row.score for row in comparison if row.policy != name and row.score is not None}
    for index, (policy, score) in enumerate(others.items(), 1):
        line = line_style(index, style, markevery=[0], linewidth=1)
        axes.axhline(score, label=f"{label(policy)} ({score:.3f})", **line)
    kind = "exact" if all(point["exact"] for point in curve) else "simulated"
    axes.set(xlabel="env steps (millions)", ylabel=f"{kind} score", xlim=(0, None))
    style.legend(figure, [axes], loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, handlelength=4)
    return figure


def sweep_plot(rows: list[dict[str, Any]]) -> Plot:
    """A panel for each scenario: each algorithm's mean score, shaded from its worst seed to its best."""
    return plot_of(partial(_draw_sweep, rows), rows)


def _draw_sweep(rows: list[dict[str, Any]], style: Style) -> Figure:
    scenarios, algorithms = (list(dict.fromkeys(row[key] for row in rows)) for key in ("scenario", "algorithm"))
    figure, panels = style.panels(len(scenarios), (4.6, 3.8))
    for scenario, axes in zip(scenarios, panels, strict=True):
        for index, algorithm in enumerate(algorithms):
            by_steps: dict[float, list[float]] = {}
            for row in rows:
                if (row["scenario"], row["algorithm"]) == (scenario, algorithm):
                    by_steps.setdefault(row["steps"] / 1e6, []).append(_height(row))
            if by_steps:
                line, steps = line_style(index, style), list(by_steps)
                low, mean, high = ([pick(scores) for scores in by_steps.values()] for pick in (np.min, np.mean, np.max))
                axes.plot(steps, mean, label=label(algorithm), **line)
                axes.fill_between(steps, low, high, color=line["color"], alpha=0.15, linewidth=0)
        axes.set(title=label(scenario), xlabel="env steps (millions)", ylabel="score")
        # Recipes of very different lengths would crowd the short ones against the edge.
        all_steps = [row["steps"] for row in rows if row["scenario"] == scenario]
        if max(all_steps) > 30 * min(all_steps):
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter("{x:g}")
        else:
            axes.set_xlim(left=0)
        axes.grid(alpha=0.3)
    style.legend(figure, panels, fontsize=8, handlelength=3.5)
    return figure
