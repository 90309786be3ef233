"""The best value against the mean power, with policies beside it."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import solvers
from baselines.comparison.table import Comparison, problem_columns, value_name
from ehdd_gym.display.pictures import Plot, Style, label, line_style, plot_of
from ehdd_gym.errors import InputError, check_flag
from ehdd_gym.progress import reporting
from ehdd_gym.scenario import Scenario
from solvers.adapters.target import inspect_env
from solvers.core.hints import EnvLike, PolicyLike


def _points(env: EnvLike, policies: Mapping[str, PolicyLike] | Comparison, deterministic: bool) -> list[dict[str, Any]]:
    results: Iterable[tuple[str, Any]]
    if isinstance(policies, Comparison):
        results = ((row.policy, row) for row in policies if row.mean_power_mw is not None)
    elif isinstance(policies, Mapping):
        results = ((name, solvers.evaluate(own, env, deterministic=deterministic)) for name, own in policies.items())
    else:
        raise InputError('policies: give a dict of names and policies, such as {"ppo": model}, or a comparison.')
    return [
        {"policy": str(name), "power_mw": own.mean_power_mw, "value": own.divergence, "error_bound": own.error_bound}
        for name, own in results
    ]


@reporting("Drawing")
def frontier(
    env: EnvLike, policies: Mapping[str, PolicyLike] | Comparison | None = None, *, deterministic: bool = True
) -> Plot:
    """Draw the best value at every limit on the mean power, with each policy as a point.

    The values are those before any penalty.

    Args:
        env: An env with any wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file.
        policies: A dict of names and policies, or the result of `baselines.compare`, whose rows are scored already.
        deterministic: False scores the agents' sampled actions.

    Returns:
        A `Plot`.

    Example:
        >>> import baselines
        >>> frontier("EHDD-Pair-v0", {"greedy": baselines.greedy_policy("EHDD-Pair-v0")}).save("frontier.png")
    """
    check_flag("deterministic", deterministic)
    scenario, best = inspect_env(env).scenario, solvers.frontier(env)
    points = _points(env, {} if policies is None else policies, deterministic)
    curve = [
        {"policy": "frontier", "power_mw": power_mw, "value": value, "error_bound": best.error_bound}
        for power_mw, value in zip(best.power_mw.tolist(), best.value.tolist(), strict=True)
    ]
    rows = [row | problem_columns(scenario) for row in (*curve, *points)]
    return plot_of(partial(_draw, scenario, best.power_mw, best.value, points), rows)


def _draw(
    scenario: Scenario, power_mw: np.ndarray, best_values: np.ndarray, points: list[dict[str, Any]], style: Style
) -> Figure:
    figure, (axes,) = style.panels(1, (7.5, 3.8))
    limits_mw = [scenario.power_budget_mw] if scenario.constraint == "mean" else []
    last_mw = max([power_mw[-1], *limits_mw, *(point["power_mw"] for point in points)])
    axes.plot([*power_mw, last_mw], [*best_values, best_values[-1]], "k-", linewidth=1.3, label="frontier")
    for limit_mw in limits_mw:
        axes.axvline(limit_mw, color="0.5", linestyle="--", linewidth=1, label=f"limit ({limit_mw:g} mW)")
    for index, point in enumerate(points):
        # Hollow markers of different sizes all show, where policies lie on top of each other.
        marker = line_style(index, style, linestyle="", markerfacecolor="none")
        marker["markersize"] += 1 + 2 * (index % 3)
        axes.plot(point["power_mw"], point["value"], label=label(point["policy"]), clip_on=False, **marker)
    axes.set(xlabel="mean planned power (mW)", ylabel=value_name(scenario), xlim=(0, None))
    axes.grid(alpha=0.3)
    style.legend(figure, [axes], loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure
