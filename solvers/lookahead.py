"""Policies that share out the budget each slot by an exact knapsack."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numba import njit

from ehdd_gym.model.arrays import build_model
from ehdd_gym.resources import check_memory, core_count
from ehdd_gym.scenario import Scenario
from solvers.policy import SolvedPolicy
from solvers.priced import continuation, reward_gains
from solvers.suboptimal import cached_dual
from solvers.targets import scenario_of
from solvers.threads import split

_TIE = 1e-12


@njit(cache=True, nogil=True)
def _knapsack(
    first: int, stop: int, states: np.ndarray, actions: np.ndarray, kinds: np.ndarray, gains: np.ndarray,
    kept_worth: np.ndarray, budget: int,
) -> None:  # fmt: skip
    n_sensors, tie = len(kinds), _TIE * gains.max()
    worth = np.empty((n_sensors, gains.shape[2]))
    # best[n, c]: the most that the first n sensors can get from at most c units.
    best = np.zeros((n_sensors + 1, budget + 1))
    for row in range(first, stop):
        wanted, total = actions[row], 0
        for sensor, kind in enumerate(kinds):
            battery, level, harvest = states[row, 3 * sensor], states[row, 3 * sensor + 1], states[row, 3 * sensor + 2]
            wanted[sensor] = 0
            for units in range(min(battery, budget) + 1):
                worth[sensor, units] = gains[kind, level, units] + kept_worth[kind, battery - units, level, harvest]
                if worth[sensor, units] > worth[sensor, wanted[sensor]] + tie:
                    wanted[sensor] = units
            total += wanted[sensor]
        if total <= budget:
            continue
        # No sensor gains by taking more than it wants, which narrows the budgets that can be left for it.
        still_wanted = total
        for sensor in range(n_sensors):
            still_wanted -= wanted[sensor]
            least = max(budget - still_wanted, 0)
            before, after = best[sensor], best[sensor + 1]
            after[least:] = -np.inf
            for units in range(wanted[sensor] + 1):
                own = worth[sensor, units]
                for left in range(np.uint64(max(least, units)), np.uint64(budget + 1)):
                    after[left] = max(after[left], before[left - np.uint64(units)] + own)
        left = budget
        for sensor in range(n_sensors - 1, -1, -1):
            units = 0
            while best[sensor, left - units] + worth[sensor, units] < best[sensor + 1, left] - tie:
                units += 1
            wanted[sensor] = units
            left -= units


@dataclass(frozen=True, eq=False)
class KnapsackPolicy(SolvedPolicy):
    """The joint action within the budget with the most reward plus worth of the energy kept."""

    scenario: Scenario = field(repr=False)
    _kept_worth: np.ndarray = field(repr=False)  # [kind, battery after spending, level, harvest level]

    def _act(self, states: np.ndarray) -> np.ndarray:
        model, n_sensors = self._model, self.scenario.n_sensors
        budget = model.spendable_units
        check_memory(8 * n_sensors * budget * core_count(), "This knapsack", "Use a larger energy_unit_mj.")
        actions = np.empty((len(states), n_sensors), dtype=np.int64)
        operations = float(actions.size) * (budget + 20) * self.scenario.battery_capacity
        tables = model.kind, reward_gains(model), self._kept_worth
        split(_knapsack, len(states), operations, np.ascontiguousarray(states), actions, *tables, budget)
        return actions

    def _table_specs(self) -> dict[str, tuple[tuple[int, ...], int | None]]:
        return {"_kept_worth": ((len(self._model.reward), *self.scenario.sensor_shape), None)}


def solve_lookahead(env: Any) -> KnapsackPolicy:
    """One exact step of lookahead on the priced values. It keeps the budget, and is polynomial in N."""
    model = build_model(scenario_of(env))
    after = continuation(model, cached_dual(model)._values)
    # The silent branch is worth the same whatever the action, and so is W(0, x).
    weight = model.scenario.discount * model.transmit_probability[:, None, None, None]
    return KnapsackPolicy(model.scenario, weight * (after - after[:, :1]))
