"""Every kind of policy behind one interface: from raw states to requested units, or from an env to its actions."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete

from ehdd_gym import spaces
from ehdd_gym.encodings import RawActions
from ehdd_gym.errors import InputError, TooLargeError, UnplayableError
from ehdd_gym.model import build_model
from ehdd_gym.scenario import Scenario
from solvers.adapters import sb3
from solvers.adapters.arrays import as_array
from solvers.adapters.caller import Caller, Question
from solvers.adapters.layers import Layer
from solvers.adapters.view import View
from solvers.core.policy import ActionDistribution, MixedPolicy, Policy

_MOST_LISTED_ACTIONS = 2_000_000


class Actor:
    """`view` has the env's layers. `callers` reach the user's own agents; one of our policies has none."""

    callers: Sequence[Caller] = ()
    # Whether it draws its actions from a distribution that it can state.
    is_mixed = False
    # These two are as for a `Policy`.
    ignores_levels = is_tabular = False

    def __init__(self, view: View, scenario: Scenario) -> None:
        self.view, self.scenario, self._actions = view, scenario, view.action_encoding or RawActions(scenario)

    def shown_in(self, states: np.ndarray) -> Question:
        """What the env would show in these states."""
        masks = partial(self._actions.masks, states)
        return Question(self.view.observe(states.copy()), len(states), masks, lambda: states)

    def questions(self, shown: Question) -> list[Question]:
        """What each caller is asked when the env shows this."""
        raise NotImplementedError

    def reply(self, shown: Question, first: bool) -> Any:
        """The actions to step the env with. `first` marks the start of an episode in every row."""
        raise NotImplementedError

    def act(self, states: np.ndarray, first: bool = True) -> np.ndarray:
        """Requested units, as [batch, sensor]."""
        return self.units_of(self.reply(self.shown_in(states), first))

    def distribution(self, states: np.ndarray) -> ActionDistribution:
        raise NotImplementedError

    def units_of(self, actions: Any) -> np.ndarray:
        units = spaces.as_integers(self.view.decode(actions), "policy's action")
        if units.shape[1:] != (self.scenario.n_sensors,):
            raise InputError(f"policy's action: reaches the env with shape {units.shape[1:]}. Give one per sensor.")
        return spaces.check_range(units, self.scenario.battery_capacity + 1, "policy's action")


class AgentActor(Actor):
    """A user's agent for the whole network. `supplied` has the encodings that its training env adds to the env's."""

    def __init__(self, caller: Caller, view: View, supplied: View, scenario: Scenario) -> None:
        super().__init__(view, scenario)
        self.callers, self._caller, self.supplied = [caller], caller, supplied
        is_stated = hasattr(caller.agent, "action_probabilities") or sb3.states_its_distribution(caller.agent)
        # The choices for each number of an action.
        self._sizes = np.ravel(getattr(caller.action_space, "nvec", getattr(caller.action_space, "n", 0))).tolist()
        is_listed = isinstance(caller.action_space, Discrete | MultiDiscrete)
        self.is_mixed = is_stated and is_listed and not caller.deterministic

    def questions(self, shown: Question) -> list[Question]:
        encoding = self.supplied.action_encoding
        masks = shown.masks if encoding is None else lambda: encoding.masks(shown.states())
        return [shown._replace(observations=self.supplied.observe(shown.observations), masks=masks)]

    def reply(self, shown: Question, first: bool) -> Any:
        return self.supplied.decode(self._caller(self.questions(shown)[0], first))

    def probabilities(self, shown: Question) -> np.ndarray:
        """As [batch, action] under a `Discrete` space, and otherwise as [batch, sensor, units]."""
        agent, space, (question,) = self._caller.agent, self._caller.action_space, self.questions(shown)
        if hasattr(agent, "action_probabilities"):
            stated = agent.action_probabilities(question.observations)
        else:
            masks = question.masks() if "action_masks" in self._caller.keywords else None
            stated = sb3.action_probabilities(agent, question.observations, masks)
        found, shape = as_array(stated).astype(float), (shown.size, *(space.shape or ()), max(self._sizes))
        if found.shape != shape or not ((found >= 0).all() and np.allclose(found.sum(axis=-1), 1, atol=1e-4)):
            raise InputError(f"policy: action_probabilities must have shape {shape} and sum to 1 on the last axis.")
        return found / found.sum(axis=-1, keepdims=True)

    @cached_property
    def _listed_units(self) -> np.ndarray:
        """What each action of the agent's space requests, in dictionary order."""
        space: Any = self._caller.action_space
        if math.prod(self._sizes) > _MOST_LISTED_ACTIONS:
            raise TooLargeError("The policy has too many joint actions to list. Simulate it instead.")
        actions = np.indices(self._sizes).reshape(len(self._sizes), -1).T.reshape(-1, *space.shape) + space.start
        return self.units_of(self.supplied.decode(actions))

    def distribution(self, states: np.ndarray) -> ActionDistribution:
        own = self.probabilities(self.shown_in(states))
        if own.ndim == 2:
            return ActionDistribution(self._listed_units, own)
        if not (self.view.maps_actions or self.supplied.maps_actions):
            # A larger request is clipped to the most that the sensor can spend, so fold those in first.
            units, most = np.arange(own.shape[-1]), build_model(self.scenario).most_units(states)[..., None]
            at_least = np.cumsum(own[..., ::-1], axis=-1)[..., ::-1]
            own = np.where(units < most, own, at_least * (units == most))
        joint = np.ones((len(states), 1))
        for place, size in enumerate(self._sizes):
            joint = (joint[:, :, None] * own[:, None, place, :size]).reshape(len(states), -1)
        return ActionDistribution(self._listed_units, joint)


class TeamActor(Actor):
    """An agent for each sensor. One whose view is None sees the multi-agent env's dict, and others their bare state."""

    def __init__(self, callers: list[Caller], views: list[View | None], scenario: Scenario) -> None:
        super().__init__(View(), scenario)
        self.callers, self.views = callers, views

    def questions(self, shown: Question) -> list[Question]:
        states, questions = shown.states(), []
        own_states, most_units = spaces.by_sensor(states), build_model(self.scenario).most_units(states)
        for sensor, view in enumerate(self.views):
            own = own_states[:, sensor]
            seen = spaces.agent_view(own.copy(), most_units[:, sensor], self.scenario.battery_capacity)
            encoding = view and view.action_encoding
            masks = partial(encoding.masks, own) if encoding else partial(seen["action_mask"].astype, bool)
            questions.append(Question(view.observe(seen["observation"]) if view else seen, len(own), masks, own.copy))
        return questions

    def reply(self, shown: Question, first: bool) -> np.ndarray:
        members = zip(self.callers, self.views, self.questions(shown), strict=True)
        return np.column_stack([(view or View()).decode(caller(question, first)) for caller, view, question in members])


class StateActor(Actor):
    """One of our own policies or a team, which takes states and gives units whatever the env's encodings are."""

    def __init__(self, inner: Policy | Actor, layers: Sequence[Layer] = (), sees_state: bool = False) -> None:
        super().__init__(view := View(layers), inner.scenario)
        self.inner, self._is_misled = inner, bool(view.hiding) and not sees_state
        self.callers = inner.callers if isinstance(inner, Actor) else ()
        self.is_mixed = inner.is_mixed if isinstance(inner, Actor) else isinstance(inner, MixedPolicy)
        self.ignores_levels = inner.ignores_levels and not self._is_misled
        self.is_tabular = inner.is_tabular and not view.maps
        if not (view.hiding or sees_state):
            view.check_lossless(self.scenario)

    def _read(self, shown: Question) -> np.ndarray:
        states = shown.states()
        return self.view.states_in(shown.observations, states, self.scenario) if self._is_misled else states

    def _read_in(self, states: np.ndarray) -> np.ndarray:
        return self._read(self.shown_in(states)) if self._is_misled else states

    def _units(self, states: np.ndarray, first: bool) -> np.ndarray:
        return self.inner.act(states, first) if isinstance(self.inner, Actor) else self.inner.act(states)

    def _encoded(self, units: np.ndarray) -> np.ndarray:
        if (actions := self._actions.encode(units)) is None:
            raise UnplayableError(
                "policy: asks for more than the budget, which DiscreteActions has no action for. "
                "Pass the env without DiscreteActions."
            )
        return actions

    def _mapped(self, units: np.ndarray) -> np.ndarray:
        if not self.view.maps_actions:
            return units
        return self.units_of(self._encoded(units.reshape(-1, units.shape[-1]))).reshape(units.shape)

    def questions(self, shown: Question) -> list[Question]:
        states = self._read(shown)
        return self.inner.questions(self.inner.shown_in(states)) if isinstance(self.inner, Actor) else []

    def reply(self, shown: Question, first: bool) -> np.ndarray:
        return self._encoded(self._units(self._read(shown), first))

    def act(self, states: np.ndarray, first: bool = True) -> np.ndarray:
        return self._mapped(self._units(self._read_in(states), first))

    def distribution(self, states: np.ndarray) -> ActionDistribution:
        units, probabilities = self.inner.distribution(self._read_in(states))  # type: ignore[union-attr]
        return ActionDistribution(self._mapped(units), probabilities)
