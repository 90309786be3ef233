"""A policy held as a table over the joint states."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ehdd_gym.resources import check_memory
from ehdd_gym.spaces import sizes_of
from solvers.core.bias import bias_of
from solvers.core.criterion import criterion_of, idle_value
from solvers.core.policy import SolvedPolicy, TableSpec
from solvers.joint.bellman import Bellman
from solvers.joint.layout import Layout


@dataclass(frozen=True, eq=False)
class JointPolicy(SolvedPolicy):
    """`value`, every `state_value` and the policy's own value are within `error_bound` of the optimum.

    Under `criterion="average"` the bound is for `value` and the policy's own gain. `state_value` is then the bias,
    which solves the optimality equation to about that bound, and has no proven bound of its own.
    """

    file_kind: ClassVar[str] = "joint"
    value: float
    error_bound: float
    sweeps: int
    _groups: np.ndarray = field(repr=False)
    _actions: np.ndarray = field(repr=False)
    _choice: np.ndarray = field(repr=False)
    _values: np.ndarray = field(repr=False)

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self.physics, self._groups)

    def act(self, states: np.ndarray) -> np.ndarray:
        rows, columns, places = self._layout.locate(states)
        return self._actions[self._choice[rows, columns][:, None], places]

    def state_value(self, observation: ArrayLike) -> float | np.ndarray:
        """The optimal value from a state or, under `criterion="average"`, the bias.

        Args:
            observation: One raw observation, or a batch.

        Example:
            >>> import solvers
            >>> round(float(solvers.solve_optimal({"n_sensors": 2}).state_value([5, 2, 1, 1, 0, 1])), 2)
            41.41
        """

        def values_of(states: np.ndarray) -> np.ndarray:
            rows, columns, _ = self._layout.locate(states)
            return (self._bias if criterion_of(self.scenario).is_long_run else self._values)[rows, columns]

        return self._for_each(values_of, observation)

    @cached_property
    def _bias(self) -> np.ndarray:
        """It takes about as long as the solve, so it waits until it is asked for."""
        check_memory(6 * self._values.nbytes, "The bias", "Use fewer sensors or levels.")
        bellman = Bellman(self.physics, self._groups, int(self._actions.sum(axis=1).max()))
        bellman.choice = self._choice.astype(np.int32, copy=False)
        return bias_of(self._values[None], lambda table: bellman.expect(table[0])[None], self._layout.on_levels)[0]

    def _table_specs(self) -> dict[str, TableSpec]:
        n_sensors, n_actions = self.scenario.n_sensors, len(self._actions)
        sizes = sizes_of(self.scenario)
        shape = sizes.batteries**n_sensors, sizes.count_columns(self._groups.clip(0, n_sensors))
        return {
            "groups": TableSpec((n_sensors,), choices=n_sensors),
            "actions": TableSpec((n_actions, n_sensors), choices=sizes.batteries),
            "choice": TableSpec(shape, choices=n_actions),
            "values": TableSpec(shape),
        }


def joint_fields(bellman: Bellman) -> dict[str, Any]:
    """Most fields of a `JointPolicy`. It takes over the operator's tables, and adds back the idle value."""
    layout = bellman.layout
    bellman.values += idle_value(layout.model)
    (at_start,) = criterion_of(layout.model.scenario).from_the_start(bellman.values[None])
    return {
        "scenario": layout.model.scenario,
        "value": float(at_start.mean(axis=0) @ layout.start_weights()),
        "_groups": layout.groups,
        "_actions": bellman.actions,
        "_choice": bellman.choice,
        "_values": bellman.values,
    }
