"""`fit_harvest`: from a trace to a chain, and from that to a scenario."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ehdd_gym.errors import InputError, check_count, check_flag, check_positive
from ehdd_gym.field_types import MAX_LEVELS
from ehdd_gym.progress import reporting
from ehdd_gym.registry import ScenarioLike, make_scenario
from ehdd_gym.scenario import Scenario
from ehdd_gym.text import short_repr
from ehdd_gym.traces.clock_chain import clock_levels
from ehdd_gym.traces.days import by_day, check_covers_the_day, check_has_nights, default_slot_s
from ehdd_gym.traces.levels import clockless_levels
from ehdd_gym.traces.reader import TraceLike, as_trace

_MOST_MEAN_ERROR = 0.05
_FITTED_FIELDS = {
    "harvest_units",
    "harvest_matrix",
    "harvest_persistence",
    "trace_scale",
    "trace_edges",
    "trace_times_s",
}


@dataclass(frozen=True, eq=False)
class HarvestFit:
    """A fitted harvest chain, as `fit_harvest` returns it.

    Attributes:
        harvest_units: The whole energy units that arrive in a slot, at each level.
        harvest_matrix: The transition probabilities, with a row for each "from" level.
        mean_units: The chain's long-run mean harvest, in units a slot.
        scale: The units a slot that a reading of 1 gives.
        edges: Each level's lowest reading. A reading belongs to the last level whose edge it reaches.
        step_s: The length of a slot in seconds, if it is known.
        times_s: With a clock, each level's time of day in seconds. A reading is among the levels of its own time.
        unit_mw: If a panel set the scale, the power in mW that harvests one unit in a slot.
    """

    harvest_units: tuple[int, ...]
    harvest_matrix: np.ndarray
    mean_units: float
    scale: float
    edges: tuple[float, ...]
    step_s: float | None
    times_s: tuple[float, ...] | None = None
    unit_mw: float | None = None

    def __repr__(self) -> str:
        return f"HarvestFit({', '.join(f'{name}={short_repr(value)}' for name, value in vars(self).items())})"

    def scenario(self, base: ScenarioLike | None = None, **fields: Any) -> Scenario:
        """Make a scenario that has this harvest and the fit's slot.

        An `energy_unit_mj` that you give is kept, and so is the base's if there is an `airtime_s`. Otherwise a unit
        of 1 mW, or the panel's, grows with the slot and stays that power. A slot or a unit that does not suit the fit
        is refused.

        Args:
            base: A `Scenario`, a dict of fields, an id or a scenario file. By default that of `EHDD-v0`.
            **fields: Scenario fields to change.

        Returns:
            A new `Scenario`.

        Example:
            >>> fit_harvest([0, 0, 500, 500] * 50, levels=2).scenario(n_sensors=2).harvest_units
            (0, 6)
        """
        for name in _FITTED_FIELDS & set(fields):
            raise InputError(f"{name}: is what the fit sets. Leave it out.")
        scenario = with_slot(self.step_s, base, fields, self.unit_mw)
        if self.unit_mw and not math.isclose(panel_mj := self.unit_mw * scenario.slot_s, scenario.energy_unit_mj):
            own_mw = scenario.energy_unit_mj / scenario.slot_s
            raise InputError(
                f"energy_unit_mj: is {scenario.energy_unit_mj:g}, but the panel's harvest was counted in units of "
                f"{panel_mj:g} mJ. Give that, or fit again with unit_mw={own_mw:.12g}."
            )
        if self.times_s is not None and not fields.get("shared_harvest", True):
            raise InputError(
                "shared_harvest: a clock is one for the whole network. Leave it out, or fit without a clock."
            )
        return scenario.replace(
            harvest_units=self.harvest_units,
            harvest_matrix=self.harvest_matrix,
            trace_scale=self.scale,
            trace_edges=self.edges,
            trace_times_s=self.times_s,
            shared_harvest=scenario.shared_harvest or self.times_s is not None,
        )


def with_slot(
    slot_s: float | None, base: ScenarioLike | None, fields: Mapping[str, Any], panel_unit_mw: float | None = None
) -> Scenario:
    """Return the scenario with a trace's slot, if it has one, by the rule that `HarvestFit.scenario` states."""
    of_base = base if isinstance(base, Mapping) else vars(make_scenario(base))
    given = {**(base if isinstance(base, Mapping) else {}), **fields}
    before = Scenario(**{name: of_base[name] for name in ("slot_s", "energy_unit_mj") if name in of_base})
    asked_s = Scenario(slot_s=given.get("slot_s", before.slot_s)).slot_s
    slot_s = slot_s or asked_s
    if ("slot_s" in given or asked_s != 1) and not math.isclose(asked_s, slot_s):
        raise InputError(
            f"slot_s: is {asked_s:g} in the scenario, but the chain is for slots of {slot_s:g} s. Set the "
            f"scenario's to that, or fit with slot_s={asked_s:g} (--slot-s)."
        )
    changes, unit_mw = {**fields, "slot_s": slot_s}, panel_unit_mw or 1.0
    has_airtime, is_default = {**of_base, **fields}.get("airtime_s"), before.energy_unit_mj == before.slot_s == 1
    if "energy_unit_mj" in given or (has_airtime and not (panel_unit_mw and is_default)):
        return make_scenario(base, **changes)
    if is_default or math.isclose(before.unit_mw, unit_mw):
        return make_scenario(base, **changes, energy_unit_mj=unit_mw * slot_s)
    if not math.isclose(before.slot_s, slot_s):
        raise InputError(
            f"energy_unit_mj: is {before.energy_unit_mj:g} in a slot of {before.slot_s:g} s, and the fit's slot is "
            f"{slot_s:g} s. Give {before.unit_mw * slot_s:.12g} to keep a unit's power, or "
            f"{before.energy_unit_mj:.12g} to keep its energy."
        )
    return make_scenario(base, **changes)


@reporting("Fitting the harvest")
def fit_harvest(
    trace: TraceLike,
    levels: int = 4,
    mean_units: float | None = None,
    *,
    area_m2: float | None = None,
    efficiency: float | None = None,
    unit_mw: float = 1.0,
    clock: bool = False,
    slot_s: float | None = None,
) -> HarvestFit:
    """Fit a Markov chain of harvest levels to measurements.

    Args:
        trace: A `Trace`, a file that `read_trace` can read, a pandas Series, or a list of readings.
        levels: The number of harvest levels; with a clock, the number for each time of day that is not dark.
        mean_units: The mean harvest in energy units a slot, which sets the scale. By default 3.
        area_m2: A panel's area in m², which sets the scale instead. The readings are then W/m².
        efficiency: That panel's efficiency, such as 0.15.
        unit_mw: With a panel, the power in mW that harvests one unit in a slot: energy_unit_mj / slot_s.
        clock: Whether the chain knows the time of day. All sensors then have one sun.
        slot_s: Finer readings are averaged into slots of so many seconds. By default an hour with a clock, and
            otherwise the trace's own step.

    Returns:
        The chain. Its `.scenario()` gives a scenario with that harvest.

    Example:
        >>> fit = fit_harvest([0, 0, 500, 500] * 50, levels=2, mean_units=1.5)
        >>> fit.harvest_units, fit.harvest_matrix[0].tolist()
        ((0, 3), [0.5, 0.5])
    """
    trace = as_trace(trace)
    if check_count("levels", levels) > MAX_LEVELS:
        raise InputError(f"levels: give at most {MAX_LEVELS}, not {levels}.")
    check_flag("clock", clock)
    if clock:
        slot_s = default_slot_s(trace) if slot_s is None else slot_s
        values = by_day(trace, slot_s)
        check_covers_the_day(values, trace.source)
        # Each time of day counts once, however often it is missing.
        mean = float(np.nanmean(values, axis=0).mean())
    else:
        check_has_nights(trace)
        trace = trace if slot_s is None else trace.averaged(check_positive("slot_s", slot_s))
        values, slot_s = trace.values, trace.step_s
        mean = float(np.sort(values[~np.isnan(values)]).mean())
    if (highest := np.nanmax(values)) == np.nanmin(values):
        raise InputError(
            f"{trace.source}: is constant at {highest:g}, so there is no chain to fit. Check the column, or "
            "set a steady harvest with harvest_units = [n]."
        )
    scale = _scale(mean, mean_units, area_m2, efficiency, unit_mw)
    if scale * highest > 1e9:
        raise InputError("mean_units: the harvest would pass 1e9 units a slot. Lower it, or use a larger unit.")
    chain = (clock_levels if clock else clockless_levels)(values, levels, scale, trace.source)
    if not clock and not math.isclose(chain.mean_units, scale * mean, rel_tol=_MOST_MEAN_ERROR):
        # The ends of a short trace, or of its gaps, can trap the chain. Joined up, as in a replay, they cannot.
        present = values[~np.isnan(values)]
        chain = clockless_levels(np.append(present, present[0]), levels, scale, trace.source)
    if not math.isclose(fitted := chain.mean_units, scale * mean, rel_tol=_MOST_MEAN_ERROR):
        raise InputError(
            f"{trace.source}: harvests {scale * mean:.3g} units a slot, and the nearest chain in whole units would "
            f"harvest {fitted:.3g}. Use a smaller energy unit (a larger mean_units), more levels or a longer trace."
        )
    units, edges = tuple(chain.units.tolist()), tuple(chain.edges.tolist())
    times_s = None if chain.times_s is None else tuple(chain.times_s.tolist())
    return HarvestFit(units, chain.matrix, fitted, scale, edges, slot_s, times_s, None if area_m2 is None else unit_mw)


def _scale(
    mean: float, mean_units: float | None, area_m2: float | None, efficiency: float | None, unit_mw: float
) -> float:
    if area_m2 is None and efficiency is None:
        if unit_mw != 1:
            raise InputError("unit_mw: applies only with area_m2 and efficiency. Give energy_unit_mj to fit.scenario.")
        return check_positive("mean_units", 3.0 if mean_units is None else mean_units) / mean
    if mean_units is not None:
        raise InputError("mean_units: give it, or area_m2 and efficiency, but not both.")
    if check_positive("efficiency", efficiency) > 1:
        raise InputError(f"efficiency: give a share of at most 1, such as 0.15 for 15%, not {efficiency}.")
    panel_mw = 1000 * check_positive("area_m2", area_m2) * check_positive("efficiency", efficiency)
    return panel_mw / check_positive("unit_mw", unit_mw)
