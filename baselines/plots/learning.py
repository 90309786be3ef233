"""Scores over training."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from baselines.comparison.table import Comparison
from ehdd_gym.display.pictures import Plot, Style, label, line_style, plot_of, shared_legend

RULE_LINE: dict[str, Any] = {"color": "0.4", "linestyle": "--", "linewidth": 1}
_MOST_MARKERS = 12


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


def curves_plot(points: list[dict[str, Any]], rule_runs: Sequence[dict[str, Any]] = ()) -> Plot:
    """A panel for each scenario: each algorithm's mean score, shaded from its worst seed to its best.

    The suite gives its `rule_runs`, which are drawn as lines, and has a first panel for all its scenarios together.
    """
    return plot_of(partial(_draw_curves, points, rule_runs), points)


def _seeds_curves(points: list[dict[str, Any]], n_scenarios: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return some step counts, and each seed's mean score over the scenarios there. None if a run is missing."""
    runs: dict[int, dict[str, dict[int, float]]] = {}
    for point in points:
        runs.setdefault(point["seed"], {}).setdefault(point["scenario"], {})[point["steps"]] = point["counted_score"]
    if not runs or any(len(own) < n_scenarios for own in runs.values()):
        return None
    # Runs may be scored at different steps. Their mean starts once each has a score.
    steps = np.unique([point["steps"] for point in points])
    steps = steps[steps >= max(min(curve) for own in runs.values() for curve in own.values())]
    scores = [
        [np.interp(steps, *np.transpose(sorted(curve.items()))) for curve in own.values()] for own in runs.values()
    ]
    return steps, np.mean(scores, axis=1)


def _draw_curves(points: list[dict[str, Any]], rule_runs: Sequence[dict[str, Any]], style: Style) -> Figure:
    scenarios, algorithms = (list(dict.fromkeys(own[key] for own in points)) for key in ("scenario", "algorithm"))
    all_names = [run["scenario"] for run in rule_runs] or scenarios
    shown = [("mean over all", all_names)] * (len(rule_runs) > 1) + [(name, [name]) for name in all_names]
    figure, panels = style.panels(len(shown), (3.4, 2.9), most_columns=4 if rule_runs else 3)
    for (title, names), axes in zip(shown, panels, strict=True):
        here = [point for point in points if point["scenario"] in names and point["counted_score"] is not None]
        for index, algorithm in enumerate(algorithms):
            if found := _seeds_curves([point for point in here if point["algorithm"] == algorithm], len(names)):
                (steps, scores), line = found, line_style(index, style, markevery=-(-len(found[0]) // _MOST_MARKERS))
                axes.plot(steps, scores.mean(axis=0), label=label(algorithm), clip_on=False, **line)
                axes.fill_between(steps, scores.min(axis=0), scores.max(axis=0), color=line["color"], alpha=0.15, lw=0)
        rule_scores = [run["counted_score"] for run in rule_runs if run["scenario"] in names]
        if rule_scores and None not in rule_scores:
            axes.axhline(np.mean(rule_scores), label=rule_runs[0]["algorithm"], **RULE_LINE)
        axes.set(title=label(title), xlabel="env steps", ylabel="score")
        # Recipes of very different lengths would crowd the short ones against the edge.
        last_steps = {(point["algorithm"], point["scenario"]): point["steps"] for point in here}.values()
        if max(last_steps, default=0) > 8 * min(last_steps, default=0) > 0:
            axes.set_xscale("log")
        else:
            axes.set_xlim(left=0)
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        axes.grid(alpha=0.3)
    shared_legend(figure, panels)
    return figure
