"""A *team*: each sensor has a rule of its own, from its own state to its plan."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ehdd_gym import spaces
from ehdd_gym.errors import InputError, UnknownNameError
from ehdd_gym.scenario import Scenario
from solvers.core.policy import SolvedPolicy, TableSpec
from solvers.local.node_table import node_table


def planned_by(rules: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Each sensor's plan, as [batch, sensor]. `rules` is [sensor, battery, channel level, harvest level]."""
    return rules[np.arange(len(rules)), *spaces.split_states(states)].astype(np.int64)


class SensorPolicy:
    """One sensor's rule. It takes that agent's observation in `parallel_env`, or the bare state, or a batch."""

    def __init__(self, name: str, rule: np.ndarray) -> None:
        self._name, self._rule = name, rule

    def __repr__(self) -> str:
        return f"SensorPolicy({self._name!r})"

    def __call__(self, observation: Mapping[str, ArrayLike] | ArrayLike) -> Any:
        bare = observation["observation"] if isinstance(observation, Mapping) else observation
        own_states = spaces.as_integers(bare, "observation")
        if own_states.ndim not in (1, 2) or own_states.shape[-1] != spaces.STATE_PARTS:
            raise InputError(
                f"observation: has shape {own_states.shape}. Give the battery, channel level and harvest level of "
                f"{self._name} alone."
            )
        spaces.check_range(own_states, np.array(self._rule.shape), "observation")
        return self._rule[*own_states.T].astype(np.int64)

    def predict(
        self,
        observation: Mapping[str, ArrayLike] | ArrayLike,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = True,
    ) -> tuple[Any, None]:
        """The units to request, and None, as in Stable-Baselines3. Only the observation is used."""
        return self(observation), None


class SensorPolicies(list[SensorPolicy]):
    """A list that also takes an agent's name in `parallel_env` as an index."""

    def __repr__(self) -> str:
        return f"<a list of {len(self):,} sensors' policies>"

    def __getitem__(self, sensor: Any) -> Any:
        if isinstance(sensor, str):
            by_name = {policy._name: policy for policy in self}
            if sensor not in by_name:
                raise UnknownNameError(
                    f"policies: {sensor!r} is no sensor's name. They run from 'sensor_0' to {self[-1]._name!r}."
                )
            return by_name[sensor]
        return super().__getitem__(sensor)


@dataclass(frozen=True, eq=False)
class TeamPolicy(SolvedPolicy):
    """A policy in which each sensor acts on its own state alone, as `solve_team` returns it.

    Attributes:
        value: The team's value, as `evaluate` gives it.
        error_bound: Proven if `exact`, and otherwise a 95% half-width.
        exact: Whether the value was computed and not simulated.
    """

    file_kind: ClassVar[str] = "team"
    is_team = True
    value: float
    error_bound: float
    exact: bool
    _rules: np.ndarray = field(repr=False)

    @classmethod
    def unscored(cls, scenario: Scenario, rules: np.ndarray) -> Self:
        return cls(scenario, math.nan, math.nan, False, rules)

    def act(self, states: np.ndarray) -> np.ndarray:
        return planned_by(self._rules, states)

    @cached_property
    def _sensor_policies(self) -> tuple[SensorPolicy, ...]:
        return tuple(map(SensorPolicy, spaces.agent_names(self.scenario), self._rules))

    @property
    def policies(self) -> SensorPolicies:
        """One for each sensor, by its number or by its name in `parallel_env`."""
        return SensorPolicies(self._sensor_policies)  # A new list, since solved teams are cached and shared.

    def table(self) -> list[dict[str, float]]:
        """List what each sensor does in each of its own states.

        Returns:
            A dict for each sensor and own state. It has the plan, and the channel gains g at the edges of the channel
            level.

        Example:
            >>> import solvers
            >>> row = solvers.solve_team("EHDD-Pair-v0").table()[-1]
            >>> row["sensor"], row["battery"], row["power_mw"], round(row["gain_low"], 1), row["gain_high"]
            (1, 6, 2.5, 3.6, inf)
        """
        return node_table(self.physics, self._rules, np.arange(len(self._rules)))

    def _table_specs(self) -> dict[str, TableSpec]:
        scenario, model = self.scenario, self.physics
        n_plans = model.battery.most_units[model.kind, :, None, None] + 1
        return {"rules": TableSpec((scenario.n_sensors, *scenario.sensor_shape), n_plans)}
