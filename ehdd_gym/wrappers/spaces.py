"""Wrappers that give the env the spaces an algorithm needs."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from numpy.typing import ArrayLike

from ehdd_gym import encodings
from ehdd_gym.envs.single import EHDDEnv
from ehdd_gym.errors import InputError


def base_env(env: gym.Env) -> EHDDEnv:
    base = getattr(env, "unwrapped", None)
    if not isinstance(base, EHDDEnv):
        raise InputError(
            'env: wrap one EHDD env from gym.make. For many, use gym.make_vec(id, n, vectorization_mode="sync", '
            "wrappers=[…]), or ehdd_gym.sb3_vec_env with its actions and observations arguments."
        )
    return base


def _check_unencoded(space: gym.Space, raw: gym.Space, wrapper: gym.Env) -> None:
    if space != raw:
        raise InputError(f"{type(wrapper).__name__}: the env's space is already {space}. Apply one encoding.")


class _EncodedActions(gym.ActionWrapper, RecordConstructorArgs):
    encoding_class = encodings.RawActions

    def __init__(self, env: gym.Env) -> None:
        base = base_env(env)
        _check_unencoded(env.action_space, base.action_space, self)
        RecordConstructorArgs.__init__(self)
        gym.ActionWrapper.__init__(self, env)
        self.encoding = self.encoding_class(base.scenario)
        self.action_space = self.encoding.space

    def action(self, action: ArrayLike) -> np.ndarray:
        return self.encoding.decode(action)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        self.encoding.check_shape(action, ())
        return super().step(action)

    def action_masks(self) -> np.ndarray:
        return self.encoding.masks(base_env(self)._networks.states)[0]


class DiscreteActions(_EncodedActions):
    """Give the env one `Discrete` action that numbers the joint actions within the budget, as DQN needs.

    `action(index)` gives the units. `action_masks()` marks those that the batteries can pay for; any other
    is clipped to them. Under `constraint="mean"` the space has every joint action.

    Args:
        env: One EHDD env with its raw actions.

    Example:
        >>> env = DiscreteActions(gym.make("ehdd_gym:EHDD-v0"))
        >>> int(env.action_space.n), env.action(55).tolist()
        (56, [5, 0, 0])
    """

    encoding_class = encodings.JointActions


class BoxActions(_EncodedActions):
    """Give the env a continuous action for each sensor, as SAC needs.

    The range [-1, 1] is cut into K + 1 equal bins, which stand for 0 to K energy units.

    Args:
        env: One EHDD env with its raw actions.

    Example:
        >>> BoxActions(gym.make("ehdd_gym:EHDD-v0")).action([-1.0, 0.1, 1.0]).tolist()
        [0, 3, 5]
    """

    encoding_class = encodings.BoxActions


class _EncodedObservations(gym.ObservationWrapper, RecordConstructorArgs):
    encoding_class = encodings.RawObservations

    def __init__(self, env: gym.Env) -> None:
        base = base_env(env)
        _check_unencoded(env.observation_space, base.observation_space, self)
        RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        self.encoding = self.encoding_class(base.scenario)
        self.observation_space = self.encoding.space

    def observation(self, observation: np.ndarray) -> np.ndarray:
        return self.encoding.encode(observation)


class ScaledObservations(_EncodedObservations):
    """Give the env float32 observations, with each entry scaled to [-1, 1].

    Args:
        env: One EHDD env with its raw observations.

    Example:
        >>> env = ScaledObservations(gym.make("ehdd_gym:EHDD-v0", n_sensors=1))
        >>> env.reset(options={"state": [5, 1, 0]})[0].tolist()
        [1.0, 0.0, -1.0]
    """

    encoding_class = encodings.BoxObservations


class OneHotObservations(_EncodedObservations):
    """Give the env float32 observations with a block for each entry, which has a 1 in the place of that entry's value.

    This suits levels that have no order, such as the hours of a day.

    Args:
        env: One EHDD env with its raw observations.

    Example:
        >>> env = OneHotObservations(gym.make("ehdd_gym:EHDD-v0", n_sensors=1, battery_capacity=2))
        >>> env.reset(options={"state": [2, 1, 0]})[0].tolist()
        [0.0, 0.0, 1.0, 0.0, 1.0, 0.0, 1.0, 0.0, 0.0, 0.0]
    """

    encoding_class = encodings.OneHotStates
