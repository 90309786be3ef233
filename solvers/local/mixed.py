"""The paper's sub-optimal policy as duality gives it: a mix of the two policies that tie at the dual multiplier.

Both are best at that price, and so is any mix of them. The one that spends the budget on average pays nothing net for
its power, so its divergence is the dual value. Under `constraint="mean"` it is the optimum.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import ClassVar

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

from ehdd_gym.errors import TooLargeError
from ehdd_gym.model import Model
from solvers.core.criterion import criterion_of
from solvers.core.policy import ActionDistribution, MixedPolicy, SensorPlans, TableSpec
from solvers.local.demand import planned_units
from solvers.local.dual import find_corner, solver_for_paper
from solvers.local.priced import PricedPolicy, priced_fields

_MOST_LISTED_SENSORS = 12


@dataclass(frozen=True, eq=False, repr=False)
class MixedPricedPolicy(MixedPolicy, PricedPolicy):
    """Where the two policies differ, each sensor takes the higher-power plan with `bold_probability`."""

    file_kind: ClassVar[str] = "mixed-priced"
    bold_probability: float
    _bold_choice: np.ndarray = field(repr=False)

    def __post_init__(self) -> None:
        vars(self)["_generator"] = np.random.default_rng()  # It is no field, since it is not saved.

    def _plans(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return PricedPolicy.act(self, states), self.physics.sensor_entries(self._bold_choice, states)

    def _earns_its_value(self) -> bool:
        return self.physics.limits_mean

    def sensor_plans(self) -> SensorPlans:
        chances = np.reshape([1 - self.bold_probability, self.bold_probability], (2, 1, 1, 1, 1))
        return SensorPlans(np.array([self._choice, self._bold_choice]), chances)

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

    def chances_of(self, states: np.ndarray, units: np.ndarray) -> np.ndarray:
        lower, higher = self._plans(states)
        return ((1 - self.bold_probability) * (units == lower) + self.bold_probability * (units == higher)).prod(axis=1)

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


def probability_at_limit(excess: Callable[[float], float]) -> float:
    """Return the probability of the higher-power plans that just meets the limit, given the excess in units at each.

    In the long run the excess can jump, where the smallest chance of a plan takes a battery to another cycle. The
    result is then the last probability that keeps the limit.
    """
    excesses: dict[float, float] = {}

    def remembered(probability: float) -> float:
        if probability not in excesses:
            excesses[probability] = excess(probability)
        return excesses[probability]

    if remembered(0.0) >= 0 or remembered(1.0) <= 0:
        return 0.0 if remembered(0.0) >= 0 else 1.0
    found = scipy.optimize.brentq(remembered, 0.0, 1.0, xtol=1e-11)
    if abs(remembered(found)) <= 1e-8 * max(excesses[1.0] - excesses[0.0], 1.0):
        return float(found)
    return max((own for own in excesses if excesses[own] <= 0), key=excesses.__getitem__)


def solve_mixed(model: Model, show_progress: bool = True) -> MixedPricedPolicy:
    if not model.has_summed_reward:
        return solve_mixed(model.with_summed_reward, show_progress).carried_over_to(model)
    solver = solver_for_paper(model)
    corner = find_corner(solver, show_progress)
    policies = corner.lower_power, corner.higher_power
    # Only the few kinds that have a tie need to be followed anew for each probability.
    (tied,) = np.nonzero((corner.lower_power != corner.higher_power).any(axis=(1, 2, 3)))
    criterion, settled = criterion_of(model.scenario), planned_units(solver.model, policies[:1]).sum(axis=1)

    def excess_units(probability: float) -> float:
        units = settled.copy()
        units[tied] = planned_units(solver.model, policies, (1 - probability, probability), tied)[tied].sum(axis=1)
        return criterion.per_slot(float(solver.counts @ units)) - solver.budget_units

    bold_probability = probability_at_limit(excess_units) if corner.price else 0.0
    fields = priced_fields(solver, corner.price, corner.lower_power)
    # The policy earns the dual value less the price of whatever it leaves of the budget.
    unspent = criterion.value_of(corner.price * model.scenario.unit_mw * abs(excess_units(bold_probability)))
    fields["error_bound"] += corner.tie_loss + unspent
    return MixedPricedPolicy(**fields, bold_probability=bold_probability, _bold_choice=corner.higher_power)


@lru_cache(maxsize=4)
def cached_mixed(model: Model) -> MixedPricedPolicy:
    return solve_mixed(model)
