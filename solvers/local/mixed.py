"""The paper's sub-optimal policy as duality gives it: a mix of the two policies that tie at the dual multiplier.

Both are best at that price, and so is any mix of them. The one that spends the budget on average pays nothing net for
its power, so its divergence is the dual value.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

from ehdd_gym.errors import TooLargeError
from ehdd_gym.model import Model
from solvers.core.policy import ActionDistribution, MixedPolicy, TableSpec
from solvers.local.dual import cached_dual, find_corner
from solvers.local.priced import LocalSolver, PricedPolicy, priced_fields
from solvers.local.tables import (
    continuation,
    local_shape,
    mean_after_spending,
    mean_at_start,
    sensor_lookup,
    within_budget,
)

_MOST_LISTED_SENSORS = 12


@dataclass(frozen=True, eq=False)
class MixedPricedPolicy(MixedPolicy, PricedPolicy):
    """Where the two policies differ, each sensor takes the bold plan with `bold_probability`, on its own."""

    file_kind: ClassVar[str] = "mixed-priced"
    file_version: ClassVar[int] = 2
    bold_probability: float
    _bold_choice: np.ndarray = field(repr=False)

    @cached_property
    def _generator(self) -> np.random.Generator:
        return np.random.default_rng()

    def reseeded(self, seed: int) -> "MixedPricedPolicy":
        copy = replace(self)
        vars(copy)["_generator"] = np.random.default_rng([seed, 5])
        return copy

    def _plans(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return PricedPolicy.act(self, states), sensor_lookup(self.physics, self._bold_choice, states)

    def act(self, states: np.ndarray) -> np.ndarray:
        thrifty, bold = self._plans(states)
        return np.where(self._generator.random(bold.shape) < self.bold_probability, bold, thrifty)

    def distribution(self, states: np.ndarray) -> ActionDistribution:
        if (n_sensors := self.scenario.n_sensors) > _MOST_LISTED_SENSORS:
            raise TooLargeError("The mixed policy has too many joint actions to list. Simulate it instead.")
        is_bold = np.arange(2**n_sensors)[:, None] >> np.arange(n_sensors) & 1 > 0
        thrifty, bold = (plans[:, None] for plans in self._plans(states))
        # A sensor whose two plans agree counts as thrifty, which leaves most states a single action.
        chances = self.bold_probability * (bold != thrifty)
        return ActionDistribution(
            np.where(is_bold, bold, thrifty), np.where(is_bold, chances, 1 - chances).prod(axis=2)
        )

    def _table_specs(self) -> dict[str, TableSpec]:
        specs = PricedPolicy._table_specs(self)
        return specs | {"bold_choice": specs["choice"]}


def _mean_units(model: Model, *mix: tuple[float, np.ndarray]) -> float:
    """What the network plans in a slot, weighing the slots as a value does, under these shares of tables of plans."""
    discount, units = model.scenario.discount, np.zeros(local_shape(model))
    every_state = np.ix_(*map(range, units.shape))
    while True:
        after = continuation(model, units)
        change = -units
        for share, plans in mix:
            change += share * (plans + discount * mean_after_spending(model, after, every_state, plans))
        units += change
        # Once the change does not depend on the battery, the rest of it is a geometric series.
        if np.ptp(change, axis=1).max() <= 1e-13 * units.max():
            by_kind = (1 - discount) * mean_at_start(model, units) + discount * mean_at_start(model, change)
            return float(by_kind[model.kind].sum())


def solve_mixed(model: Model, show_progress: bool = True) -> MixedPricedPolicy:
    if not model.has_summed_reward:
        return solve_mixed(model.with_summed_reward, show_progress).carried_over_to(model)
    # The paper's constraint is on the mean of P_tot itself, and none of its plans passes P_tot.
    model, budget_units = within_budget(model), model.scenario.power_budget_mw / model.scenario.unit_mw
    solver = LocalSolver(model, budget_units)
    corner = find_corner(solver, show_progress)

    @lru_cache
    def excess_units(bold_probability: float) -> float:
        return (
            _mean_units(model, (1 - bold_probability, corner.thrifty), (bold_probability, corner.bold)) - budget_units
        )

    if corner.price == 0 or excess_units(0.0) >= 0:
        bold_probability = 0.0
    else:
        bold_probability = 1.0 if excess_units(1.0) <= 0 else scipy.optimize.brentq(excess_units, 0.0, 1.0, xtol=1e-11)
    fields = priced_fields(solver, corner.price, corner.thrifty)
    return MixedPricedPolicy(**fields, bold_probability=float(bold_probability), _bold_choice=corner.bold)


@lru_cache(maxsize=4)
def cached_mixed(model: Model) -> MixedPricedPolicy:
    return solve_mixed(model)


def unused_budget_share(model: Model) -> float:
    """How much of a binding budget the policy of `cached_dual` leaves unplanned; 0 where the budget does not bind."""
    dual, scenario = cached_dual(model), model.scenario
    if dual.multiplier == 0 or model.spendable_units == 0:
        return 0.0
    planned_mw = _mean_units(model, (1.0, dual._choice)) * scenario.unit_mw
    return 1 - planned_mw / scenario.power_budget_mw
