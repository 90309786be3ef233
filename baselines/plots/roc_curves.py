"""The fusion centre's ROC under several policies."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from matplotlib.figure import Figure

import solvers
from ehdd_gym.display.pictures import Plot, Style, label, line_style, plot_of
from ehdd_gym.errors import InputError, check_flag
from ehdd_gym.progress import reporting
from solvers.core.hints import EnvLike, PolicyLike
from solvers.evaluation.roc_curve import RocCurve

_LEAST_FALSE_ALARM_RATE, _POINTS, _POINTS_A_MARKER = 1e-3, 400, 50


@reporting("Drawing")
def roc(
    env: EnvLike, policies: Mapping[str, PolicyLike | RocCurve], *, deterministic: bool = True, log: bool = False
) -> Plot:
    """Draw the fusion centre's detection rate against its false alarm rate, with a curve for each policy.

    A simulated curve is shaded by its 95% interval.

    Args:
        env: An env with any wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file.
        policies: A dict of names and policies. A result of `solvers.roc` may stand in place of a policy.
        deterministic: False scores the agents' sampled actions.
        log: Whether the false alarm rate has a logarithmic axis, from 0.001.

    Returns:
        A `Plot`.

    Example:
        >>> import baselines
        >>> roc("EHDD-Pair-v0", {"greedy": baselines.greedy_policy("EHDD-Pair-v0")}).save("roc.pdf", style="one-column")
    """
    check_flag("deterministic", deterministic)
    check_flag("log", log)
    if not (isinstance(policies, Mapping) and policies):
        raise InputError('policies: give a dict of names and policies, such as {"ppo": model}.')
    curves = {
        str(name): own if isinstance(own, RocCurve) else solvers.roc(own, env, deterministic=deterministic)
        for name, own in policies.items()
    }
    rows = [{"policy": name, **row} for name, curve in curves.items() for row in curve.rows()]
    return plot_of(partial(_draw, curves, log), rows)


def _draw(curves: Mapping[str, RocCurve], log: bool, style: Style) -> Figure:
    figure, (axes,) = style.panels(1, (7.5, 4.2), (3.0, 2.5))
    rates = np.geomspace(_LEAST_FALSE_ALARM_RATE, 1, _POINTS) if log else np.linspace(0, 1, _POINTS) ** 2
    for index, (name, curve) in enumerate(curves.items()):
        # Each curve has its markers at other places, since curves often lie on top of each other.
        first_marker = (index + 1) * _POINTS_A_MARKER // (len(curves) + 1)
        line = line_style(index, style, markevery=(first_marker, _POINTS_A_MARKER))
        detection, error = curve.detection_at(rates), curve.error_at(rates)
        axes.plot(rates, detection, label=label(name), **line)
        if not curve.exact:
            axes.fill_between(rates, detection - error, detection + error, color=line["color"], alpha=0.2, linewidth=0)
    axes.plot(rates, rates, color="0.6", linewidth=0.7, zorder=0, label="guessing")
    axes.set(xlabel="false alarm rate", ylabel="detection rate", xscale="log" if log else "linear")
    axes.set(xlim=(rates[0], 1), ylim=(0, 1.01))
    axes.grid(alpha=0.3)
    style.legend(figure, [axes], loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, handlelength=4)
    return figure
