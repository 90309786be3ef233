"""A policy held as a table over the joint states."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ehdd_gym.scenario import Scenario
from solvers.core.policy import SolvedPolicy
from solvers.joint.bellman import Bellman
from solvers.joint.layout import Layout, count_sorted
from solvers.priced import idle_value


@dataclass(frozen=True, eq=False)
class JointPolicy(SolvedPolicy):
    """`value`, every `state_value` and the policy's own value are within `error_bound` of the optimum."""

    scenario: Scenario = field(repr=False)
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
        rows, columns, place = self._layout.locate(states)
        return self._actions[self._choice[rows, columns][:, None], place]

    def state_value(self, observation: Any) -> Any:
        """The optimal value from one observation or a batch."""
        return self._for_each(lambda states: self._values[self._layout.locate(states)[:2]], observation)

    def _table_specs(self) -> dict[str, tuple[tuple[int, ...], int | None]]:
        n_sensors = self.scenario.n_sensors
        batteries, levels, harvests = self.scenario.sensor_shape
        shape = batteries**n_sensors, count_sorted(levels * harvests, self._groups.clip(0, n_sensors))
        return {
            "_groups": ((n_sensors,), n_sensors),
            "_actions": ((len(self._actions), n_sensors), batteries),
            "_choice": (shape, len(self._actions)),
            "_values": (shape, None),
        }


def joint_fields(bellman: Bellman) -> dict[str, Any]:
    """Most fields of a `JointPolicy`. It takes over the operator's tables, and adds back the idle value."""
    layout = bellman.layout
    bellman.values += idle_value(layout.model)
    return {
        "scenario": layout.model.scenario,
        "value": float(bellman.values.mean(axis=0) @ layout.start_weights()),
        "_groups": layout.groups,
        "_actions": bellman.actions,
        "_choice": bellman.choice,
        "_values": bellman.values,
    }
