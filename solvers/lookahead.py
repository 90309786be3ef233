"""Policies that share out the budget each slot by an exact knapsack."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ehdd_gym.compiling import compiled
from ehdd_gym.model.arrays import build_model
from ehdd_gym.resources import check_memory, core_count
from ehdd_gym.scenario import Scenario
from solvers.core.policy import SolvedPolicy
from solvers.core.threads import split
from solvers.envs.target import scenario_alone
from solvers.knapsack import best_within_budget
from solvers.priced import continuation, reward_gains
from solvers.suboptimal import cached_dual

_TIE = 1e-12


@compiled(nogil=True)
def _knapsack(
    first: int, stop: int, states: np.ndarray, actions: np.ndarray, kinds: np.ndarray, gains: np.ndarray,
    kept_worth: np.ndarray, budget: int,
) -> None:  # fmt: skip
    n_sensors, tie = len(kinds), _TIE * gains.max()
    worth, most = np.empty((n_sensors, gains.shape[2])), np.empty(n_sensors, np.int64)
    best = np.zeros((n_sensors + 1, budget + 1))
    for row in range(first, stop):
        for sensor, kind in enumerate(kinds):
            battery, level, harvest = (
                states[row, 3 * sensor],
                states[row, 3 * sensor + 1],
                states[row, 3 * sensor + 2],
            )
            most[sensor] = battery
            for units in range(battery + 1):
                worth[sensor, units] = gains[kind, level, units] + kept_worth[kind, battery - units, level, harvest]
        best_within_budget(worth, most, tie, best, actions[row])


@dataclass(frozen=True, eq=False)
class KnapsackPolicy(SolvedPolicy):
    """The joint action within the budget with the most reward plus worth of the energy kept."""

    scenario: Scenario = field(repr=False)
    _kept_worth: np.ndarray = field(repr=False)  # [kind, battery after spending, level, harvest level]

    def act(self, states: np.ndarray) -> np.ndarray:
        model, n_sensors = self.physics, self.scenario.n_sensors
        budget = model.spendable_units
        check_memory(8 * n_sensors * budget * core_count(), "This knapsack", "Use a larger energy_unit_mj.")
        actions = np.empty((len(states), n_sensors), dtype=np.int64)
        operations = float(actions.size) * (budget + 20) * self.scenario.battery_capacity
        tables = model.kind, reward_gains(model), self._kept_worth
        split(_knapsack, len(states), operations, np.ascontiguousarray(states), actions, *tables, budget)
        return actions

    def _table_specs(self) -> dict[str, tuple[tuple[int, ...], int | None]]:
        return {"_kept_worth": ((len(self.physics.reward), *self.scenario.sensor_shape), None)}


def solve_lookahead(env: Any) -> KnapsackPolicy:
    """One exact step of lookahead on the priced values. It keeps the budget, and is polynomial in N."""
    scenario, note = scenario_alone(env)
    model = build_model(scenario)
    after = continuation(model, cached_dual(model)._values)
    # The silent branch is worth the same whatever the action, and so is W(0, x).
    weight = model.scenario.discount * model.transmit_probability[:, None, None, None]
    return KnapsackPolicy(model.scenario, weight * (after - after[:, :1])).with_note(note)
