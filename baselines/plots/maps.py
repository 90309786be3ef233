"""Maps over the states: what a policy spends, and where it loses."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from baselines.plots.style import Plot, label, new_figure
from ehdd_gym.errors import InputError, TooLargeError, check_count
from ehdd_gym.model import build_model
from ehdd_gym.progress import reporting
from ehdd_gym.scenario import Scenario
from ehdd_gym.spaces import by_sensor
from solvers.toolkit import (
    EnvLike,
    EvaluationPlan,
    MixedPolicy,
    PolicyLike,
    Scoring,
    inspect_env,
    optimum_in_reach,
    regret_by_state,
)

_MOST_SENSORS_SHOWN = 3
_MOST_BATTERIES_SHOWN = 21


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
                "sensor": sensor + 1,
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


@reporting("Drawing")
def power_map(env: EnvLike, policies: Mapping[str, PolicyLike], harvest_level: int | None = None) -> Plot:
    """Each policy's planned power for the first three sensors, by a sensor's own state and the others' common one.

    A random policy, such as the optimum under `constraint="mean"`, is shown by one draw in each state.

    Args:
        env: An env with any wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file.
        policies: A name for each policy.
        harvest_level: The level of all the sensors, from 0. By default the second.

    Example:
        >>> import baselines
        >>> power_map("EHDD-Pair-v0", {"myopic": baselines.myopic_policy("EHDD-Pair-v0")}).save("power.png")
    """
    target = inspect_env(env)
    target.warn_of_changes("The map shows what each policy asks for, without that.")
    scenario, model = target.scenario, build_model(target.scenario)
    n_batteries, levels, harvests = scenario.sensor_shape
    harvest = min(1, harvests - 1) if harvest_level is None else check_count("harvest_level", harvest_level, 0)
    if harvest >= harvests or not policies:
        raise InputError(f"power_map: give at least one policy, and a harvest_level below {harvests}.")
    batteries = np.unique(np.linspace(0, n_batteries - 1, _MOST_BATTERIES_SHOWN).round().astype(np.int64))
    own = np.array([(battery, level, harvest) for level in range(levels) for battery in batteries])
    if len(own) ** 2 * scenario.n_sensors > 2e7:
        raise TooLargeError(f"A power map of {len(own) ** 2:,} states is too large. Use fewer levels or sensors.")
    shown = min(scenario.n_sensors, _MOST_SENSORS_SHOWN)
    figure, panels = new_figure(shown, len(policies), (3.7, 3.3), sharex=True, sharey=True)
    colours, rows = colormaps["cividis"].resampled(n_batteries), []
    limits_mw = np.array([-0.5, n_batteries - 0.5]) * scenario.unit_mw
    for column, (name, policy) in enumerate(policies.items()):
        plan = EvaluationPlan(policy, target, Scoring())
        caution = ", one random draw" if isinstance(policy, MixedPolicy) else ""
        for sensor in range(shown):
            states = _map_states(scenario, sensor, own)
            applied = model.applied_actions(states, plan.requests(states, name))
            power_mw = applied[:, sensor].reshape(-1, len(own)) * scenario.unit_mw
            axes = panels[sensor, column]
            image = axes.imshow(power_mw, cmap=colours, clim=limits_mw, origin="lower", aspect="auto")
            heading = f"{label(name)}\n" if sensor == 0 else ""
            axes.set_title(f"{heading}sensor {sensor + 1}{caution}", fontsize=10)
            _mark_blocks(axes, batteries, levels, scenario.n_sensors > 1)
            rows += [{"policy": str(name), **row} for row in _power_rows(scenario, sensor, states, applied)]
    within = f"; in each block, battery 0 to {n_batteries - 1}"
    figure.supxlabel(f"the sensor's own channel level{within}", fontsize=10)
    if scenario.n_sensors > 1:
        figure.supylabel(f"the other sensors' channel level{within}", fontsize=10)
    figure.colorbar(image, ax=panels, label="planned power (mW)", shrink=0.8)
    return Plot(figure, rows)


def _mark_blocks(axes: Axes, batteries: np.ndarray, levels: int, has_others: bool) -> None:
    centres = (np.arange(levels) + 0.5) * len(batteries) - 0.5
    borders = np.arange(1, levels) * len(batteries) - 0.5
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


@reporting("Drawing")
def regret_map(env: EnvLike, policy: PolicyLike) -> Plot:
    """The value that a policy loses against the optimum, by each sensor's battery and channel level.

    Args:
        env: An env or a scenario whose optimum is in reach.
        policy: One that `solvers.evaluate` can score exactly. An agent takes its deterministic actions.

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
    by_level = regret.sum(axis=3)[:_MOST_SENSORS_SHOWN]
    figure, panels = new_figure(1, len(by_level), (3.7, 2.8), sharey=True)
    limits = min(by_level.min(), 0.0), max(by_level.max(), 1e-6)
    for sensor, axes in enumerate(panels[0]):
        image = axes.imshow(by_level[sensor].T, cmap="Greys", clim=limits, origin="lower", aspect="auto")
        axes.set(title=f"sensor {sensor + 1}", xlabel="battery (units)", ylabel="channel level" if sensor == 0 else "")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.colorbar(image, ax=panels, label="regret a slot" if scenario.criterion == "average" else "discounted regret")
    figure.suptitle(f"Where the value is lost; each panel sums to the regret, {regret[0].sum():z.4f}")
    rows = [
        {"sensor": sensor + 1, "battery": battery, "level": level, "harvest_level": harvest, "regret": float(value)}
        for (sensor, battery, level, harvest), value in np.ndenumerate(regret)
    ]
    return Plot(figure, rows)
