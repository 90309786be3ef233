"""One sensor at a fixed price λ per mW, where the problem splits.

    V(b, x) = max over the plans a that b can pay for of  r(x, a) − λ u a + η E W(b − drain, x)

x is the pair of levels. The drain follows the battery law, by whether the sensor transmits, and W is the expected
next V from what is left. Rewards are taken less the idle reward. Sweeps stop once the change no longer depends on
the battery; the rest of the change follows the levels alone, and is summed in closed form, as in `joint.optimal`.

In the paper: Section III-B, equations (46) and (47).
"""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ehdd_gym.errors import InputError
from ehdd_gym.model import Model
from ehdd_gym.resources import check_memory
from solvers.core.criterion import criterion_of, idle_value
from solvers.core.policy import SolvedPolicy, TableSpec
from solvers.core.series import EPSILON, doublings, future_sum
from solvers.core.threads import split
from solvers.local import kernels
from solvers.local.demand import mean_units
from solvers.local.node_table import node_table
from solvers.local.tables import by_condition, local_shape, mean_at_start

_TIE = 1e-12


class LocalSolver:
    """Solves every kind of sensor at one price after another, starting each from the last."""

    def __init__(self, model: Model, budget_units: float | None = None) -> None:
        """`budget_units` replaces the scenario's, which is rounded down to whole units."""
        self.budget_units = model.scenario.budget_units if budget_units is None else budget_units
        shape = local_shape(model)
        job = f"Solving {model.n_kinds:,} different sensors with {math.prod(model.scenario.sensor_shape):,} states each"
        check_memory(96 * math.prod(shape), job, "Lower battery_capacity or the levels.")
        self.model, self.gains = model, model.summed_reward.gains
        self.counts = np.bincount(model.kind)
        self.values, self._criterion = np.zeros(shape), criterion_of(model.scenario)
        self.choice = np.zeros(shape, dtype=np.int16)
        self.spans = np.zeros(model.n_kinds)
        self.sweeps = 0
        self.tie = _TIE * model.summed_reward.largest_gain
        self._plans = np.arange(model.scenario.battery_capacity + 1)
        # One sun can have hundreds of levels, so its powers are kept from one solve to the next.
        sun = doublings(model.harvest_chains, model.scenario.discount)
        self._sun_doublings = list(sun) if model.scenario.shared_harvest else []

    def solve(self, price: float | np.ndarray, kinds: np.ndarray | None = None, largest_change: float = 0.0) -> None:
        """There may be a price for each harvest level. A positive `largest_change` selects the textbook rule."""
        cost = np.multiply.outer(self._plans, np.atleast_1d(price) * self.model.scenario.unit_mw)
        self.solve_for(self.gains.transpose(0, 2, 1)[..., None] - cost[:, None], kinds, largest_change)

    def solve_for(self, reward: np.ndarray, kinds: np.ndarray | None = None, largest_change: float = 0.0) -> None:
        """For any reward that broadcasts to [kind, units, channel level, harvest level]."""
        model, drift = self.model, np.zeros((self.model.n_kinds, *self.values.shape[-2:]))
        kinds = np.arange(model.n_kinds) if kinds is None else kinds
        by_units = by_condition(np.broadcast_to(reward, self.values.shape).astype(float, order="C"))
        task = kernels.Task(kinds, by_units, self.tie, largest_change)
        iterate = kernels.Iterate(by_condition(self.values), by_condition(self.choice), by_condition(drift), self.spans)
        operations = 1000.0 * len(kinds) * self.values[0].size
        sweeps = split(kernels.sweep_until_settled, len(kinds), operations, kernels.sensors_of(model), task, iterate)
        self.sweeps = max(sweeps)
        if not largest_change:
            discount = model.scenario.discount
            channels = doublings(model.channel_matrix[kinds], discount)
            harvests = self._sun_doublings or doublings(model.harvest_chains[kinds], discount)
            self.values[kinds] += future_sum(drift[kinds], [channels, harvests], discount)[:, None]

    def dual_value(self, mean_price: float) -> float:
        """The network's priced optimum, once every kind is solved at this price, or at prices with this mean."""
        refund = self._criterion.value_of(mean_price * self.budget_units * self.model.scenario.unit_mw)
        return float(self.counts @ mean_at_start(self.model, self.values)) + idle_value(self.model) + refund

    def error_bound(self) -> float:
        rounding = 8 * EPSILON * np.abs(self.values).max(axis=(1, 2, 3)) + self.tie
        return self._criterion.value_of(float(self.counts @ (self.spans + rounding)))


@dataclass(frozen=True, eq=False, repr=False)
class PricedPolicy(SolvedPolicy):
    """Each sensor acts on its own state, at `multiplier` per mW.

    `value` is the *dual bound*, and not what the policy earns, unless the scenario itself charges that price.

    Under `objective="detection"` it is the policy for the divergence, and `value` and `error_bound` are NaN.
    """

    file_kind: ClassVar[str] = "priced"
    multiplier: float
    value: float
    error_bound: float
    sweeps: int
    _values: np.ndarray = field(repr=False)
    _choice: np.ndarray = field(repr=False)

    def __repr__(self) -> str:
        shown = {own.name: getattr(self, own.name) for own in fields(self) if own.repr}
        if not self.physics.has_summed_reward:
            del shown["value"], shown["error_bound"]
        elif not (self.physics.splits_by_sensor and self.multiplier == self.physics.multiplier):
            shown["value"] = f"{self.value} (the dual bound; solvers.evaluate gives what the policy earns)"
        return f"{type(self).__name__}({', '.join(f'{name}={value}' for name, value in shown.items())})"

    @property
    def upper_bound(self) -> float:
        """The dual's value: no policy that keeps the budget does better."""
        self._check_has_values("upper_bound")
        return self.value

    def _check_has_values(self, name: str) -> None:
        if not self.physics.has_summed_reward:
            raise InputError(
                f'{name}: under objective="detection" this policy is solved for the divergence, so its priced values '
                "say nothing of this reward. Use solvers.evaluate and solvers.upper_bound."
            )

    def unused_budget_share(self) -> float:
        """How much of a binding budget it leaves unplanned; 0 where the budget does not bind."""
        if self.multiplier == 0 or self.physics.spendable_units == 0:
            return 0.0
        planned_mw = mean_units(self.physics, [self._choice]) * self.scenario.unit_mw
        return 1 - planned_mw / self.scenario.power_budget_mw

    def carried_over_to(self, model: Model) -> Self:
        """To a model whose reward is no sum. The policy carries over, and its values do not."""
        return replace(self, scenario=model.scenario, value=math.nan, error_bound=math.nan)

    def act(self, states: np.ndarray) -> np.ndarray:
        return self.physics.sensor_entries(self._choice, states).astype(np.int64)

    def table(self) -> list[dict[str, float]]:
        """A row for each sensor and own state, with its plan and the gains g at the edges of its channel level.

        Example:
            >>> import solvers
            >>> len(solvers.solve_suboptimal("EHDD-v0").table())
            216
        """
        return node_table(self.physics, self._choice, self.physics.kind)

    def state_value(self, observation: ArrayLike) -> float | np.ndarray:
        """The priced optimum from a state.

        Args:
            observation: One raw observation, or a batch.

        Example:
            >>> import solvers
            >>> round(float(solvers.solve_suboptimal({"n_sensors": 2}).state_value([5, 2, 1, 1, 0, 1])), 2)
            42.17
        """
        self._check_has_values("state_value")
        model = self.physics
        offset = self.value - mean_at_start(model, self._values)[model.kind].sum()

        def values_of(states: np.ndarray) -> np.ndarray:
            return model.sensor_entries(self._values, states).sum(axis=1) + offset

        return self._for_each(values_of, observation)

    def _table_specs(self) -> dict[str, TableSpec]:
        shape = local_shape(self.physics)
        return {"values": TableSpec(shape), "choice": TableSpec(shape, choices=self.scenario.battery_capacity + 1)}


def priced_fields(solver: LocalSolver, price: float, choice: np.ndarray | None = None) -> dict[str, Any]:
    """The fields of a `PricedPolicy`, from a solver that has just solved every kind at this price."""
    return {
        "scenario": solver.model.scenario,
        "multiplier": float(price),
        "value": solver.dual_value(price),
        "error_bound": solver.error_bound(),
        "sweeps": solver.sweeps,
        "_values": solver.values,
        "_choice": solver.choice if choice is None else choice,
    }


def solve_priced(model: Model, price: float) -> PricedPolicy:
    solver = LocalSolver(model)
    solver.solve(price)
    return PricedPolicy(**priced_fields(solver, price))
