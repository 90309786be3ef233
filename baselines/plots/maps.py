"""Maps over the states: what a policy spends, and where it loses."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ehdd_gym.display.pictures import Plot, Style, label, legend_outside, plot_of
from ehdd_gym.display.tables import digits_for
from ehdd_gym.errors import InputError, TooLargeError, check_count
from ehdd_gym.model import build_model
from ehdd_gym.progress import reporting
from ehdd_gym.scenario import Scenario
from ehdd_gym.spaces import by_sensor
from solvers.adapters.target import Target, inspect_env
from solvers.core.hints import EnvLike, PolicyLike
from solvers.core.policy import MixedPolicy
from solvers.core.tolerance import default_tolerance
from solvers.evaluation.plan import EvaluationPlan, Scoring
from solvers.evaluation.regret import regret_by_state
from solvers.solve import optimum_in_reach

_MOST_SENSORS_SHOWN = 3
_MOST_BATTERIES_SHOWN = 21


class PowerMap(NamedTuple):
    """One policy's planned power at one harvest level."""

    heading: str
    power_mw: np.ndarray  # [sensor, the other sensors' common state, the sensor's own state]
    remark: str  # It follows the number of the sensor above each panel.
    rows: list[dict[str, Any]]
    optimal_mw: np.ndarray | None = None  # If this is given, the states in which the map differs from it are marked.


def _shown_batteries(scenario: Scenario) -> np.ndarray:
    return np.unique(np.linspace(0, scenario.battery_capacity, _MOST_BATTERIES_SHOWN).round().astype(np.int64))


def _map_states(scenario: Scenario, sensor: int, own: np.ndarray) -> np.ndarray:
    """This sensor in each of `own`, against all the others together in each of `own`."""
    others = own if scenario.n_sensors > 1 else own[:1]
    states = np.repeat(np.repeat(others, len(own), axis=0)[:, None], scenario.n_sensors, axis=1)
    states[:, sensor] = np.tile(own, (len(others), 1))
    return states.reshape(len(states), -1)


def _power_rows(scenario: Scenario, sensor: int, states: np.ndarray, applied: np.ndarray) -> list[dict[str, Any]]:
    rows, other = [], (sensor + 1) % scenario.n_sensors
    for sensors, units in zip(by_sensor(states), applied, strict=True):
        (battery, level, harvest), (others_battery, others_level, _) = sensors[sensor], sensors[other]
        rows.append(
            {
                "sensor": sensor,
                "battery": battery,
                "level": level,
                "others_battery": others_battery,
                "others_level": others_level,
                "harvest_level": harvest,
                "power_mw": units[sensor] * scenario.unit_mw,
                "total_power_mw": units.sum() * scenario.unit_mw,
            }
        )
    return rows


def measure_maps(target: Target, policies: Mapping[str, PolicyLike], harvest_level: int | None) -> list[PowerMap]:
    """Return a map for each policy. `power_map` explains the arguments."""
    target.warn_of_changes("The map shows what each policy asks for, without that.")
    scenario, model = target.scenario, build_model(target.scenario)
    _, levels, harvests = scenario.sensor_shape
    harvest = min(1, harvests - 1) if harvest_level is None else check_count("harvest_level", harvest_level, 0)
    if harvest >= harvests or not policies:
        raise InputError(f"power_map: give at least one policy, and a harvest_level below {harvests}.")
    own = np.array([(battery, level, harvest) for level in range(levels) for battery in _shown_batteries(scenario)])
    if len(own) ** 2 * scenario.n_sensors > 2e7:
        raise TooLargeError(f"A power map of {len(own) ** 2:,} states is too large. Use fewer levels or sensors.")
    maps = []
    for name, policy in policies.items():
        plan, power_mw, rows = EvaluationPlan(policy, target, Scoring()), [], []
        for sensor in range(min(scenario.n_sensors, _MOST_SENSORS_SHOWN)):
            states = _map_states(scenario, sensor, own)
            applied = model.applied_actions(states, plan.requests(states, name))
            power_mw.append(applied[:, sensor].reshape(-1, len(own)) * scenario.unit_mw)
            rows += [{"policy": str(name), **row} for row in _power_rows(scenario, sensor, states, applied)]
        remark = ", one random draw" if isinstance(policy, MixedPolicy) else ""
        maps.append(PowerMap(label(name), np.array(power_mw), remark, rows))
    return maps


@reporting("Drawing")
def power_map(env: EnvLike, policies: Mapping[str, PolicyLike], harvest_level: int | None = None) -> Plot:
    """Draw each policy's planned power in mW, by a sensor's battery and channel level.

    It shows the first three sensors, each against a state that the others have in common.

    A random policy, such as the optimum under `constraint="mean"`, is shown by one draw in each state.

    Args:
        env: An env with any wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file.
        policies: A dict of names and policies.
        harvest_level: The level of all the sensors, from 0. By default the second.

    Returns:
        A `Plot`.

    Example:
        >>> import baselines
        >>> power_map("EHDD-Pair-v0", {"myopic": baselines.myopic_policy("EHDD-Pair-v0")}).save("power.png")
    """
    target = inspect_env(env)
    maps = measure_maps(target, policies, harvest_level)
    return plot_of(partial(draw_maps, target.scenario, maps, ""), [row for own in maps for row in own.rows])


def draw_maps(scenario: Scenario, maps: Sequence[PowerMap], title: str, style: Style) -> Figure:
    """Draw a column for each map and a row for each sensor. Where the columns do not fit, each map is a row."""
    n_sensors, is_in_columns = len(maps[0].power_mw), style.columns_that_fit(len(maps), 1.4) == len(maps)
    rows, columns = (n_sensors, len(maps)) if is_in_columns else (len(maps), n_sensors)
    figure, panels = style.grid(rows, columns, (3.7, 3.3), 1.85, sharex=True, sharey=True)
    n_batteries = scenario.battery_capacity + 1
    colours = {"cmap": colormaps["cividis"].resampled(n_batteries)}
    colours["clim"] = np.array([-0.5, n_batteries - 0.5]) * scenario.unit_mw
    for own, own_panels in zip(maps, panels.T if is_in_columns else panels, strict=True):
        for sensor, axes in enumerate(own_panels):
            image = axes.imshow(own.power_mw[sensor], origin="lower", aspect="auto", **colours)
            heading = f"{own.heading}\n" if sensor == 0 else ""
            axes.set_title(f"{heading}sensor {sensor}{own.remark}", fontsize="medium")
            _mark_blocks(axes, scenario)
            if own.optimal_mw is not None:
                _mark_differences(axes, own.power_mw[sensor] - own.optimal_mw[sensor], style)
    within = f" (in each block, battery 0 to {n_batteries - 1})"
    figure.supxlabel(f"the sensor's own channel level{within}", fontsize="medium")
    if scenario.n_sensors > 1:
        figure.supylabel(f"the other sensors' channel level{within}", fontsize="medium")
    figure.colorbar(image, ax=panels, label="planned power (mW)", shrink=0.8, aspect=max(20, 12 * len(panels)))
    if marks := {str(line.get_label()): line for axes in panels.flat for line in axes.lines if line.get_gid()}:
        legend_outside(figure, marks, "upper center" if style.is_print else "upper right")
    if title:
        style.title(figure, title)
    return figure


def _mark_blocks(axes: Axes, scenario: Scenario) -> None:
    n_batteries, levels, has_others = len(_shown_batteries(scenario)), scenario.sensor_shape[1], scenario.n_sensors > 1
    centres = (np.arange(levels) + 0.5) * n_batteries - 0.5
    borders = np.arange(1, levels) * n_batteries - 0.5
    labels = [str(level) for level in range(levels)]
    axes.set_xticks(centres, labels)
    if has_others:
        axes.set_yticks(centres, labels)
    else:
        axes.set_yticks([])
    for border in borders:
        axes.axvline(border, color="white", linewidth=1.2)
        if has_others:
            axes.axhline(border, color="white", linewidth=1.2)


def _mark_differences(axes: Axes, above_optimal_mw: np.ndarray, style: Style) -> None:
    size: dict[str, Any] = {"markersize": 3.2 if style.is_print else 6.5, "markeredgewidth": 0.4, "linestyle": ""}
    for word, sign, marker, inside, edge in (("more", 1, "^", "black", "white"), ("less", -1, "v", "white", "black")):
        others, own = np.nonzero(sign * above_optimal_mw > 0)
        if len(own):
            axes.plot(own, others, marker=marker, label=f"{word} than optimal", gid=word, mfc=inside, mec=edge, **size)


@reporting("Drawing")
def regret_map(env: EnvLike, policy: PolicyLike) -> Plot:
    """Draw the value that a policy loses against the optimum, by each sensor's battery and channel level.

    Args:
        env: An env or a scenario whose optimum is in reach.
        policy: One that `solvers.evaluate` can score exactly. An agent takes its deterministic actions.

    Returns:
        A `Plot`.

    Example:
        >>> import baselines
        >>> regret_map("EHDD-Pair-v0", baselines.greedy_policy("EHDD-Pair-v0")).save("regret.png")
    """
    scenario = inspect_env(env).scenario
    if scenario.constraint == "mean":
        raise InputError(
            'constraint: under "mean" a policy\'s loss is no sum over its states, since the limit ties them together. '
            "Draw plots.frontier instead."
        )
    optimal = optimum_in_reach(scenario)
    if optimal is None:
        raise TooLargeError("Regret by state needs the optimum, which is out of reach here. Draw power_map instead.")
    regret = regret_by_state(policy, env, optimal)
    rows = [
        {"sensor": sensor, "battery": battery, "level": level, "harvest_level": harvest, "regret": float(value)}
        for (sensor, battery, level, harvest), value in np.ndenumerate(regret)
    ]
    return plot_of(partial(_draw_regret, scenario, regret), rows)


def _draw_regret(scenario: Scenario, regret: np.ndarray, style: Style) -> Figure:
    by_level = regret.sum(axis=3)[:_MOST_SENSORS_SHOWN]
    figure, panels = style.grid(1, len(by_level), (3.7, 2.8), 1.5, sharey=True)
    limits = min(by_level.min(), 0.0), max(by_level.max(), default_tolerance(build_model(scenario)))
    for sensor, axes in enumerate(panels[0]):
        image = axes.imshow(by_level[sensor].T, cmap="Greys", clim=limits, origin="lower", aspect="auto")
        axes.set(title=f"sensor {sensor}", xlabel="battery (units)", ylabel="channel level" if sensor == 0 else "")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    digits = digits_for(limits, 4)
    figure.colorbar(image, ax=panels, label="regret a slot" if scenario.criterion == "average" else "discounted regret")
    style.title(
        figure,
        f"Where the value is lost; each panel sums to the regret, {regret[0].sum():z.{digits}f}",
    )
    return figure
