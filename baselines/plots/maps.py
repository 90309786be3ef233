"""Maps over the states: what a policy spends, and where it loses."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.ticker import MaxNLocator

from baselines.plots.style import Plot, label, new_figure
from baselines.yardstick import optimum_in_reach
from ehdd_gym.dynamics import applied_actions
from ehdd_gym.errors import InputError, TooLargeError, check_count
from ehdd_gym.model.arrays import build_model
from ehdd_gym.scenario import Scenario
from solvers.envs.target import inspect_env, scenario_of
from solvers.scoring.matchup import match
from solvers.scoring.regret import regret_by_state

_MOST_SENSORS_SHOWN = 3
_MOST_BATTERIES_SHOWN = 21


def _map_states(scenario: Scenario, sensor: int, own: np.ndarray) -> np.ndarray:
    """This sensor in each of `own`, against all the others together in each of `own`."""
    others = own if scenario.n_sensors > 1 else own[:1]
    states = np.repeat(np.repeat(others, len(own), axis=0)[:, None], scenario.n_sensors, axis=1)
    states[:, sensor] = np.tile(own, (len(others), 1))
    return states.reshape(len(states), -1)


def power_map(env: Any, policies: Mapping[str, Any], harvest_level: int | None = None) -> Plot:
    """Each policy's planned power for the first three sensors, by a sensor's own state and the others' common one.

    All sensors are at `harvest_level`, by default the second.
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
    for column, (name, policy) in enumerate(policies.items()):
        matchup = match(policy, target)
        if matchup.is_played and not matchup.reads_states:
            raise InputError(f"{name}: has no power map, since {matchup.reason_played}. Leave it out.")
        for sensor in range(shown):
            states = _map_states(scenario, sensor, own)
            applied = applied_actions(model, states, matchup.actor.act(states))
            power_mw, other = applied[:, sensor] * scenario.unit_mw, (sensor + 1) % scenario.n_sensors
            limits = np.array([-0.5, n_batteries - 0.5]) * scenario.unit_mw
            axes = panels[sensor, column]
            image = axes.imshow(
                power_mw.reshape(-1, len(own)), cmap=colours, clim=limits, origin="lower", aspect="auto"
            )
            axes.set_title(
                f"{label(name)}\nsensor {sensor + 1}" if sensor == 0 else f"sensor {sensor + 1}", fontsize=10
            )
            _mark_blocks(axes, batteries, levels, scenario.n_sensors > 1)
            rows += [
                {
                    "policy": str(name),
                    "sensor": sensor + 1,
                    "battery": state[3 * sensor],
                    "level": state[3 * sensor + 1],
                    "others_battery": state[3 * other],
                    "others_level": state[3 * other + 1],
                    "harvest_level": harvest,
                    "power_mw": power,
                    "total_power_mw": total * scenario.unit_mw,
                }
                for state, power, total in zip(states, power_mw, applied.sum(axis=1), strict=True)
            ]
    within = f"; in each block, battery 0 to {n_batteries - 1}"
    figure.supxlabel(f"the sensor's own channel level{within}", fontsize=10)
    figure.supylabel(f"the other sensors' channel level{within}" * (scenario.n_sensors > 1), fontsize=10)
    figure.colorbar(image, ax=panels, label="planned power (mW)", shrink=0.8)
    return Plot(figure, rows)


def _mark_blocks(axes: Any, batteries: np.ndarray, levels: int, has_others: bool) -> None:
    centres, borders = (np.arange(levels) + 0.5) * len(batteries) - 0.5, np.arange(1, levels) * len(batteries) - 0.5
    axes.set_xticks(centres, range(levels))
    axes.set_yticks(*((centres, range(levels)) if has_others else ([],)))
    for border in borders:
        axes.axvline(border, color="white", linewidth=1.2)
        if has_others:
            axes.axhline(border, color="white", linewidth=1.2)


def regret_map(env: Any, policy: Any) -> Plot:
    """The value that a policy loses against the optimum, by each sensor's battery and channel level."""
    scenario = scenario_of(env)
    optimal = optimum_in_reach(scenario)
    if optimal is None:
        raise TooLargeError("Regret by state needs the optimum, which is out of reach here. Draw power_map instead.")
    regret = regret_by_state(policy, env, optimal)
    by_level = regret.sum(axis=3)[:_MOST_SENSORS_SHOWN]
    figure, panels = new_figure(1, len(by_level), (3.7, 2.8), sharey=True)
    limits = min(by_level.min(), 0.0), max(by_level.max(), 1e-6)
    for sensor, axes in enumerate(panels[0]):
        image = axes.imshow(by_level[sensor].T, cmap="Greys", clim=limits, origin="lower", aspect="auto")
        axes.set(title=f"sensor {sensor + 1}", xlabel="battery (units)", ylabel="channel level" * (sensor == 0))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.colorbar(image, ax=panels, label="discounted regret")
    figure.suptitle(f"Where the value is lost; each panel sums to the regret, {regret[0].sum():z.4f}")
    rows = [
        {"sensor": sensor + 1, "battery": battery, "level": level, "harvest_level": harvest, "regret": float(value)}
        for (sensor, battery, level, harvest), value in np.ndenumerate(regret)
    ]
    return Plot(figure, rows)
