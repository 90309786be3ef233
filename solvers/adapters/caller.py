"""Calls a user's agent on a batch of observations, whatever form the agent takes."""

import enum
import textwrap
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ehdd_gym.envs.nesting import loaded_classes
from ehdd_gym.errors import InputError
from solvers.adapters import sb3
from solvers.adapters.keywords import keywords_of

# What an agent must return, where its first answer fits no form.
SHAPE_REMEDY = (
    "It must take a batch of observations and return an action for each row, or take one observation and return one."
)


class Form(enum.Enum):
    """What an agent takes."""

    BATCH = enum.auto()
    ONE_OBSERVATION = enum.auto()
    # Just the batch that its env gives. Only the env then checks the actions.
    ENV_BATCH = enum.auto()


def map_arrays(function: Callable[..., Any], *values: Any) -> Any:
    """Applies it to the matching arrays of observations or actions, which can be nested in dicts and tuples."""
    if isinstance(values[0], dict):
        return {key: map_arrays(function, *(value[key] for value in values)) for key in values[0]}
    if isinstance(values[0], tuple):
        return tuple(map_arrays(function, *parts) for parts in zip(*values, strict=True))
    return function(*values)


class Question(NamedTuple):
    """A batch of observations for one agent. `masks` is called only if the agent takes them."""

    observations: Any
    size: int
    masks: Callable[[], np.ndarray]

    def rows(self, rows: list[int] | slice) -> "Question":
        observations = map_arrays(lambda part: part[rows], self.observations)
        return Question(observations, len(np.arange(self.size)[rows]), lambda: self.masks()[rows])


def as_array(value: Any) -> np.ndarray:
    """Return a new array, also from a tensor of any type or device, or from a list of tensors."""
    if isinstance(value, loaded_classes("torch", "Tensor")):
        tensor = (value.dequantize() if value.is_quantized else value).detach().to_dense().cpu()
        # NumPy has none of PyTorch's short floats, such as bfloat16.
        return (tensor.float() if tensor.is_floating_point() and tensor.itemsize < 4 else tensor.clone()).numpy()
    try:
        return np.array(value)
    except (RuntimeError, TypeError):
        return np.array([as_array(part) for part in value])


def answers_agree(first: Any, second: Any) -> bool:
    """Whether they are equal but for a network's rounding. None stands for a failure, and agrees with nothing."""
    if first is None or second is None:
        return False
    verdicts: list[bool] = []
    map_arrays(
        lambda own, other: verdicts.append(own.shape == other.shape and np.allclose(own, other, 0, 1e-4)), first, second
    )
    return all(verdicts)


def policy_frames(error: BaseException) -> list[int]:
    """How far each function of the user's policy had run when it raised this error. Empty for any other error."""
    steps: list[int] | None = None
    traceback = error.__traceback__
    while traceback is not None:
        if steps is not None:
            steps.append(traceback.tb_lasti)
        elif traceback.tb_frame.f_code is call_policy.__code__:
            steps = []
        traceback = traceback.tb_next
    return steps or []


def describe_error(error: Exception) -> str:
    """Its class and the start of its message, on one line, for a note."""
    return f"{type(error).__name__}({textwrap.shorten(str(error), 120)})"


def call_policy(function: Callable[..., Any], observations: Any, **keywords: Any) -> Any:
    """Every call of the user's code goes through here, by which `policy_frames` knows its errors."""
    return function(observations, **keywords)


def _as_batch(actions: Any, space: gym.Space, count: int, form: Form) -> Any:
    """Arrays with a row for each observation. It raises `InputError` if they do not fit the space."""
    if isinstance(space, gym.spaces.Dict) and isinstance(actions, dict) and actions.keys() == space.keys():
        return {key: _as_batch(actions[key], part, count, form) for key, part in space.items()}
    if isinstance(space, gym.spaces.Tuple) and isinstance(actions, tuple | list) and len(actions) == len(space):
        return tuple(_as_batch(own, part, count, form) for own, part in zip(actions, space, strict=True))
    try:
        array = as_array(actions)
    except ValueError:
        raise InputError(f"policy: gave parts of different shapes. {SHAPE_REMEDY}") from None
    shape = space.shape or ()
    # An action of one number may come with or without an axis of its own.
    row_shapes = [(), (1,)] if shape in [(), (1,)] else [shape]
    if array.shape in [(count, *row) for row in row_shapes] + row_shapes * (form is Form.ONE_OBSERVATION):
        return array.reshape(count, *shape)
    if form is Form.ENV_BATCH and array.shape[:1] == (count,):
        return array
    raise InputError(
        f"policy: gave actions of shape {array.shape} for {count} observations, where one action has shape {shape}. "
        + SHAPE_REMEDY
    )


class Caller:
    """Offers an agent the keywords that it takes, and carries a recurrent agent's memory from slot to slot."""

    def __init__(self, agent: Any, action_space: gym.Space, deterministic: bool) -> None:
        if isinstance(agent, type) or not (hasattr(agent, "predict") or callable(agent)):
            raise InputError(
                "policy: give an object with predict(obs), or a function from observations to actions, "
                f"not {type(agent).__name__}."
            )
        self.is_stock = sb3.is_stock(agent)
        self.agent = sb3.without_training_parts(agent)
        self.action_space, self.deterministic = action_space, deterministic
        self.form, self.memory, self._slot = Form.BATCH, None, 0
        self._generator = np.random.default_rng()
        self._keywords, self.guessed_keywords = keywords_of(agent)

    def withdraw_keyword(self, error: Exception) -> bool:
        """Stop offering any guessed keyword that this error refuses. Return whether there was one."""
        refused = {name for name in self.guessed_keywords if isinstance(error, TypeError) and repr(name) in str(error)}
        self._keywords, self.guessed_keywords = self._keywords - refused, self.guessed_keywords - refused
        return bool(refused)

    @property
    def takes_masks(self) -> bool:
        return "action_masks" in self._keywords

    def __call__(self, question: Question, first: bool = True) -> Any:
        """The actions, with a row for each observation. `first` marks the start of an episode in every row."""
        self.memory, self._slot = (None, 0) if first else (self.memory, self._slot + 1)
        masks = question.masks() if self.takes_masks else None
        if self.form is not Form.ONE_OBSERVATION:
            return self._ask(question.observations, question.size, np.full(question.size, first), masks)
        answers = []
        for row in range(question.size):
            observation = map_arrays(lambda part, row=row: part[row], question.observations)
            answers.append(self._ask(observation, 1, np.array([first]), None if masks is None else masks[row]))
        return map_arrays(lambda *rows: np.concatenate(rows), *answers)

    def _ask(self, observations: Any, count: int, episode_start: np.ndarray, masks: np.ndarray | None) -> Any:
        explores = self.is_stock and not self.deterministic and sb3.is_epsilon_greedy(self.agent)
        if not self.deterministic:
            sb3.redraw_noise(self.agent, self._slot, count)
        offered = {
            "deterministic": self.deterministic or explores,
            "state": self.memory,
            "episode_start": episode_start,
            "action_masks": masks,
        }
        keywords = {name: offered[name] for name in offered if name in self._keywords}
        result = call_policy(getattr(self.agent, "predict", self.agent), observations, **keywords)
        actions = self._actions_in(result, count)
        if explores:
            # DQN's `predict` would toss one coin for the whole batch.
            explored = self._generator.random(count) < self.agent.exploration_rate
            return np.where(explored, self._generator.integers(self.agent.action_space.n, size=count), actions)
        return actions

    def _actions_in(self, result: Any, count: int) -> Any:
        """A pair is (actions, state), unless it is itself an action of two parts."""
        if isinstance(result, tuple) and len(result) == 2:
            try:
                actions = _as_batch(result[0], self.action_space, count, self.form)
            except InputError:
                if result[1] is None:
                    raise
            else:
                self.memory = result[1] if "state" in self._keywords else None
                return actions
        return _as_batch(result, self.action_space, count, self.form)
