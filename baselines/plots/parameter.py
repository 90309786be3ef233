"""A metric against one scenario field, from a declarative description."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from baselines.plots.measures import AS_IN_THE_PAPER, METRIC_LABELS, POLICIES, is_enforced, measure
from ehdd_gym.display.pictures import Plot, Style, label, line_style, plot_of
from ehdd_gym.errors import InputError, check_choice, check_flag
from ehdd_gym.progress import Progress
from ehdd_gym.scenario import Scenario
from solvers.adapters.target import Target, inspect_env
from solvers.core.hints import EnvLike, PolicyLike

# Each field's symbol and unit.
_FIELD_NAMES = {
    "n_sensors": ("$N$", ""),
    "battery_capacity": ("$K$", "units"),
    "energy_unit_mj": ("$b_u$", "mJ"),
    "power_budget_mw": (r"$P_\mathrm{tot}$", "mW"),
    "discount": (r"$\eta$", ""),
    "snr_db": ("SNR", "dB"),
    "source_snr_db": ("$P_0$", "dB"),
    "detection_probability": ("$P_d$", ""),
    "mean_gain": (r"$\gamma$", ""),
    "doppler": ("$f_D T_s$", ""),
    "channel_levels": ("$L$", ""),
    "harvest_persistence": (r"$\rho$", ""),
}


@dataclass(frozen=True)
class Panel:
    """A curve for each policy and variant. `against` puts a measured column on the x axis, not the field."""

    metric: str
    policies: Sequence[str]
    title: str = ""
    fields: Mapping[str, Any] = field(default_factory=dict)
    against: str | None = None
    takes_agents: bool = True


@dataclass(frozen=True)
class Chart:
    title: str
    fields: Mapping[str, Any]
    x: str
    values: Sequence[float]
    panels: Sequence[Panel]
    variants: Sequence[Mapping[str, Any]] = ({},)
    mixes: bool = False

    def drawn_as(self, name: str) -> str:
        """The policy that a name in a panel stands for."""
        return AS_IN_THE_PAPER.get(name, name) if self.mixes else name


def _variant_name(variant: Mapping[str, Any]) -> str:
    parts = []
    for name, value in variant.items():
        symbol, unit = _FIELD_NAMES.get(name, (name, ""))
        if name == "source_snr_db":
            parts.append("fixed" if value is None else f"random at {value} dB")
        else:
            parts.append(f"{symbol} = {label(value)} {unit}".strip())
    return ", ".join(parts)


def policy_label(name: str, enforced: bool) -> str:
    budget = "budget enforced" if enforced else "budget not enforced"
    return f"{label(name)} ({budget})"


def _measure_chart(chart: Chart, view: Target, agents: Mapping[str, PolicyLike], quick: bool) -> list[dict[str, Any]]:
    base, values = view.scenario, chart.values
    if quick:
        values = list(dict.fromkeys([values[0], values[len(values) // 2], values[-1]]))
    # Every scenario is checked before the first is measured.
    points = []
    for (place, panel), (curve, variant), x in product(enumerate(chart.panels), enumerate(chart.variants), values):
        fields = {**panel.fields, **variant, chart.x: x}
        points.append((place, curve, fields, base.replace(**fields)))
    rows, measured = [], {}
    with Progress(chart.title or "Measuring") as progress:
        for done, (place, curve, fields, scenario) in enumerate(points):
            panel = chart.panels[place]
            fits = (scenario.n_sensors, scenario.sensor_shape) == (base.n_sensors, base.sensor_shape)
            shown_agents = list(agents) if fits and panel.takes_agents else []
            for name in [*panel.policies, *shown_agents]:
                key = scenario, name, panel.metric
                if key not in measured:
                    measured[key] = measure(chart.drawn_as(name), agents.get(name), panel.metric, scenario, view, quick)
                enforced = is_enforced(scenario, name, agents.get(name))
                labels = {"panel": place, "curve": curve, "policy": name, "budget_enforced": enforced}
                rows.append({**labels, **fields, **measured[key]})
            progress.update(done / len(points))
    return rows


def draw_chart(chart: Chart, env: EnvLike, agents: Mapping[str, PolicyLike] | None, quick: bool) -> Plot:
    """`env` is the base scenario. An agent appears at the points whose spaces are the base's."""
    view, agents = inspect_env(env), agents or {}
    if view.unknown or view.replay or len(set(view.stacks)) > 1:
        raise InputError("env: a scenario cannot be varied behind unknown wrappers or replay. Pass a plain env.")
    view.warn_of_changes()
    if clashes := set(POLICIES) & set(agents):
        raise InputError(f"agents: {clashes.pop()!r} is the name of a reference policy. Choose another.")
    rows = _measure_chart(chart, view, agents, quick)
    return plot_of(partial(_draw_figure, chart, rows), rows)


def _draw_figure(chart: Chart, rows: list[dict[str, Any]], style: Style) -> Figure:
    figure, panels = style.panels(len(chart.panels), (4.6, 4.4))
    style.title(figure, chart.title)
    first_of_metric: dict[str, Axes] = {}
    line_of_label: dict[str, int] = {}  # A label has one kind of line in all the panels.
    for place, (panel, axes) in enumerate(zip(chart.panels, panels, strict=True)):
        _scale_heights(axes, panel.metric, [row for row in rows if chart.panels[row["panel"]].metric == panel.metric])
        _draw_panel(axes, chart, panel, [row for row in rows if row["panel"] == place], line_of_label, style)
        twin = first_of_metric.setdefault(panel.metric, axes)
        if twin is not axes:
            axes.sharey(twin)
            axes.autoscale()
    below_each = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.18)}
    style.legend(figure, panels, fontsize=8, frameon=False, handlelength=4, **below_each)
    return figure


def _scale_heights(axes: Axes, metric: str, rows: list[dict[str, Any]]) -> None:
    """`rows` come from every panel of this metric, since they share the axis."""
    heights = [row[metric] for row in rows]
    lowest, highest = min(heights), max(heights)
    if metric == "sweeps" or lowest <= 0 or highest <= 12 * lowest:
        return
    axes.set_yscale("log")
    if highest < 100 * lowest:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")


def _draw_panel(
    axes: Axes, chart: Chart, panel: Panel, rows: list[dict[str, Any]], line_of_label: dict[str, int], style: Style
) -> None:
    # The variants may differ in their constraint. A policy is called enforced only if it is so in all of them.
    unenforced = {row["policy"] for row in rows if not row["budget_enforced"]}
    in_order = dict.fromkeys(row["policy"] for row in rows)
    policies = {name: policy_label(chart.drawn_as(name), name not in unenforced) for name in in_order}
    # A panel's one policy is named in its title. In print, a figure of one panel has no title.
    has_title = len(policies) == 1 and not (style.is_print and len(chart.panels) == 1)
    for policy, (curve, variant) in product(policies, enumerate(chart.variants)):
        own = [row for row in rows if (row["policy"], row["curve"]) == (policy, curve)]
        name = ", ".join(filter(None, ["" if has_title and variant else policies[policy], _variant_name(variant)]))
        has_error = panel.metric not in ("sweeps", "consumed_power_mw")
        axes.errorbar(
            [row[panel.against or chart.x] for row in own],
            [row[panel.metric] for row in own],
            [row["error"] for row in own] if has_error else None,
            label=name,
            capsize=2,
            **line_style(line_of_label.setdefault(name, len(line_of_label)), style),
        )
    symbol, unit = _FIELD_NAMES.get(chart.x, (chart.x, ""))
    field_label = f"{symbol} ({unit})" if unit else symbol
    x_label = METRIC_LABELS[panel.against] if panel.against else field_label
    title = panel.title or (policies[rows[0]["policy"]] if has_title else "")
    axes.set(xlabel=x_label, ylabel=METRIC_LABELS[panel.metric])
    axes.set_title(title, fontsize="medium")
    if not panel.against and all(isinstance(x, int) for x in chart.values):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axes.grid(alpha=0.3)


def parameter_sweep(
    env: EnvLike,
    field: str,
    values: Sequence[float] | np.ndarray,
    *,
    metric: str = "error_probability",
    policies: Sequence[str] = ("lookahead", "trimmed suboptimal", "random"),
    agents: Mapping[str, PolicyLike] | None = None,
    variants: Sequence[Mapping[str, Any]] = ({},),
    quick: bool = False,
) -> Plot:
    """Draw a metric against one field of the scenario, with a curve for each policy and variant.

    Args:
        env: An env or a scenario, which gives the other fields.
        field: The name of a scenario field.
        values: Its values, in the field's own unit, along the x axis.
        metric: `"error_probability"`, `"J"`, `"divergence"` or `"consumed_power_mw"`.
        policies: Names of rows of `baselines.compare`. These are solved anew at each point.
        agents: A dict of names and policies of your own. These are used as they are.
        variants: A list with one dict of changed fields for each curve.
        quick: Whether to draw only three points a curve, with wide intervals.

    Returns:
        A `Plot`.

    Example:
        >>> plot = parameter_sweep({"n_sensors": 1}, "snr_db", [0, 10], metric="J", policies=["greedy"])
        >>> [row["snr_db"] for row in plot.rows]
        [0, 10]
    """
    check_flag("quick", quick)
    check_choice("field", field, Scenario.model_fields)
    check_choice("metric", metric, METRIC_LABELS)
    for name in policies:
        check_choice("policies", name, POLICIES)
    if not (len(values) and variants and (policies or agents)):
        raise InputError("parameter_sweep: give at least one value, one variant and one policy.")
    if any(field in variant for variant in variants):
        raise InputError(f"variants: {field} is on the x axis, so a variant's own would have no effect. Leave it out.")
    if field == "discount" and inspect_env(env).scenario.criterion == "average":
        raise InputError('field: the discount changes no policy under criterion="average". Choose another.')
    return draw_chart(Chart("", {}, field, list(values), [Panel(metric, policies)], variants), env, agents, quick)
