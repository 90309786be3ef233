"""The policy that looks one step ahead on a fitted value of what the batteries keep.

Write x_n for a sensor's units left after the slot's spending, with its two levels. The value from the next slot on is

    W(x) = Σ_n own_values[x_n]  +  Re Σ_j value_weights_j Π_n value_factors[x_n, j]

The products follow totals over the network, such as how many sensors will be able to send, which no sum can show.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from ehdd_gym.model import Model
from ehdd_gym.resources import check_memory, core_count
from ehdd_gym.spaces import SENSOR_STATE, split_states
from solvers.core.criterion import criterion_of
from solvers.core.policy import SolvedPolicy, TableSpec
from solvers.core.threads import split
from solvers.local.knapsack_policy import KnapsackPolicy
from solvers.local.tables import local_shape
from solvers.planner.products import products_at
from solvers.planner.search import Parameters, search

# These decide how a saved policy acts, so a change to them needs a new kind of file.
_TIE, _LEAST_REACH, _WIDEST_BEAM, _BEAM_STEPS, _PASSES_FROM_REST = 1e-11, 4, 3, 600, 3


def most_units_for(model: Model, overspends: bool) -> tuple[int, int]:
    """Return the most units that may be planned in a slot, as (by the network, by one sensor)."""
    total_units = model.all_units if overspends else model.spendable_units
    return total_units, min(total_units, int(model.battery.most_units.max()))


@dataclass(frozen=True, eq=False, repr=False)
class FittedPolicy(SolvedPolicy):
    """A joint action with much reward plus fitted value afterwards. It passes the budget only if it `overspends`."""

    file_kind: ClassVar[str] = "fitted"
    overspends: bool
    # The search starts from each sensor's own plan at the scenario's multiplier, or from a `KnapsackPolicy`'s.
    _plans_alone: np.ndarray = field(repr=False)
    _kept_worth: np.ndarray = field(repr=False)
    # The tables by x_n are local tables, and complex numbers are as in `products`.
    _own_values: np.ndarray = field(repr=False)
    _value_factors: np.ndarray = field(repr=False)
    _value_weights: np.ndarray = field(repr=False)
    # The detection reward as products over the reports. Any other reward has no such terms.
    _report_factors: np.ndarray = field(repr=False)
    _report_weights: np.ndarray = field(repr=False)

    @cached_property
    def parameters(self) -> Parameters:
        model, discount, prior_h1 = self.physics, criterion_of(self.scenario).discount, self.scenario.prior_h1
        total_units, largest_plan = most_units_for(model, self.overspends)
        reach = min(max(largest_plan, _LEAST_REACH), total_units)
        by_hypothesis = [discount * chance * self._value_weights for chance in (1 - prior_h1, prior_h1)]
        return Parameters(
            kind=model.kind,
            battery=model.battery,
            transmit_probability=model.transmit_probability,
            fire_probability=model.fire_probability,
            gains=model.summed_reward.gains if model.has_summed_reward else np.zeros(model.reward.shape),
            report_factors=self._report_factors,
            own_values=discount * self._own_values,
            value_factors=self._value_factors,
            weights=np.hstack([*by_hypothesis, self._report_weights]),
            penalties=model.penalty(np.arange(total_units + 1.0)),
            largest_plan=largest_plan,
            reach=reach,
            width=int(np.clip(_BEAM_STEPS / (len(model.kind) * (reach + 1) * (largest_plan + 1)), 1, _WIDEST_BEAM)),
            tie=_TIE * model.slot_reward.largest_gain,
        )

    @cached_property
    def _knapsack(self) -> KnapsackPolicy:
        return KnapsackPolicy(self.scenario, self._kept_worth)

    def operations_with(self, n_value_terms: int) -> float:
        """Return roughly the operations that `act` would take for one state, with so many products in the value."""
        parameters, n_numbers = self.parameters, 4 * n_value_terms + self._report_weights.size
        tried_plans = (parameters.largest_plan / 2 + 1) * (parameters.reach * parameters.width + 8)
        return len(parameters.kind) * tried_plans * (n_numbers + 60) + self._knapsack.operations_per_state

    @property
    def operations_per_state(self) -> float:
        return self.operations_with(self._value_weights.shape[1])

    def _starts(self, states: np.ndarray) -> np.ndarray:
        model, parameters, total_units = self.physics, self.parameters, len(self.parameters.penalties) - 1
        alone = np.minimum(model.sensor_entries(self._plans_alone, states), model.most_units(states))
        starts = [alone * (alone.sum(axis=1, keepdims=True) <= total_units)]
        # A knapsack's plan for the divergence is far from the best under "detection", and helps only a large network.
        if model.has_summed_reward or total_units > _PASSES_FROM_REST * parameters.reach:
            starts.append(self._knapsack.act(states))
        return np.array(starts, dtype=np.int64, order="C")

    def act(self, states: np.ndarray) -> np.ndarray:
        parameters = self.parameters
        scratch_bytes = (
            8 * len(parameters.kind) * (parameters.largest_plan + 2) * (parameters.weights.size + 16) * core_count()
        )
        check_memory(scratch_bytes, "Lookahead's search", "Use a larger energy_unit_mj.")
        plans, by_sensor = self._starts(states), np.ascontiguousarray(states, dtype=np.int64).view(SENSOR_STATE)
        split(search, len(states), len(states) * self.operations_per_state, parameters, by_sensor, plans)
        return plans[0]

    def rewards(self, states: np.ndarray, plans: np.ndarray) -> np.ndarray:
        """Return the rewards of allowed plans as the search counts them, which is up to a constant."""
        model = self.physics
        reports = model.kind, split_states(states).channel_levels, plans
        rewards = self.parameters.gains[reports].sum(axis=1) - model.penalty(plans.sum(axis=1))
        if self._report_weights.size:
            indices = np.ravel_multi_index(reports, self._report_factors.shape[:3])
            rewards += products_at(self._report_factors, indices) @ self._report_weights.ravel()
        return rewards

    def _table_specs(self) -> dict[str, TableSpec]:
        shape = n_kinds, n_batteries, n_levels, _ = local_shape(self.physics)
        value_terms, report_terms = (2, self._value_weights.shape[-1]), (2, self._report_weights.shape[-1])
        _, largest_plan = most_units_for(self.physics, self.overspends)
        return {
            "plans_alone": TableSpec(shape, choices=n_batteries),
            "kept_worth": TableSpec(shape),
            "own_values": TableSpec(shape),
            "value_factors": TableSpec((*shape, *value_terms)),
            "value_weights": TableSpec(value_terms),
            "report_factors": TableSpec((n_kinds, n_levels, largest_plan + 1, *report_terms)),
            "report_weights": TableSpec(report_terms),
        }
