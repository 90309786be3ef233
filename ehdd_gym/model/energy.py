"""Where a slot's energy goes, as means over the sensor's test, the leakage and the next harvest.

Everything here follows from the battery law. A battery changes by harvested − sent − wake − leaked − overflow, so in
the long run that difference is 0.
"""

from typing import NamedTuple

import numpy as np

from ehdd_gym.model.arrays import Model
from ehdd_gym.model.battery import SENT, SILENT, recharged


class Flows(NamedTuple):
    """In units, except the last, which is the probability that any energy overflows."""

    harvested_units: np.ndarray
    sent_units: np.ndarray
    wake_units: np.ndarray
    leaked_units: np.ndarray
    overflow_units: np.ndarray
    overflow_rate: np.ndarray


class EnergyFlows:
    """The arguments of its methods are [batch, sensor], and so is each flow."""

    def __init__(self, model: Model) -> None:
        self._model, self._units = model, np.arange(model.scenario.battery_capacity + 1)
        lost_units = self._units[:, None] + model.harvest_units[:, None] - model.refill  # [kind, kept, new level]
        to_new_level = model.harvest_matrix.transpose(0, 2, 1)
        # These two are [kind, units left, harvest level].
        self._overflow_units = self._by_units_left(lost_units @ to_new_level)
        self._overflow_rate = self._by_units_left((lost_units > 0) @ to_new_level)
        self._harvested = (model.harvest_units[:, None] @ to_new_level)[:, 0]  # [kind, harvest level]
        kept_units = np.broadcast_to(self._units[:, None], (model.n_kinds, len(self._units), 1))
        self._leaked = self._units - self._by_units_left(kept_units)[..., 0]  # [kind, units left]

    def _by_units_left(self, by_units_kept: np.ndarray) -> np.ndarray:
        retention = self._model.battery.retention
        return by_units_kept if retention is None else retention @ by_units_kept

    def in_a_slot(
        self, batteries: np.ndarray, harvest_levels: np.ndarray, plans: np.ndarray, replayed_units: np.ndarray | None
    ) -> Flows:
        """`replayed_units` is what arrives after the slot, where a trace takes the place of the harvest's chain."""
        model, kind = self._model, self._model.kind
        sends = model.transmit_probability[kind]
        wake_units, drain_if_sent = (model.battery.drain[kind, plans, outcome] for outcome in (SILENT, SENT))

        def after_spending(left_units: np.ndarray) -> np.ndarray:
            if replayed_units is None:
                place = kind, left_units, harvest_levels
                overflow = self._overflow_units[place], self._overflow_rate[place]
            else:
                overflow = self._overflow_of(left_units, replayed_units)
            return np.array([self._leaked[kind, left_units], *overflow])

        losses = sends * after_spending(batteries - drain_if_sent) + (1 - sends) * after_spending(
            batteries - wake_units
        )
        harvested_units = self._harvested[kind, harvest_levels] if replayed_units is None else replayed_units
        return Flows(harvested_units, sends * (drain_if_sent - wake_units), wake_units, *losses)

    def _overflow_of(self, left_units: np.ndarray, arriving_units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean units that a known harvest loses, and the probability that it loses any."""
        model, retention, arriving_units = self._model, self._model.battery.retention, arriving_units[..., None]
        # The last axis has the numbers of units that the leakage may leave.
        kept_units = left_units[..., None] if retention is None else self._units
        chances = 1.0 if retention is None else retention[model.kind, left_units]
        lost = kept_units + arriving_units - recharged(kept_units, arriving_units, model.scenario.battery_capacity)
        return (chances * lost).sum(axis=-1), (chances * (lost > 0)).sum(axis=-1)
