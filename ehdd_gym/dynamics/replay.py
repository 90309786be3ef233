"""Drives the harvest from a trace instead of the chain."""

from typing import NamedTuple

import numpy as np

from ehdd_gym import traces
from ehdd_gym.errors import InputError, warn
from ehdd_gym.model import Model
from ehdd_gym.resources import check_memory
from ehdd_gym.traces import Trace, TraceLike

# The last axis of a replayed sample.
REPLAYED_LEVEL, REPLAYED_UNITS = 0, 1
_MOST_NOON_SHIFT_H = 2.0


class Replay:
    """An episode starts at a random sample and runs on from there, skipping gaps and wrapping at the end.
    With a clock it skips only whole days, so that the time of day stays true.

    The battery gets the reading's own energy, with fractions of a unit carried to later slots; the policy
    sees the reading's level. With `shared_sun` all sensors get the same samples, and otherwise each its own start.
    Under `shared_harvest` a shaded sensor gets the same share of the best-lit sensor's energy as on the chain.
    """

    def __init__(self, source: TraceLike, model: Model, count: int, shared_sun: bool) -> None:
        scenario = model.scenario
        if scenario.shared_harvest and not shared_sun:
            raise InputError("shared_sun: under shared_harvest all sensors have one sun. Leave shared_sun as True.")
        self.trace, self.shared_sun = traces.as_trace(source), shared_sun
        values, levels, scale = (_on_the_clock if scenario.trace_times_s else _without_clock)(self.trace, model)
        shares, self._share_of_sensor = np.unique(_shares_of_sunlight(model)[model.kind], return_inverse=True)
        job = f"replay: {len(values):,} samples under {len(shares):,} different shades"
        check_memory(64 * len(values) * len(shares), job, "Use a shorter trace, or fewer different harvest_units.")
        arriving_units = np.outer(scale * values, shares)
        energy_units = np.minimum(arriving_units, scenario.battery_capacity)
        self._units_past_capacity = arriving_units - energy_units
        whole_units_so_far = np.floor(np.cumsum(energy_units, axis=0) + 1e-6)
        self._samples = np.empty((len(values), len(shares), 2), dtype=np.int64)
        self._samples[..., REPLAYED_LEVEL] = levels[:, None]
        self._samples[..., REPLAYED_UNITS] = np.diff(whole_units_so_far, axis=0, prepend=0.0)
        self._starts = np.zeros((count, scenario.n_sensors), dtype=np.int64)

    def restart(self, rows: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """Pick new starts, and return the harvest levels there."""
        places = uniforms[:, :1] if self.shared_sun else uniforms
        self._starts[rows] = (places * len(self._samples)).astype(np.int64)
        return self._samples[self._starts[rows], 0, REPLAYED_LEVEL]

    def _next_places(self, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (self._starts + ages[:, None] + 1) % len(self._samples), self._share_of_sensor

    def upcoming(self, ages: np.ndarray) -> np.ndarray:
        """The next sample, as [network, sensor, REPLAYED_LEVEL or REPLAYED_UNITS]."""
        return np.ascontiguousarray(self._samples[self._next_places(ages)])

    def upcoming_energy(self, ages: np.ndarray) -> np.ndarray:
        """The next sample's units with those that no battery could hold, as [network, sensor]."""
        places = self._next_places(ages)
        return self._samples[*places, REPLAYED_UNITS] + self._units_past_capacity[places]


class _Samples(NamedTuple):
    readings: np.ndarray
    levels: np.ndarray
    scale: float  # units for a reading of 1


def _check_has_light(readings: np.ndarray, source: str) -> None:
    if readings.size < 2 or readings.max() == 0:
        raise InputError(f"replay: {source} is constant at 0 or too short. Check the column.")


def _without_clock(trace: Trace, model: Model) -> _Samples:
    scenario = model.scenario
    traces.check_has_nights(trace)
    # A fitted scenario's slot is real time, which the trace has to match.
    values = (trace.averaged(scenario.slot_s) if scenario.trace_scale else trace).values
    values = values[~np.isnan(values)]
    _check_has_light(values, trace.source)
    scale, edges = scenario.trace_scale, scenario.trace_edges
    if scale is None or edges is None:
        scale, edges = _matched_to_chain(model, float(values.mean()), scale)
    return _Samples(values, traces.level_of(values, edges), scale)


def _on_the_clock(trace: Trace, model: Model) -> _Samples:
    times_s, edges, scale = model.scenario.trace_times_s, model.scenario.trace_edges, model.scenario.trace_scale
    assert times_s and edges and scale  # The scenario has checked them.
    days = traces.by_day(trace, traces.DAY_S / len(set(times_s)))
    traces.check_covers_the_day(days, trace.source)
    days = traces.whole_days(days)
    _check_has_light(days, trace.source)
    _, slot_of_level = np.unique(times_s, return_inverse=True)
    chain_by_slot = np.bincount(slot_of_level, (model.harvest_start * model.harvest_units).sum(axis=0))
    if abs(shift_h := _noon_shift_h(days.mean(axis=0), chain_by_slot)) > _MOST_NOON_SHIFT_H:
        warn(
            f"The light of {trace.source} comes {abs(shift_h):.1f} hours {'later' if shift_h > 0 else 'earlier'} in "
            "the day than the chain's. If its times are in another zone, such as UTC, shift them first."
        )
    return _Samples(days.ravel(), traces.clocked_level_of(days, edges).ravel(), scale)


def _noon_shift_h(first: np.ndarray, second: np.ndarray) -> float:
    """Between the middles of two days' light; 0 where either has no clear middle."""
    turns = np.exp(2j * np.pi * np.arange(len(first)) / len(first))
    if any(abs(day @ turns) <= 0.2 * day.sum() for day in (first, second)):
        return 0.0
    return float(np.angle((first @ turns) / (second @ turns))) * 12 / np.pi


def _shares_of_sunlight(model: Model) -> np.ndarray:
    """As [kind]."""
    means = model.mean_harvest_units
    return means / means.max() if model.scenario.shared_harvest and means.max() > 0 else np.ones(len(means))


def _matched_to_chain(model: Model, mean_reading: float, scale: float | None) -> tuple[float, tuple[float, ...]]:
    """For a scenario that was not fitted: the chain's mean harvest, and the level with the nearest units."""
    means = model.mean_harvest_units
    best_lit = model.harvest_units[means.argmax()]
    are_alike = (model.harvest_units == best_lit).all() and np.ptp(means) <= 1e-9 * means.max()
    if not ((are_alike or model.scenario.shared_harvest) and (np.diff(best_lit) > 0).all() and means.max() > 0):
        raise InputError(
            "replay: needs trace_scale and trace_edges, which `ehdd fit-harvest` writes; or else one rising "
            "harvest_units, with one mean above 0, for all sensors. Under shared_harvest only the best-lit "
            "sensor's need to rise."
        )
    scale = scale or float(means.max()) / mean_reading
    midpoints = (best_lit[1:] + best_lit[:-1]) / 2
    return scale, (0.0, *(midpoints / scale))
