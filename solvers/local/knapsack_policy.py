"""Policies that share out the budget each slot by an exact knapsack."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from ehdd_gym.compiling import compiled, jitable
from ehdd_gym.model import BatteryLaw, Model
from ehdd_gym.resources import check_memory, core_count
from ehdd_gym.spaces import SENSOR_STATE
from solvers.core.criterion import criterion_of
from solvers.core.policy import SolvedPolicy, TableSpec
from solvers.core.threads import split
from solvers.local.knapsack import best_within_budget
from solvers.local.spending import mean_over_sending, units_left
from solvers.local.tables import continuation, local_shape

_TIE = 1e-12


class _Parameters(NamedTuple):
    kind: np.ndarray  # [sensor]
    gains: np.ndarray  # [kind, level, units]
    after: np.ndarray  # η (W(units left) − W(0)), as a local table
    transmit_probability: np.ndarray  # [kind]
    battery: BatteryLaw
    budget_units: int
    tie: float


@jitable
def _weigh_plans(parameters: _Parameters, states: np.ndarray, row: int, values: np.ndarray, most: np.ndarray) -> None:
    """Fill `values` with the value of each sensor's plans, up to a constant, and `most` with its largest plan."""
    law, after = parameters.battery, parameters.after
    for sensor in range(len(parameters.kind)):
        kind, state = parameters.kind[sensor], states[row, sensor]
        level, harvest = np.uint64(state.channel_level), np.uint64(state.harvest_level)
        most[sensor], sends = law.most_units[kind, state.battery], parameters.transmit_probability[kind]
        for units in range(most[sensor] + 1):
            if_silent, if_sent = units_left(law.drain, kind, state.battery, units)
            later = mean_over_sending(
                sends,
                after[kind, np.uint64(if_silent), level, harvest],
                after[kind, np.uint64(if_sent), level, harvest],
            )
            values[sensor, units] = parameters.gains[kind, level, units] + later


def _share_out(first: int, stop: int, parameters: _Parameters, states: np.ndarray, actions: np.ndarray) -> None:
    n_sensors = len(parameters.kind)
    values, most = np.empty((n_sensors, parameters.gains.shape[-1])), np.empty(n_sensors, np.int64)
    best = np.zeros((n_sensors + 1, parameters.budget_units + 1))
    _share_out_rows(first, stop, parameters, states, actions, (values, most, best))


@compiled(nogil=True)
def _share_out_rows(
    first: int,
    stop: int,
    parameters: _Parameters,
    states: np.ndarray,
    actions: np.ndarray,
    scratch: tuple[np.ndarray, ...],
) -> None:
    values, most, best = scratch
    for row in range(first, stop):
        _weigh_plans(parameters, states, row, values, most)
        best_within_budget(values, most, parameters.tie, best, actions[row])


@dataclass(frozen=True, eq=False, repr=False)
class KnapsackPolicy(SolvedPolicy):
    """The joint action within the budget with the most reward plus value of the energy kept."""

    file_kind: ClassVar[str] = "knapsack"
    # η p (W(units left) − W(0)) as a local table, where p is the sensor's transmit probability.
    _kept_worth: np.ndarray = field(repr=False)

    @cached_property
    def _parameters(self) -> _Parameters:
        model = self.physics.with_summed_reward
        gains, sends = model.summed_reward.gains, model.transmit_probability
        return _Parameters(
            kind=model.kind,
            gains=gains,
            after=self._kept_worth / np.maximum(sends, 1e-300)[:, None, None, None],
            transmit_probability=sends,
            battery=model.battery,
            budget_units=model.spendable_units,
            tie=_TIE * model.summed_reward.largest_gain,
        )

    @property
    def operations_per_state(self) -> float:
        """Roughly the most that `act` takes."""
        return float(self.scenario.n_sensors) * (self._parameters.budget_units + 20) * self.scenario.battery_capacity

    def act(self, states: np.ndarray) -> np.ndarray:
        n_sensors, budget_units = self.scenario.n_sensors, self._parameters.budget_units
        check_memory(8 * n_sensors * budget_units * core_count(), "This knapsack", "Use a larger energy_unit_mj.")
        actions = np.empty((len(states), n_sensors), dtype=np.int64)
        by_sensor = np.ascontiguousarray(states, dtype=np.int64).view(SENSOR_STATE)
        split(_share_out, len(states), len(states) * self.operations_per_state, self._parameters, by_sensor, actions)
        return actions

    def _table_specs(self) -> dict[str, TableSpec]:
        return {"kept_worth": TableSpec(local_shape(self.physics))}


def knapsack_on(model: Model, values: np.ndarray) -> KnapsackPolicy:
    """One step of lookahead on a local table of values, such as the priced ones."""
    after = continuation(model, values)
    weight = criterion_of(model.scenario).discount * model.transmit_probability[:, None, None, None]
    return KnapsackPolicy(model.scenario, weight * (after - after[:, :1]))
