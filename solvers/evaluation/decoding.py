"""From an env's own observations and actions back to states and requested units.

Every encoding that we know turns each number of the state into columns of its own, whatever the other numbers are. So
it is inverted by listing each number's codes, and a decoded state is checked by encoding it again.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ehdd_gym import spaces
from ehdd_gym.encodings import JointActions, RawActions
from ehdd_gym.errors import InputError
from solvers.adapters.arrays import as_array
from solvers.adapters.layers import Part, names_of
from solvers.adapters.target import Target
from solvers.adapters.view import View

# An observation may be off by this share of the way to the next code, and by single-precision rounding.
_SLACK, _ROUNDING = 1e-3, 3e-7


class _Codes(NamedTuple):
    """Of one number of the state. An observation's *key* for it is a weighted sum of the columns that it changes."""

    weights: np.ndarray  # [column]
    sorted_values: np.ndarray  # by their keys
    boundaries: np.ndarray  # between those keys
    is_ambiguous: np.ndarray  # [value]
    smallest_steps: np.ndarray  # [column]; infinite where the number changes nothing


def _codes_of(encoded: np.ndarray) -> _Codes:
    """`encoded` is [value, column]."""
    spans = np.ptp(encoded, axis=0)
    # Rising weights tell the columns of a one-hot code apart.
    weights = np.divide(np.cumsum(spans > 0), spans, out=np.zeros(len(spans)), where=spans > 0)
    order = np.argsort(encoded @ weights, kind="stable")
    keys = encoded[order] @ weights
    _, place, counts = np.unique(encoded, axis=0, return_inverse=True, return_counts=True)
    steps = np.diff(np.sort(encoded, axis=0), axis=0)
    smallest_steps = steps.min(axis=0, where=steps > 0, initial=np.inf)
    return _Codes(weights, order, (keys[:-1] + keys[1:]) / 2, counts[place.ravel()] > 1, smallest_steps)


class Decoder:
    """Its methods take any leading axes, as a replay buffer has."""

    def __init__(self, target: Target) -> None:
        if target.unknown or len(set(target.stacks)) > 1:
            problem = (
                f"{names_of(target.unknown)} hides the state or the units" if target.unknown else "its copies differ"
            )
            raise InputError(
                f"env: {problem}, so no value can be looked up. Pass its scenario, and apply any map in the policy."
            )
        self._scenario, self._view = target.scenario, View(target.stacks[0])
        self._encoded_by = names_of(layer for layer in target.layers if layer.encoder)
        self._shape = target.space(Part.OBSERVATIONS).shape or ()
        self._actions = self._view.action_encoding or RawActions(target.scenario)
        sizes = spaces.state_sizes(target.scenario)
        self._codes = [
            _codes_of(self._columns(np.outer(np.arange(size), direction)))
            for size, direction in zip(sizes, np.eye(len(sizes), dtype=np.int64), strict=True)
        ]
        steps = np.min([codes.smallest_steps for codes in self._codes], axis=0)
        self._slack = _SLACK * np.where(np.isfinite(steps), steps, 1.0)

    @property
    def joint_actions(self) -> np.ndarray | None:
        """The units that each action of a `Discrete` space requests."""
        return self._actions.table if isinstance(self._actions, JointActions) else None

    def encode(self, states: np.ndarray) -> np.ndarray:
        return self._view.observe(states)

    def _columns(self, states: np.ndarray) -> np.ndarray:
        return self.encode(states).reshape(len(states), -1).astype(float)

    def _by_agent(self, parts: Mapping[str, Any], field: str) -> list[np.ndarray]:
        names = spaces.agent_names(self._scenario)
        if set(parts) != set(names):
            raise InputError(f"{field}: a dict needs an entry for each of {', '.join(names)}.")
        own = (parts[name] for name in names)
        return [as_array(part.get("observation") if isinstance(part, Mapping) else part) for part in own]

    def states(self, observations: Any) -> np.ndarray:
        if isinstance(observations, Mapping):
            observations = np.concatenate(self._by_agent(observations, "observations"), axis=-1)
        array = _numbers(observations, "observations")
        leading = array.shape[: max(array.ndim - len(self._shape), 0)]
        if array.shape != (*leading, *self._shape):
            raise InputError(
                f"observations: have shape {array.shape}. Give one of this env's, with shape {self._shape}, or a batch."
            )
        rows = array.reshape(-1, len(self._slack))
        states = self._decode(rows) if self._encoded_by and len(rows) else rows[:, : len(self._codes)]
        return spaces.as_states(states, self._scenario, "observations").reshape(*leading, len(self._codes))

    def _decode(self, rows: np.ndarray) -> np.ndarray:
        places = [np.searchsorted(codes.boundaries, rows @ codes.weights) for codes in self._codes]
        states = np.column_stack([codes.sorted_values[own] for codes, own in zip(self._codes, places, strict=True)])
        encoded = self._columns(states)
        is_state = (np.abs(rows - encoded) <= self._slack + _ROUNDING * np.abs(encoded)).all(axis=1)
        if not is_state.all():
            raise InputError(
                f"observations: row {np.argmin(is_state)} is no state's observation behind {self._encoded_by}. Give "
                "those of this env. Behind a normaliser, they must have the statistics that it had for policy_values."
            )
        for place, (codes, values) in enumerate(zip(self._codes, states.T, strict=True)):
            if (is_ambiguous := codes.is_ambiguous[values]).any():
                raise InputError(
                    f"observations: row {np.argmax(is_ambiguous)} could be several states, since {self._encoded_by} "
                    f"clips or rounds the state's number {place}. Pass the scenario and raw observations instead."
                )
        return states

    def requests(self, actions: Any, leading: tuple[int, ...]) -> np.ndarray:
        """As […, sensor]. `leading` is the observations' own, by which a column of `Discrete` actions is known."""
        if isinstance(actions, Mapping):
            actions = np.stack(self._by_agent(actions, "actions"), axis=-1)
        array, n_sensors = _numbers(actions, "actions"), self._scenario.n_sensors
        if self.joint_actions is not None:
            array = array[..., 0] if leading and array.shape == (*leading, 1) else array
        elif array.shape[-1:] != (n_sensors,):
            raise InputError(
                f"actions: have shape {array.shape}. Give {n_sensors} numbers in each, one for each sensor."
            )
        return spaces.check_range(self._actions.decode(array), self._scenario.battery_capacity + 1, "actions")


def _numbers(value: Any, field: str) -> np.ndarray:
    try:
        if (array := as_array(value)).dtype.kind in "biuf":
            return array
    except ValueError:  # The rows differ in length.
        pass
    raise InputError(f"{field}: give an array of numbers.")
