"""Every kind of policy behind one interface: a map from raw states to requested units."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ehdd_gym import spaces
from ehdd_gym.encodings import JointActions, RawActions
from ehdd_gym.errors import InputError
from ehdd_gym.model import build_model
from ehdd_gym.scenario import Scenario
from solvers.adapters.layers import Layer
from solvers.core.policy import ActionDistribution, MixedPolicy, Policy
from solvers.evaluation import sb3
from solvers.evaluation.caller import Caller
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
    # Whether only the batteries matter, which makes exact evaluation much cheaper.
    ignores_levels = False
    # Whether it draws its actions from a distribution that `distribution` can state.
    is_mixed = False
    # As for a `Policy`.
    is_tabular = False

    def act(self, states: np.ndarray, first: bool = True) -> np.ndarray:
        """Requested units, as [batch, sensor]. `first` marks the start of an episode in every row."""
        raise NotImplementedError

    def distribution(self, states: np.ndarray) -> ActionDistribution:
        raise NotImplementedError


class OwnActor(Actor):
    """One of our own policies."""

    def __init__(self, policy: Policy, seed: int) -> None:
        self._policy = policy.reseeded(seed) if isinstance(policy, MixedPolicy) else policy
        self.ignores_levels, self.is_mixed = policy.ignores_levels, isinstance(policy, MixedPolicy)
        self.is_tabular = policy.is_tabular

    def act(self, states: np.ndarray, first: bool = True) -> np.ndarray:
        return self._policy.act(states)

    def distribution(self, states: np.ndarray) -> ActionDistribution:
        assert isinstance(self._policy, MixedPolicy)
        return self._policy.distribution(states)


def _checked_units(actions: Any, count: int, scenario: Scenario) -> np.ndarray:
    units, shape = spaces.as_integers(actions, "policy's action"), (count, scenario.n_sensors)
    if units.shape != shape and not (scenario.n_sensors == 1 and units.shape == (count,)):
        raise InputError(
            f"policy: gave actions of shape {units.shape} for {count} observations of {scenario.n_sensors} "
            "sensors. It must take a batch and return a row for each."
        )
    return spaces.check_range(units.reshape(shape), scenario.battery_capacity + 1, "policy's action")


class AgentActor(Actor):
    """A user's agent for the whole network."""

    def __init__(self, caller: Caller, view: View, scenario: Scenario) -> None:
        self.callers, self._caller, self.view, self._scenario = [caller], caller, view, scenario
        self._actions = view.action_encoding or RawActions(scenario)
        states_its_distribution = hasattr(caller.agent, "action_probabilities") or sb3.states_its_distribution(
            caller.agent
        )
        self.is_mixed = states_its_distribution and not caller.deterministic

    def respond(self, observations: Any, count: int, first: bool, masks: Callable[[], np.ndarray]) -> Any:
        """To the observations of whatever lies under the view, with actions for that."""
        return self.view.decode(self._caller(self.view.observe(observations), count, first, masks))

    def act(self, states: np.ndarray, first: bool = True) -> np.ndarray:
        actions = self.respond(states.copy(), len(states), first, lambda: self._actions.masks(states))
        return _checked_units(actions, len(states), self._scenario)

    def distribution(self, states: np.ndarray) -> ActionDistribution:
        agent, observations = self._caller.agent, self.view.observe(states.copy())
        if hasattr(agent, "action_probabilities"):
            distribution = np.array(agent.action_probabilities(observations), dtype=float)
        else:
            masks = self._actions.masks(states) if self._caller.takes_masks else None
            distribution = sb3.action_probabilities(agent, observations, masks)
        if isinstance(self._actions, JointActions):
            return ActionDistribution(
                self._actions.table, _checked_distribution(distribution, (len(states), len(self._actions.table)))
            )
        shape = (len(states), self._scenario.n_sensors, self._scenario.battery_capacity + 1)
        return _independent_sensors(
            _checked_distribution(distribution, shape), build_model(self._scenario).most_units(states)
        )


def _checked_distribution(distribution: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if distribution.shape != shape or not (
        (distribution >= 0).all() and np.allclose(distribution.sum(axis=-1), 1, atol=1e-4)
    ):
        raise InputError(f"policy: action_probabilities must have shape {shape} and sum to 1 on the last axis.")
    return distribution / distribution.sum(axis=-1, keepdims=True)


def _independent_sensors(distribution: np.ndarray, most_units: np.ndarray) -> ActionDistribution:
    """The joint distribution, from each sensor's own as [batch, sensor, units]."""
    count, n_sensors, choices = distribution.shape
    # A larger request is clipped to the most that the sensor can spend, so fold those in before multiplying out.
    units, most = np.arange(choices), most_units[..., None]
    at_least = np.cumsum(distribution[..., ::-1], axis=-1)[..., ::-1]
    distribution = np.where(units < most, distribution, at_least * (units == most))
    joint = distribution[:, 0]
    for sensor in range(1, n_sensors):
        joint = (joint[:, :, None] * distribution[:, None, sensor]).reshape(count, -1)
    return ActionDistribution(all_vectors(choices, n_sensors), joint)


class Member(NamedTuple):
    """One sensor's agent. With no `view` it sees the multi-agent env's dict, and otherwise its bare state."""

    caller: Caller
    view: View | None


class TeamActor(Actor):
    """An agent for each sensor."""

    def __init__(self, members: list[Member], scenario: Scenario) -> None:
        self.callers, self._members, self._scenario = [member.caller for member in members], members, scenario

    def act(self, states: np.ndarray, first: bool = True) -> np.ndarray:
        own_states, most_units = spaces.by_sensor(states), build_model(self._scenario).most_units(states)
        units = [
            self._act_alone(member, own_states[:, sensor], most_units[:, sensor], first)
            for sensor, member in enumerate(self._members)
        ]
        return _checked_units(np.column_stack(units), len(states), self._scenario)

    def _act_alone(self, member: Member, own_states: np.ndarray, most_units: np.ndarray, first: bool) -> np.ndarray:
        seen = spaces.agent_view(own_states.copy(), most_units, self._scenario.battery_capacity)
        view = member.view or View()

        def masks() -> np.ndarray:
            return view.action_encoding.masks(own_states) if view.action_encoding else seen["action_mask"].astype(bool)

        observations = seen if member.view is None else view.observe(seen["observation"])
        actions = view.decode(member.caller(observations, len(own_states), first, masks))
        units = spaces.as_integers(actions, "policy's action").ravel()
        if len(units) != len(own_states):
            raise InputError("policy: a per-sensor policy must take a batch and return one action for each row.")
        return units
