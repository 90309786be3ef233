"""A network at a glance, as text or as a picture."""

from typing import Any, NamedTuple

import numpy as np

from ehdd_gym.dynamics import Networks
from ehdd_gym.errors import check_choice
from ehdd_gym.scenario import Scenario
from ehdd_gym.spaces import States, split_states

RENDER_METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array", "human"], "render_fps": 4}
_WIDEST_BAR = 20


class _View(NamedTuple):
    """One network, after a slot."""

    scenario: Scenario
    sensors: States
    units: np.ndarray
    age: int


class Renderer:
    """`"human"` opens a window where there is a screen, and prints the text view elsewhere."""

    def __init__(self, mode: str | None) -> None:
        if mode is not None:
            check_choice("render_mode", mode, RENDER_METADATA["render_modes"])
        self._mode = mode
        self._window: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {"_mode": self._mode, "_window": None}

    def render(self, networks: Networks, row: int, applied: np.ndarray | None) -> Any:
        if self._mode is None:
            return None
        scenario = networks.model.scenario
        units = np.zeros(scenario.n_sensors, dtype=np.int64) if applied is None else applied
        view = _View(scenario, split_states(networks.states[row]), units, int(networks.ages[row]))
        if self._mode == "ansi":
            return _text(view)
        if self._mode == "rgb_array":
            return _pixels(view)
        import matplotlib.pyplot as plt

        if self._window is None:
            self._window = plt.figure("EHDD", figsize=(8, 4))
        if self._window.canvas.required_interactive_framework is None:
            print(_text(view))
        else:
            _draw(self._window, view)
            plt.pause(1 / RENDER_METADATA["render_fps"])
        return None

    def close(self) -> None:
        if self._window is not None:
            import matplotlib.pyplot as plt

            plt.close(self._window)
            self._window = None


def _bar(value: int, most: int) -> str:
    width = min(most, _WIDEST_BAR)
    filled = round(width * min(value / most, 1)) if most else 0
    return f"[{'#' * filled}{'.' * (width - filled)}]"


def _is_over_budget(scenario: Scenario, units: np.ndarray) -> bool:
    return scenario.constraint != "mean" and int(units.sum()) > scenario.budget_units


def _headline(scenario: Scenario, units: np.ndarray, age: int) -> str:
    if scenario.constraint == "mean":
        return f"slot {age}: power {units.sum() * scenario.unit_mw:g} mW, mean limit {scenario.power_budget_mw:g} mW"
    over = ", OVER BUDGET" if _is_over_budget(scenario, units) else ""
    return f"slot {age}: power {units.sum() * scenario.unit_mw:g} of {scenario.power_budget_mw:g} mW budget{over}"


def _gauge(name: str, value: int, most: int) -> str:
    return f"{name} {_bar(value, most)} {str(value).rjust(len(str(most)))}/{most}"


def _text(view: _View) -> str:
    scenario, sensors, units, age = view
    capacity, top_channel, top_harvest = (size - 1 for size in scenario.sensor_shape)
    lines = [f"{_headline(scenario, units, age)} {_bar(int(units.sum()), scenario.budget_units)}"]
    for sensor in range(scenario.n_sensors):
        cells = [
            f"sensor {str(sensor).rjust(len(str(scenario.n_sensors - 1)))}",
            _gauge("battery", sensors.batteries[sensor], capacity),
            _gauge("channel", sensors.channel_levels[sensor], top_channel),
            _gauge("harvest", sensors.harvest_levels[sensor], top_harvest),
            f"power {units[sensor] * scenario.unit_mw:g} mW",
        ]
        lines.append("  ".join(cells))
    return "\n".join(lines) + "\n"


def _pixels(view: _View) -> np.ndarray:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    canvas = FigureCanvasAgg(Figure(figsize=(8, 4), dpi=80))
    _draw(canvas.figure, view)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def _draw(figure: Any, view: _View) -> None:
    from matplotlib.ticker import MaxNLocator

    scenario, sensors, units, age = view
    figure.clear()
    grid = figure.add_gridspec(2, 4, height_ratios=(1, 7), hspace=0.6, left=0.08, right=0.97, bottom=0.08)
    power_mw, budget_mw = units.sum() * scenario.unit_mw, scenario.power_budget_mw
    total = figure.add_subplot(grid[0, :], yticks=[], title=_headline(scenario, units, age))
    total.barh(0, power_mw, color="tab:red" if _is_over_budget(scenario, units) else "tab:purple")
    total.axvline(budget_mw, color="black", linewidth=3)
    total.set_xlim(0, max(1.5 * budget_mw, power_mw, scenario.unit_mw))
    capacity, top_channel, top_harvest = (size - 1 for size in scenario.sensor_shape)
    panels = (
        ("battery (units)", sensors.batteries, capacity, "tab:green"),
        ("channel level", sensors.channel_levels, top_channel, "tab:blue"),
        ("harvest level", sensors.harvest_levels, top_harvest, "tab:orange"),
        ("power (mW)", units * scenario.unit_mw, capacity * scenario.unit_mw, "tab:purple"),
    )
    for column, (title, values, most, colour) in enumerate(panels):
        axes = figure.add_subplot(grid[1, column], title=title, xlim=(0, most or 1), facecolor="0.94")
        axes.hlines(range(len(values)), 0, values, colors=colour, linewidth=max(130 / len(values), 0.3))
        axes.set_ylim(len(values) - 0.5, -0.5)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=values.dtype.kind == "i"))
        axes.yaxis.set_major_locator(MaxNLocator(10, integer=True, min_n_ticks=1))
        axes.tick_params(labelleft=column == 0)
        axes.set_ylabel("sensor" if column == 0 else "")
