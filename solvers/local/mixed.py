"""The paper's sub-optimal policy as duality gives it: a mix of the two policies that tie at the dual multiplier.

Both are best at that price, and so is any mix of them. The one that spends the budget on average pays nothing net for
its power, so its divergence is the dual value.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import ClassVar

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

from ehdd_gym.errors import TooLargeError
from ehdd_gym.model import Model
from solvers.core.policy import ActionDistribution, MixedPolicy, TableSpec
from solvers.local.demand import mean_units
from solvers.local.dual import find_corner
from solvers.local.priced import LocalSolver, PricedPolicy, priced_fields
from solvers.local.tables import within_budget

_MOST_LISTED_SENSORS = 12


@dataclass(frozen=True, eq=False, repr=False)
class MixedPricedPolicy(MixedPolicy, PricedPolicy):
    """Where the two policies differ, each sensor takes the higher-power plan with `bold_probability`."""

    file_kind: ClassVar[str] = "mixed-priced"
    file_version: ClassVar[int] = 2
    bold_probability: float
    _bold_choice: np.ndarray = field(repr=False)

    def __post_init__(self) -> None:
        vars(self)["_generator"] = np.random.default_rng()  # It is no field, since it is not saved.

    def reseeded(self, seed: int) -> "MixedPricedPolicy":
        """The same policy, with draws that follow from this seed."""
        own = replace(self)
        vars(own)["_generator"] = np.random.default_rng([seed, 5])
        return own

    def _plans(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return PricedPolicy.act(self, states), self.physics.sensor_entries(self._bold_choice, states)

    def _mean_over_plans(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        lower, higher = function(self._choice), function(self._bold_choice)
        return lower + self.bold_probability * (higher - lower)

    def act(self, states: np.ndarray) -> np.ndarray:
        lower, higher = self._plans(states)
        return np.where(vars(self)["_generator"].random(higher.shape) < self.bold_probability, higher, lower)

    def distribution(self, states: np.ndarray) -> ActionDistribution:
        if (n_sensors := self.scenario.n_sensors) > _MOST_LISTED_SENSORS:
            raise TooLargeError("The mixed policy has too many joint actions to list. Simulate it instead.")
        is_higher = np.arange(2**n_sensors)[:, None] >> np.arange(n_sensors) & 1 > 0
        lower, higher = (plans[:, None] for plans in self._plans(states))
        # A sensor whose two plans agree counts as taking the lower, which leaves most states a single action.
        chances = self.bold_probability * (higher != lower)
        return ActionDistribution(
            np.where(is_higher, higher, lower), np.where(is_higher, chances, 1 - chances).prod(axis=2)
        )

    def table(self) -> list[dict[str, float]]:
        """As for the lower-power policy, with the higher plan and its probability beside each row's own."""
        rows, bold_units = PricedPolicy.table(self), self._bold_choice[self.physics.kind].ravel().tolist()
        for row, units in zip(rows, bold_units, strict=True):
            row["bold_units"], row["bold_power_mw"] = units, units * float(self.scenario.unit_mw)
            row["bold_probability"] = self.bold_probability
        return rows

    def _table_specs(self) -> dict[str, TableSpec]:
        specs = PricedPolicy._table_specs(self)
        return specs | {"bold_choice": specs["choice"]}


def solve_mixed(model: Model, show_progress: bool = True) -> MixedPricedPolicy:
    if not model.has_summed_reward:
        return solve_mixed(model.with_summed_reward, show_progress).carried_over_to(model)
    # The paper's constraint is on the mean of P_tot itself, and none of its plans passes P_tot.
    model, budget_units = within_budget(model), model.scenario.power_budget_mw / model.scenario.unit_mw
    solver = LocalSolver(model, budget_units)
    corner = find_corner(solver, show_progress)
    policies = corner.lower_power, corner.higher_power

    @lru_cache
    def excess_units(bold_probability: float) -> float:
        return mean_units(model, policies, (1 - bold_probability, bold_probability)) - budget_units

    if corner.price == 0 or excess_units(0.0) >= 0:
        bold_probability = 0.0
    else:
        bold_probability = 1.0 if excess_units(1.0) <= 0 else scipy.optimize.brentq(excess_units, 0.0, 1.0, xtol=1e-11)
    fields = priced_fields(solver, corner.price, corner.lower_power)
    return MixedPricedPolicy(**fields, bold_probability=float(bold_probability), _bold_choice=corner.higher_power)


@lru_cache(maxsize=4)
def cached_mixed(model: Model) -> MixedPricedPolicy:
    return solve_mixed(model)
