"""One sensor at a fixed price λ per mW, where the problem splits.

    V(b, x) = max over the plans a that b can pay for of  r(x, a) − λ u a + η E W(b − drain, x)

x is the pair of levels. The drain follows the battery law, by whether the sensor transmits, and W is the expected
next V from what is left. Rewards are taken less the idle reward. Sweeps stop once the change no longer depends on
the battery; the rest of the change follows the levels alone, and is summed in closed form, as in `joint.optimal`.
`core.criterion` says what V is under the long-run criterion.

In the paper: Section III-B, equations (46) and (47).
"""

import math
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ehdd_gym.errors import InputError
from ehdd_gym.model import Model
from ehdd_gym.progress import stop_if_unwanted
from ehdd_gym.resources import check_memory
from solvers.core.bias import bias_of
from solvers.core.criterion import criterion_of, idle_value
from solvers.core.policy import SensorPlans, SolvedPolicy, TableSpec
from solvers.core.series import EPSILON, doublings, future_sum
from solvers.core.threads import split
from solvers.local import kernels
from solvers.local.demand import mean_units
from solvers.local.matrices import can_eliminate, sum_over_future
from solvers.local.node_table import node_table
from solvers.local.spending import mean_after_spending
from solvers.local.tables import by_condition, continuation, local_shape, start_values

_TIE = 1e-12
# In the long run, a kind that has not settled after these sweeps is helped on by steps of policy iteration.
_SWEEPS_BEFORE_HELP, _SWEEPS_BETWEEN_STEPS, _MOST_STEPS = 1000, 30, 100


class LocalSolver:
    """Solves every kind of sensor at one price after another, starting each from the last."""

    def __init__(self, model: Model, budget_units: float | None = None) -> None:
        """`budget_units` replaces the scenario's, which for a slot is rounded down to whole units."""
        scenario = model.scenario
        own_units = scenario.power_budget_mw / scenario.unit_mw if model.limits_mean else scenario.budget_units
        self.budget_units = own_units if budget_units is None else budget_units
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
        self._sun_doublings: list[np.ndarray] = []

    def solve(self, price: float | np.ndarray, kinds: np.ndarray | None = None, largest_change: float = 0.0) -> None:
        """There may be a price for each harvest level. A positive `largest_change` selects the textbook rule."""
        cost = np.multiply.outer(self._plans, np.atleast_1d(price) * self.model.scenario.unit_mw)
        self.solve_for(self.gains.transpose(0, 2, 1)[..., None] - cost[:, None], kinds, largest_change)

    def solve_for(self, reward: np.ndarray, kinds: np.ndarray | None = None, largest_change: float = 0.0) -> None:
        """For any reward that broadcasts to [kind, units, channel level, harvest level]."""
        model, drift = self.model, np.zeros((self.model.n_kinds, *self.values.shape[-2:]))
        kinds = np.arange(model.n_kinds) if kinds is None else kinds
        by_units = by_condition(np.broadcast_to(reward, self.values.shape).astype(float, order="C"))
        most_sweeps = _SWEEPS_BEFORE_HELP if self._criterion.is_long_run else math.inf
        task, sweeps = kernels.Task(kinds, by_units, self.tie, largest_change, float(most_sweeps)), np.zeros(len(drift))
        tables = by_condition(self.values), by_condition(self.choice), by_condition(drift)
        iterate = kernels.Iterate(*tables, self.spans, sweeps)
        self._sweep(task, iterate)
        self.sweeps = int(sweeps.max())
        for kind in np.flatnonzero(sweeps == most_sweeps):
            self._settle_by_policy_iteration(int(kind), task, iterate)
        if not largest_change:
            own, own_drift = self.values[kinds], drift[kinds]
            lacking = self._criterion.level_part(own, own_drift, lambda: self._future_of(own_drift, kinds))
            self.values[kinds] = own + lacking[:, None]

    def _sweep(self, task: kernels.Task, iterate: kernels.Iterate) -> None:
        operations = 1000.0 * len(task.kinds) * self.values[0].size
        split(kernels.sweep_until_settled, len(task.kinds), operations, kernels.sensors_of(self.model), task, iterate)

    def _settle_by_policy_iteration(self, kind: int, task: kernels.Task, iterate: kernels.Iterate) -> None:
        """Alternate between sweeps and a jump to the values of their choice. The span says how well that ended."""
        task, values, can_jump = (
            task._replace(kinds=np.array([kind])),
            self.values[kind],
            can_eliminate(self.model, kind),
        )
        sweeps = _SWEEPS_BETWEEN_STEPS if can_jump else _SWEEPS_BEFORE_HELP
        for _ in range(_MOST_STEPS):
            stop_if_unwanted()
            if can_jump:
                before = values - values[:1]
                self._sweep(task._replace(most_sweeps=1.0), iterate)
                change = (values - values[:1] - before) / self._criterion.step_size
                values[:] = before + sum_over_future(self.model, kind, self.choice[kind], change)
            self._sweep(task._replace(most_sweeps=float(sweeps)), iterate)
            self.sweeps += int(iterate.sweeps[kind])
            if self.spans[kind] <= 10 * (self.tie + EPSILON * np.abs(values).max()):
                return

    def _future_of(self, drift: np.ndarray, kinds: np.ndarray) -> np.ndarray:
        model, discount = self.model, self._criterion.discount
        # One sun can have hundreds of levels, so its powers are kept from one solve to the next.
        if model.scenario.shared_harvest and not self._sun_doublings:
            self._sun_doublings = list(doublings(model.harvest_chains, discount))
        harvests = self._sun_doublings or doublings(model.harvest_chains[kinds], discount)
        return future_sum(drift, [doublings(model.channel_matrix[kinds], discount), harvests], discount)

    def dual_value(self, mean_price: float) -> float:
        """The network's priced optimum, once every kind is solved at this price, or at prices with this mean."""
        refund = self._criterion.value_of(mean_price * self.budget_units * self.model.scenario.unit_mw)
        return float(self.counts @ start_values(self.model, self.values)) + idle_value(self.model) + refund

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
        elif not self._earns_its_value():
            shown["value"] = f"{self.value} (the dual bound; solvers.evaluate gives what the policy earns)"
        return f"{type(self).__name__}({', '.join(f'{name}={value}' for name, value in shown.items())})"

    def _earns_its_value(self) -> bool:
        return self.physics.splits_by_sensor and self.multiplier == self.physics.multiplier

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
        if self.multiplier == 0 or self.physics.slot_limit_units == 0 or self.scenario.power_budget_mw == 0:
            return 0.0
        planned_mw = mean_units(self.physics, [self._choice]) * self.scenario.unit_mw
        return 1 - planned_mw / self.scenario.power_budget_mw

    def carried_over_to(self, model: Model) -> Self:
        """To a model whose reward is no sum. The policy carries over, and its values do not."""
        return replace(self, scenario=model.scenario, value=math.nan, error_bound=math.nan)

    def act(self, states: np.ndarray) -> np.ndarray:
        return self.physics.sensor_entries(self._choice, states).astype(np.int64)

    def sensor_plans(self) -> SensorPlans:
        return SensorPlans(self._choice[None], np.ones(1))

    def table(self) -> list[dict[str, float]]:
        """A row for each sensor and own state, with its plan and the gains g at the edges of its channel level.

        Example:
            >>> import solvers
            >>> len(solvers.solve_suboptimal("EHDD-v0").table())
            216
        """
        return node_table(self.physics, self._choice, self.physics.kind)

    def state_value(self, observation: ArrayLike) -> float | np.ndarray:
        """The priced optimum from a state or, under `criterion="average"`, its bias.

        Args:
            observation: One raw observation, or a batch.

        Example:
            >>> import solvers
            >>> round(float(solvers.solve_suboptimal({"n_sensors": 2}).state_value([5, 2, 1, 1, 0, 1])), 2)
            42.17
        """
        self._check_has_values("state_value")
        model = self.physics
        if criterion_of(self.scenario).is_long_run:
            table, offset = self._bias, 0.0
        else:
            table, offset = self._values, self.value - start_values(model, self._values)[model.kind].sum()
        return self._for_each(lambda states: model.sensor_entries(table, states).sum(axis=1) + offset, observation)

    @cached_property
    def _bias(self) -> np.ndarray:
        model, every_state = self.physics, np.ix_(*map(range, self._values.shape))
        units, chances = self.sensor_plans()

        def expect(table: np.ndarray) -> np.ndarray:
            return (chances * mean_after_spending(model, continuation(model, table), every_state, units)).sum(axis=0)

        chains = [model.channel_matrix, model.harvest_chains]
        return bias_of(self._values, expect, lambda function, by_levels: function(by_levels, chains))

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
