"""Calls a user's agent on a batch of observations, whatever form the agent takes."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ehdd_gym.errors import InputError
from solvers.adapters import sb3
from solvers.adapters.arrays import as_array, joined, rows_of
from solvers.adapters.keywords import keywords_of
from solvers.adapters.layers import Layer

# An agent's *form* is one of these two, or else the one size of batch that it is given.
ONE_OBSERVATION, ANY_BATCH = 0, -1
_SHAPE_REMEDY = (
    "It must take a batch of observations and return an action for each row, or take one observation and return one."
)


class Question(NamedTuple):
    """What some copies of an env show. `masks` and the true `states` are called only where they are needed."""

    observations: Any
    size: int
    masks: Callable[[], np.ndarray]
    states: Callable[[], np.ndarray]

    def rows(self, rows: np.ndarray) -> "Question":
        observations = rows_of(self.observations, rows)
        return Question(observations, len(rows), lambda: self.masks()[rows], lambda: self.states()[rows])


def _as_batch(actions: Any, space: gym.Space, count: int, is_alone: bool) -> Any:
    """Arrays with a row for each observation. It raises `InputError` if they do not fit the space."""
    if isinstance(space, gym.spaces.Dict) and isinstance(actions, dict) and actions.keys() == space.keys():
        return {key: _as_batch(actions[key], part, count, is_alone) for key, part in space.items()}
    if isinstance(space, gym.spaces.Tuple) and isinstance(actions, tuple | list) and len(actions) == len(space):
        return tuple(_as_batch(own, part, count, is_alone) for own, part in zip(actions, space, strict=True))
    try:
        array = as_array(actions)
    except ValueError:
        raise InputError(f"policy: gave parts of different shapes. {_SHAPE_REMEDY}") from None
    shape = space.shape or ()
    # An action of one number may come with or without an axis of its own.
    row_shapes = [(), (1,)] if shape in [(), (1,)] else [shape]
    if array.shape in [(count, *row) for row in row_shapes] + row_shapes * is_alone:
        return array.reshape(count, *shape)
    raise InputError(
        f"policy: gave actions of shape {array.shape} for {count} observations, where one action has shape {shape}. "
        + _SHAPE_REMEDY
    )


class Caller:
    """Offers an agent the keywords that it takes, and carries a recurrent agent's memory from slot to slot.

    `is_normalised` says whether a `VecNormalize` changes what the agent is shown. It is None where there is none.
    """

    def __init__(self, agent: Any, action_space: gym.Space, deterministic: bool, layers: Sequence[Layer]) -> None:
        if isinstance(agent, type) or not (hasattr(agent, "predict") or callable(agent)):
            raise InputError(
                "policy: give an object with predict(obs), or a function from observations to actions, "
                f"not {type(agent).__name__}."
            )
        self.agent, self.action_space, self.deterministic = agent, action_space, deterministic
        self.is_stock, self.form, self.memory, self._slot = sb3.is_stock(agent), ANY_BATCH, None, 0
        self.keywords, self._guessed_keywords = keywords_of(agent)
        self.is_normalised = max((bool(own.encodes) for own in layers if own.name == "VecNormalize"), default=None)

    def __call__(self, question: Question, first: bool = True) -> Any:
        """The actions, with a row for each observation. `first` marks the start of an episode in every row."""
        self._slot = 0 if first else self._slot + 1
        masks = question.masks() if "action_masks" in self.keywords else None
        if self.form in (ANY_BATCH, question.size):
            return self._ask(question.observations, question.size, masks, first)
        # The last batch of a fixed size is filled up with the first rows.
        size = max(self.form, 1)
        batches = np.arange(-(-question.size // size) * size).reshape(-1, size) % question.size
        answers = [
            self._ask(rows_of(question.observations, rows), size, None if masks is None else masks[rows], first)
            for rows in (range(question.size) if self.form == ONE_OBSERVATION else batches)
        ]
        return rows_of(joined(answers), slice(question.size))

    def _ask(self, observations: Any, count: int, masks: np.ndarray | None, first: bool) -> Any:
        explores = self.is_stock and not self.deterministic and sb3.is_epsilon_greedy(self.agent)
        if not self.deterministic:
            sb3.redraw_noise(self.agent, self._slot, count)
        offered = {
            "deterministic": self.deterministic or explores,
            "state": None if first else self.memory,
            "episode_start": np.full(count, first) if "episode_start" in self.keywords else None,
            "action_masks": masks,
        }
        actions = self._actions_in(self.call_agent(observations, offered), count)
        if explores:
            # DQN's `predict` would toss one coin for the whole batch.
            explored = np.random.random(count) < self.agent.exploration_rate
            return np.where(explored, np.random.randint(self.agent.action_space.n, size=count), actions)
        return actions

    def call_agent(self, observations: Any, offered: dict[str, Any]) -> Any:
        """A guessed keyword that the agent refuses is left out from then on."""
        keywords = {name: offered[name] for name in self.keywords}
        try:
            return getattr(self.agent, "predict", self.agent)(observations, **keywords)
        except TypeError as error:
            if not (refused := {name for name in self._guessed_keywords & self.keywords if repr(name) in str(error)}):
                raise
        self.keywords -= refused
        return self.call_agent(observations, offered)

    def _actions_in(self, result: Any, count: int) -> Any:
        """A pair is (actions, state), unless it is itself an action of two parts."""
        is_alone = self.form == ONE_OBSERVATION
        if isinstance(result, tuple) and len(result) == 2:
            try:
                actions = _as_batch(result[0], self.action_space, count, is_alone)
            except InputError:
                if result[1] is None:
                    raise
            else:
                self.memory = result[1] if "state" in self.keywords else None
                return actions
        return _as_batch(result, self.action_space, count, is_alone)
