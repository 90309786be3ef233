"""The result of `energy_report`, as a table, a frame and a picture."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ehdd_gym.model import Flows
from solvers.evaluation.long_run import LongRunResult

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

    from ehdd_gym.display.pictures import Plot, Style

Table = tuple[list[str], list[list[str]], list[str]]  # headings, lines of cells, and notes

NAME = "The energy report"
_ON_UNITS = ("harvested", "sent", "wake", "leaked", "overflow")
_HEADINGS = ("sensor", *_ON_UNITS, "harvest lost", "overflow rate", "empty", "mean battery", "error")
_EXPLANATION = (
    "Energy is in units a slot, in the long run, where harvested = sent + wake + leaked + overflow.",
    "Harvest lost is the share of the harvest that overflows. Overflow rate and empty are shares of the slots.",
)
_MOST_SENSORS_APART = 6
# Each outflow's shade and hatching, which differ in grey.
_BARS = {"sent": ("#0072B2", ""), "wake": ("#E69F00", "...."), "leaked": ("0.75", ""), "overflow": ("white", "////")}


@dataclass(frozen=True, eq=False, repr=False)
class EnergyReport(LongRunResult):
    """Where each sensor's harvest goes, in the long run. Each array has an entry for each sensor, in units a slot.

    Attributes:
        harvested_units: What arrives, which is the sum of the next four.
        sent_units: What is spent on reports that are really sent.
        wake_units: What is spent on waking.
        leaked_units: What leaks from the battery.
        overflow_units: What arrives at a battery that cannot hold it.
        overflow_rate: The share of the slots in which any energy overflows.
        battery_distribution: The share of the slots that begin with each battery, as [sensor, units from 0 to K].
        error_bound: It holds for every figure. It is proven if `exact`, and is otherwise the widest 95% half-width.
        exact: Whether these were computed and not simulated. If not, `note` says why.
    """

    harvested_units: np.ndarray
    sent_units: np.ndarray
    wake_units: np.ndarray
    leaked_units: np.ndarray
    overflow_units: np.ndarray
    overflow_rate: np.ndarray
    battery_distribution: np.ndarray
    error_bound: float

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as plain lists and numbers, for JSON."""
        arrays = {name: getattr(self, name).tolist() for name in (*Flows._fields, "battery_distribution")}
        return {**arrays, "error_bound": self.error_bound, "exact": self.exact, "note": self.note}

    def rows(self) -> list[dict[str, float]]:
        """Return a row for each sensor, from 0. `battery_3` is the share of the slots that begin with three units."""
        return [
            {"sensor": sensor}
            | {name: getattr(self, name).item(sensor) for name in Flows._fields}
            | {f"battery_{units}": share for units, share in enumerate(shares)}
            for sensor, shares in enumerate(self.battery_distribution.tolist())
        ]

    def to_frame(self) -> "pandas.DataFrame":
        """Return a pandas frame of `rows()`. The error bound, `exact` and the note are in its `attrs`."""
        from ehdd_gym.display.tables import as_frame

        frame = as_frame(self.rows())
        frame.attrs |= {"error_bound": self.error_bound, "exact": self.exact, "note": self.note}
        return frame

    def plot(self) -> "Plot":
        """Return a picture of each sensor's outflows, and of how full its battery is."""
        from ehdd_gym.display.pictures import plot_of

        return plot_of(partial(_draw, self), self.rows())

    def _cells(self, most_sensors: float = np.inf) -> list[list[str]]:
        """Return a line for each sensor or, past so many sensors, one for their mean."""
        sensors = range(len(self.harvested_units))
        if len(sensors) > most_sensors:
            return [["mean", *self._mean_cells(sensors)]]
        return [[str(sensor), *self._mean_cells([sensor])] for sensor in sensors]

    def _mean_cells(self, sensors: Sequence[int]) -> list[str]:
        *units, overflow_rate = (getattr(self, name)[sensors].mean() for name in Flows._fields)
        harvested, overflow, shares = units[0], units[-1], self.battery_distribution[sensors].mean(axis=0)
        lost = f"{overflow / harvested:.1%}" if harvested else "-"
        mean_battery = shares @ np.arange(len(shares))
        of_slots = f"{overflow_rate:.1%}", f"{shares[0]:.1%}"
        error = "exact" if self.exact else f"± {self.error_bound:.2g}"
        return [*(f"{own:z.4f}" for own in units), lost, *of_slots, f"{mean_battery:.2f}", error]

    def _table(self) -> Table:
        return list(_HEADINGS), self._cells(), list(filter(None, [*_EXPLANATION, self.note]))

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        from ehdd_gym.display.tables import html_table

        return html_table(*self._table())

    def __str__(self) -> str:
        from ehdd_gym.display.tables import noted_table

        return noted_table(*self._table())

    __repr__ = __str__


def energy_table(reports: Mapping[str, EnergyReport]) -> Table:
    """Return one table of several policies' reports. For a large network it has only the mean of the sensors."""
    lines = [[name, *own] for name, report in reports.items() for own in report._cells(_MOST_SENSORS_APART)]
    return ["policy", *_HEADINGS], lines, list(_EXPLANATION)


def _draw(report: EnergyReport, style: "Style") -> "Figure":
    from matplotlib.ticker import MaxNLocator

    from ehdd_gym.display.pictures import line_style

    figure, (outflows, batteries) = style.panels(2, (4.6, 3.4))
    shares, sensors = report.battery_distribution, np.arange(len(report.harvested_units))
    are_few, below = len(sensors) <= _MOST_SENSORS_APART, np.zeros(len(sensors))
    for name, (colour, hatch) in _BARS.items():
        units = getattr(report, f"{name}_units")
        look: dict[str, Any] = {"color": colour, "hatch": hatch, "edgecolor": "black"}
        outflows.bar(sensors, units, 0.6 if are_few else 1, below, linewidth=0.5 * are_few, label=name, **look)
        below = below + units
    outflows.set(xlabel="sensor", ylabel="use of the harvest (units a slot)", ylim=(0, 1.25 * below.max() or 1))
    outflows.legend(ncols=len(_BARS), loc="upper center", frameon=False, columnspacing=1, handlelength=1.5)

    marker_step: dict[str, Any] = {"markevery": -(-shares.shape[1] // 20)}
    if are_few:
        for sensor, own in enumerate(shares):
            batteries.plot(own, label=f"sensor {sensor}", **line_style(sensor, style), **marker_step)
    else:
        batteries.plot(shares.mean(axis=0), label="mean of the sensors", **line_style(0, style), **marker_step)
        ends = shares.min(axis=0), shares.max(axis=0)
        batteries.fill_between(range(shares.shape[1]), *ends, color="0.85", label="least to most")
    batteries.set(xlabel="battery (units)", ylabel="share of slots", ylim=(0, None))
    batteries.legend(frameon=False, handlelength=3.2)
    for axes in (outflows, batteries):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure
