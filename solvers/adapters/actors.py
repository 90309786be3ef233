"""Every kind of policy behind one interface: a map from raw states to requested units."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ehdd_gym import spaces
from ehdd_gym.encodings import JointActions, RawActions
from ehdd_gym.errors import InputError
from ehdd_gym.model import build_model
from ehdd_gym.scenario import Scenario
from solvers.adapters import sb3
from solvers.adapters.caller import Caller, Question, as_array, call_policy
from solvers.adapters.layers import Layer
from solvers.core.policy import ActionDistribution, MixedPolicy, Policy
from solvers.joint.layout import all_vectors


class View:
    """The known encodings that stand between an agent and whatever it acts on."""

    def __init__(self, layers: Sequence[Layer] = ()) -> None:
        self._encoders = [layer.encoder for layer in layers if layer.encoder]
        self.action_encoding = next((layer.action_encoding for layer in layers if layer.action_encoding), None)

    def observe(self, observations: Any) -> Any:
        for encode in self._encoders:
            observations = encode(observations)
        return observations

    def decode(self, actions: Any) -> Any:
        return actions if self.action_encoding is None else self.action_encoding.decode(actions)


class Actor:
    """`callers` reach the user's own code; one of our policies has none."""

    callers: Sequence[Caller] = ()
    # Whether it draws its actions from a distribution that it can state.
    is_mixed = False
    # These two are as for a `Policy`.
    ignores_levels = is_tabular = False

    def questions(self, states: np.ndarray) -> list[Question]:
        """What each caller is asked in these states."""
        raise NotImplementedError

    def act(self, states: np.ndarray, first: bool = True) -> np.ndarray:
        """Requested units, as [batch, sensor]. `first` marks the start of an episode in every row."""
        raise NotImplementedError

    def distribution(self, states: np.ndarray) -> ActionDistribution:
        raise NotImplementedError


class OwnActor(Actor):
    """One of our own policies."""

    def __init__(self, policy: Policy) -> None:
        self.policy, self.is_mixed = policy, isinstance(policy, MixedPolicy)
        self.ignores_levels, self.is_tabular = policy.ignores_levels, policy.is_tabular

    def act(self, states: np.ndarray, first: bool = True) -> np.ndarray:
        return self.policy.act(states)

    def distribution(self, states: np.ndarray) -> ActionDistribution:
        assert isinstance(self.policy, MixedPolicy)
        return ActionDistribution(*self.policy.distribution(states))


def _checked_units(actions: Any, scenario: Scenario) -> np.ndarray:
    units = spaces.as_integers(actions, "policy's action")
    return spaces.check_range(units, scenario.battery_capacity + 1, "policy's action")


class AgentActor(Actor):
    """A user's agent for the whole network."""

    def __init__(self, caller: Caller, view: View, scenario: Scenario) -> None:
        self.callers, self._caller, self.view, self._scenario = [caller], caller, view, scenario
        self._actions = view.action_encoding or RawActions(scenario)
        is_stated = hasattr(caller.agent, "action_probabilities") or sb3.states_its_distribution(caller.agent)
        self.is_mixed = is_stated and not caller.deterministic

    def questions(self, states: np.ndarray) -> list[Question]:
        return [Question(self.view.observe(states.copy()), len(states), lambda: self._actions.masks(states))]

    def act(self, states: np.ndarray, first: bool = True) -> np.ndarray:
        (question,) = self.questions(states)
        return _checked_units(self.view.decode(self._caller(question, first)), self._scenario)

    def probabilities(self, states: np.ndarray) -> np.ndarray:
        """As [batch, action] under a `Discrete` space, and otherwise as [batch, sensor, units]."""
        agent, (question,) = self._caller.agent, self.questions(states)
        if hasattr(agent, "action_probabilities"):
            stated = call_policy(agent.action_probabilities, question.observations)
        else:
            masks = question.masks() if self._caller.takes_masks else None
            stated = sb3.action_probabilities(agent, question.observations, masks)
        shape: tuple[int, ...] = (len(states), self._scenario.n_sensors, self._scenario.battery_capacity + 1)
        if isinstance(self._actions, JointActions):
            shape = (len(states), len(self._actions.table))
        found = as_array(stated).astype(float)
        if found.shape != shape or not ((found >= 0).all() and np.allclose(found.sum(axis=-1), 1, atol=1e-4)):
            raise InputError(f"policy: action_probabilities must have shape {shape} and sum to 1 on the last axis.")
        return found / found.sum(axis=-1, keepdims=True)

    def distribution(self, states: np.ndarray) -> ActionDistribution:
        if isinstance(self._actions, JointActions):
            return ActionDistribution(self._actions.table, self.probabilities(states))
        return _independent_sensors(self.probabilities(states), build_model(self._scenario).most_units(states))


def _independent_sensors(own: np.ndarray, most_units: np.ndarray) -> ActionDistribution:
    """The joint distribution, from each sensor's own as [batch, sensor, units]."""
    count, n_sensors, choices = own.shape
    # A larger request is clipped to the most that the sensor can spend, so fold those in before multiplying out.
    units, most = np.arange(choices), most_units[..., None]
    at_least = np.cumsum(own[..., ::-1], axis=-1)[..., ::-1]
    own = np.where(units < most, own, at_least * (units == most))
    joint = own[:, 0]
    for sensor in range(1, n_sensors):
        joint = (joint[:, :, None] * own[:, None, sensor]).reshape(count, -1)
    return ActionDistribution(all_vectors(choices, n_sensors), joint)


class TeamActor(Actor):
    """An agent for each sensor. One whose view is None sees the multi-agent env's dict, and others their bare state."""

    def __init__(self, callers: list[Caller], views: list[View | None], scenario: Scenario) -> None:
        self.callers, self._views, self._scenario = callers, views, scenario

    def questions(self, states: np.ndarray) -> list[Question]:
        own_states, most_units = spaces.by_sensor(states), build_model(self._scenario).most_units(states)
        questions = []
        for sensor, view in enumerate(self._views):
            own = own_states[:, sensor]
            seen = spaces.agent_view(own.copy(), most_units[:, sensor], self._scenario.battery_capacity)
            encoding = view and view.action_encoding
            masks = partial(encoding.masks, own) if encoding else partial(seen["action_mask"].astype, bool)
            questions.append(Question(view.observe(seen["observation"]) if view else seen, len(states), masks))
        return questions

    def act(self, states: np.ndarray, first: bool = True) -> np.ndarray:
        members = zip(self.callers, self._views, self.questions(states), strict=True)
        units = [(view or View()).decode(caller(question, first)) for caller, view, question in members]
        return _checked_units(np.column_stack(units), self._scenario)


class RowByRowActor(Actor):
    """An actor for each row of a batch."""

    def __init__(self, actors: list[Actor]) -> None:
        self._actors = actors

    def act(self, states: np.ndarray, first: bool = True) -> np.ndarray:
        return np.vstack([actor.act(state[None], first) for actor, state in zip(self._actors, states, strict=True)])
