"""Policies that share out the budget each slot by an exact knapsack."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from ehdd_gym.compiling import compiled, kernel_step
from ehdd_gym.model import SENT, SILENT, BatteryLaw, Model
from ehdd_gym.resources import check_memory, core_count
from ehdd_gym.spaces import SENSOR_STATE
from solvers.core.policy import SolvedPolicy, TableSpec
from solvers.core.threads import split
from solvers.local.knapsack import best_within_budget
from solvers.local.tables import continuation, local_shape

_TIE = 1e-12


class _Stakes(NamedTuple):
    kind: np.ndarray  # [sensor]
    gains: np.ndarray  # [kind, level, units]
    kept_worth: np.ndarray  # as in `KnapsackPolicy`
    silence_odds: np.ndarray  # [kind]: (1 − p) / p
    battery: BatteryLaw
    budget_units: int
    tie: float


@kernel_step
def _weigh_plans(stakes: _Stakes, states: np.ndarray, row: int, worth: np.ndarray, most: np.ndarray) -> None:
    """Each sensor's worth for each plan, up to a term that the plan does not change."""
    law, kept_worth = stakes.battery, stakes.kept_worth
    for sensor, kind in enumerate(stakes.kind):
        state = states[row, sensor]
        battery, level, harvest = state.battery, np.uint64(state.channel_level), np.uint64(state.harvest_level)
        most[sensor], unspent = law.most_units[kind, battery], kept_worth[kind, battery, level, harvest]
        for units in range(most[sensor] + 1):
            if_sent = kept_worth[kind, np.uint64(battery - law.drain[kind, units, SENT]), level, harvest]
            if_silent = kept_worth[kind, np.uint64(battery - law.drain[kind, units, SILENT]), level, harvest]
            silent_loss = stakes.silence_odds[kind] * (unspent - if_silent)
            worth[sensor, units] = stakes.gains[kind, level, units] + if_sent - silent_loss


def _share_out(first: int, stop: int, stakes: _Stakes, states: np.ndarray, actions: np.ndarray) -> None:
    n_sensors = len(stakes.kind)
    worth, most = np.empty((n_sensors, stakes.gains.shape[-1])), np.empty(n_sensors, np.int64)
    best = np.zeros((n_sensors + 1, stakes.budget_units + 1))
    _share_out_rows(first, stop, stakes, states, actions, (worth, most, best))


@compiled(makes_arrays=False, nogil=True)
def _share_out_rows(
    first: int, stop: int, stakes: _Stakes, states: np.ndarray, actions: np.ndarray, scratch: tuple[np.ndarray, ...]
) -> None:
    worth, most, best = scratch
    for row in range(first, stop):
        _weigh_plans(stakes, states, row, worth, most)
        best_within_budget(worth, most, stakes.tie, best, actions[row])


@dataclass(frozen=True, eq=False, repr=False)
class KnapsackPolicy(SolvedPolicy):
    """The joint action within the budget with the most reward plus worth of the energy kept."""

    file_kind: ClassVar[str] = "knapsack"
    # η p (W(units left) − W(0)) as a local table, where p is the sensor's transmit probability.
    _kept_worth: np.ndarray = field(repr=False)

    @cached_property
    def _stakes(self) -> _Stakes:
        model = self.physics.with_summed_reward
        gains, sends = model.summed_reward.gains, model.transmit_probability
        return _Stakes(
            kind=model.kind,
            gains=gains,
            kept_worth=self._kept_worth,
            silence_odds=(1 - sends) / np.maximum(sends, 1e-300),
            battery=model.battery,
            budget_units=model.spendable_units,
            tie=_TIE * model.summed_reward.largest_gain,
        )

    @property
    def operations_per_state(self) -> float:
        """Roughly the most that `act` takes."""
        return float(self.scenario.n_sensors) * (self._stakes.budget_units + 20) * self.scenario.battery_capacity

    def act(self, states: np.ndarray) -> np.ndarray:
        n_sensors, budget_units = self.scenario.n_sensors, self._stakes.budget_units
        check_memory(8 * n_sensors * budget_units * core_count(), "This knapsack", "Use a larger energy_unit_mj.")
        actions = np.empty((len(states), n_sensors), dtype=np.int64)
        by_sensor = np.ascontiguousarray(states, dtype=np.int64).view(SENSOR_STATE)
        split(_share_out, len(states), len(states) * self.operations_per_state, self._stakes, by_sensor, actions)
        return actions

    def _table_specs(self) -> dict[str, TableSpec]:
        return {"kept_worth": TableSpec(local_shape(self.physics))}


def knapsack_on(model: Model, values: np.ndarray) -> KnapsackPolicy:
    """One step of lookahead on a local table of values, such as the priced ones."""
    after = continuation(model, values)
    weight = model.scenario.discount * model.transmit_probability[:, None, None, None]
    return KnapsackPolicy(model.scenario, weight * (after - after[:, :1]))
