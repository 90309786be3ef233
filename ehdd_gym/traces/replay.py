"""Drives the harvest from a trace instead of the chain."""

from typing import Any

import numpy as np

from ehdd_gym.errors import InputError
from ehdd_gym.model.arrays import Model
from ehdd_gym.traces.reader import as_trace
from ehdd_gym.traces.trace import level_of


class Replay:
    """An episode starts at a random sample and runs on from there, skipping gaps and wrapping at the end.

    The battery gets the reading's own energy, with fractions of a unit carried to later slots; the policy
    sees the reading's level. With `shared_sun` all sensors get the same samples, and otherwise each its own start.
    """

    def __init__(self, source: Any, model: Model, count: int, shared_sun: bool) -> None:
        scenario = model.scenario
        self.trace, self.shared_sun = as_trace(source), shared_sun
        # A fitted scenario's slot is real time, which the trace has to match.
        values = (self.trace.averaged(scenario.slot_s) if scenario.trace_scale else self.trace).values
        values = values[~np.isnan(values)]
        if len(values) < 2 or values.max() == 0:
            raise InputError(f"replay: {self.trace.source} is constant at 0 or too short. Check the column.")
        scale, edges = scenario.trace_scale, scenario.trace_edges
        if scale is None or edges is None:
            scale, edges = _matched_to_chain(model, float(values.mean()), scale)
        arrived = np.floor(np.cumsum(np.minimum(scale * values, scenario.battery_capacity)) + 1e-6)
        self._samples = np.column_stack([level_of(values, edges), np.diff(arrived, prepend=0.0).astype(np.int64)])
        self._starts = np.zeros((count, scenario.n_sensors), dtype=np.int64)

    def restart(self, rows: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """Pick new starts, and return the harvest levels there."""
        self._starts[rows] = ((uniforms[:, :1] if self.shared_sun else uniforms) * len(self._samples)).astype(np.int64)
        return self._samples[self._starts[rows], 0]

    def upcoming(self, ages: np.ndarray) -> np.ndarray:
        """The next level and units, as [network, sensor, 2]."""
        return self._samples[(self._starts + ages[:, None] + 1) % len(self._samples)]


def _matched_to_chain(model: Model, mean_reading: float, scale: float | None) -> tuple[float, tuple[float, ...]]:
    """For a scenario that was not fitted: the chain's mean harvest, and the level with the nearest units."""
    units, means = model.harvest_units, (model.harvest_start * model.harvest_units).sum(axis=1)
    if (units != units[0]).any() or (np.diff(units[0]) <= 0).any() or np.ptp(means) > 1e-9 or means[0] == 0:
        raise InputError(
            "replay: needs trace_scale and trace_edges, which `ehdd fit-harvest` writes; or else one rising "
            "harvest_units, with one mean above 0, for all sensors."
        )
    scale = scale or float(means[0]) / mean_reading
    return scale, (0.0, *((units[0, 1:] + units[0, :-1]) / 2 / scale))
