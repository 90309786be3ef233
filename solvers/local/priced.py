"""The policy in which each sensor does the best that it can alone, at one price for power."""

import math
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ehdd_gym.errors import NoSuchResultError
from ehdd_gym.model import Model
from solvers.core.archive import Archive
from solvers.core.bias import bias_of
from solvers.core.criterion import criterion_of, idle_value
from solvers.core.policy import SensorPlans, SolvedPolicy, TableSpec
from solvers.local.demand import mean_units
from solvers.local.node_table import node_table
from solvers.local.solver import LocalSolver
from solvers.local.spending import mean_after_spending
from solvers.local.tables import continuation, local_shape, start_values


@dataclass(frozen=True, eq=False, repr=False)
class PricedPolicy(SolvedPolicy):
    """A policy in which each sensor acts on its own state and pays for its power, as `solve_suboptimal` returns it.

    Under `objective="detection"` it is the policy for the divergence, and has no `value` or `upper_bound`.

    Attributes:
        multiplier: The price of power, as reward per mW.
        error_bound: The most that `upper_bound` and `value` can be off.
        sweeps: How many times the solver updated every state.
    """

    file_kind: ClassVar[str] = "priced"
    multiplier: float
    priced_value: float = field(repr=False)
    error_bound: float
    sweeps: int
    _values: np.ndarray = field(repr=False)
    _choice: np.ndarray = field(repr=False)

    def __repr__(self) -> str:
        shown = [name for name in ("value", "upper_bound") if hasattr(self, name)][:1]
        shown += [own.name for own in fields(self) if own.repr]
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)}' for name in shown)})"

    def _earns_its_value(self) -> bool:
        return self.physics.splits_by_sensor and self.multiplier == self.physics.multiplier

    @property
    def value(self) -> float:
        """What it earns. That is known only where it is the scenario's optimum; otherwise use `solvers.evaluate`."""
        self._check_has_values("value")
        if not self._earns_its_value():
            raise NoSuchResultError(
                "value: what this policy earns is not known from its solve. Use solvers.evaluate(policy, env).value. "
                "The dual bound is its upper_bound."
            )
        # The paper's budget need not be whole units, as that of the scenario's own refund is.
        model, criterion = self.physics, criterion_of(self.scenario)
        refund = criterion.value_of(self.multiplier * model.limit_units * self.scenario.unit_mw)
        return float(np.bincount(model.kind) @ start_values(model, self._values)) + idle_value(model) + refund

    @property
    def upper_bound(self) -> float:
        """The dual bound. No policy that keeps the budget does better."""
        self._check_has_values("upper_bound")
        return self.priced_value

    def _check_has_values(self, name: str) -> None:
        if not self.physics.has_summed_reward:
            raise NoSuchResultError(
                f'{name}: under objective="detection" this policy is solved for the divergence, so its priced values '
                "say nothing of this reward. Use solvers.evaluate and solvers.upper_bound."
            )

    @classmethod
    def from_archive(cls, archive: Archive) -> Self:
        # Before version 5 the bound was stored as "value".
        results = {"priced_value" if name == "value" else name: own for name, own in archive.results.items()}
        return super().from_archive(archive._replace(results=results))

    def _unknown_results(self) -> tuple[str, ...]:
        return () if self.physics.has_summed_reward else ("priced_value", "error_bound", "dual_value")

    def unused_budget_share(self) -> float:
        """How much of a binding budget it leaves unplanned; 0 where the budget does not bind."""
        if self.multiplier == 0 or self.physics.slot_limit_units == 0 or self.scenario.power_budget_mw == 0:
            return 0.0
        planned_mw = mean_units(self.physics, [self._choice]) * self.scenario.unit_mw
        return 1 - planned_mw / self.scenario.power_budget_mw

    def carried_over_to(self, model: Model) -> Self:
        """To a model whose reward is no sum. The policy carries over, and its values do not."""
        return replace(self, scenario=model.scenario, priced_value=math.nan, error_bound=math.nan)

    def act(self, states: np.ndarray) -> np.ndarray:
        return self.physics.sensor_entries(self._choice, states).astype(np.int64)

    def sensor_plans(self) -> SensorPlans:
        return SensorPlans(self._choice[None], np.ones(1))

    def table(self) -> list[dict[str, float]]:
        """List what each sensor does in each of its own states.

        Returns:
            A dict for each sensor and own state. It has the plan, and the channel gains g at the edges of the channel
            level.

        Example:
            >>> import solvers
            >>> len(solvers.solve_suboptimal("EHDD-v0").table())
            216
        """
        return node_table(self.physics, self._choice, self.physics.kind)

    def state_value(self, observation: ArrayLike) -> float | np.ndarray:
        """Look up a state's optimal value at this price or, under `criterion="average"`, its bias.

        Args:
            observation: One raw observation, or a batch.

        Returns:
            A number for one observation, and an array for a batch.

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
            table, offset = self._values, self.priced_value - start_values(model, self._values)[model.kind].sum()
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
        shape, n_plans = local_shape(self.physics), self.physics.battery.most_units[..., None, None] + 1
        return {"values": TableSpec(shape), "choice": TableSpec(shape, n_plans)}


def priced_fields(solver: LocalSolver, price: float, choice: np.ndarray | None = None) -> dict[str, Any]:
    """The fields of a `PricedPolicy`, from a solver that has just solved every kind at this price."""
    return {
        "scenario": solver.model.scenario,
        "multiplier": float(price),
        "priced_value": solver.dual_value(price),
        "error_bound": solver.error_bound(),
        "sweeps": solver.sweeps,
        "_values": solver.values,
        "_choice": solver.choice if choice is None else choice,
    }


def solve_priced(model: Model, price: float) -> PricedPolicy:
    solver = LocalSolver(model)
    solver.solve(price)
    return PricedPolicy(**priced_fields(solver, price))
