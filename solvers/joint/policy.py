"""A policy held as a table over the joint states."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ehdd_gym.resources import check_memory
from ehdd_gym.spaces import sizes_of, split_states, state_sizes
from solvers.core.bias import bias_of
from solvers.core.criterion import criterion_of, idle_value
from solvers.core.policy import ActionDistribution, MixedPolicy, SolvedPolicy, TableSpec
from solvers.joint.bellman import Bellman
from solvers.joint.layout import Layout


@dataclass(frozen=True, eq=False)
class JointPolicy(SolvedPolicy):
    """The optimal policy, as `solve_optimal` returns it.

    Attributes:
        value: The optimum's value.
        error_bound: `value`, every `state_value` and the policy's own value are within this of the optimum. Under
            `criterion="average"` it does not cover `state_value`, which is then the policy's bias.
        sweeps: How many times the solver updated every state.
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
        return self._plans(self._choice, states)

    def _plans(self, choice: np.ndarray, states: np.ndarray) -> np.ndarray:
        rows, columns, places = self._layout.locate(states)
        return self._actions[choice[rows, columns][:, None], places]

    def _choices_with_chances(self) -> list[tuple[np.ndarray, float]]:
        return [(self._choice, 1.0)]

    def state_value(self, observation: ArrayLike) -> float | np.ndarray:
        """Look up the optimal value of a state or, under `criterion="average"`, its bias.

        Args:
            observation: One raw observation, or a batch.

        Returns:
            A number for one observation, and an array for a batch.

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

        def expect(table: np.ndarray) -> np.ndarray:
            mean = np.zeros_like(table)
            for choice, chance in self._choices_with_chances():
                bellman.choice = choice.astype(np.int32, copy=False)
                mean += chance * bellman.expect(table[0])
            return mean

        return bias_of(self._values[None], expect, self._layout.on_levels)[0]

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

    def _check_tables(self) -> None:
        """A scenario that was edited can leave plans that no battery pays for. A sample of the states shows that."""
        super()._check_tables()
        sizes = state_sizes(self.scenario)
        states = np.random.default_rng(0).integers(sizes, size=(4096, len(sizes)))
        if self.scenario.shared_harvest:
            harvest_levels = split_states(states).harvest_levels
            harvest_levels[:] = harvest_levels[:, :1]
        if (self._plans(self._choice, states) > self.physics.most_units(states)).any():
            raise ValueError("the table 'choice' does not fit its scenario")


@dataclass(frozen=True, eq=False)
class MixedJointPolicy(MixedPolicy, JointPolicy):
    """The optimum under a limit on the mean power, which mixes two policies that tie at `multiplier` per mW.

    In each slot the network takes the higher-power policy's action with `bold_probability`. `state_value` is that of
    the reward less the price of any power over the limit, so its mean at the start is `value`.
    """

    file_kind: ClassVar[str] = "mixed-joint"
    multiplier: float
    bold_probability: float
    _bold_choice: np.ndarray = field(repr=False)

    def __post_init__(self) -> None:
        vars(self)["_generator"] = np.random.default_rng()  # It is no field, since it is not saved.

    def _choices_with_chances(self) -> list[tuple[np.ndarray, float]]:
        return [(self._choice, 1 - self.bold_probability), (self._bold_choice, self.bold_probability)]

    def act(self, states: np.ndarray) -> np.ndarray:
        is_higher = vars(self)["_generator"].random((len(states), 1)) < self.bold_probability
        return np.where(is_higher, self._plans(self._bold_choice, states), self._plans(self._choice, states))

    def distribution(self, states: np.ndarray) -> ActionDistribution:
        lower, higher = self._plans(self._choice, states), self._plans(self._bold_choice, states)
        chances = self.bold_probability * (lower != higher).any(axis=1)
        return ActionDistribution(np.stack([lower, higher], axis=1), np.column_stack([1 - chances, chances]))

    def _table_specs(self) -> dict[str, TableSpec]:
        specs = JointPolicy._table_specs(self)
        return specs | {"bold_choice": specs["choice"]}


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
