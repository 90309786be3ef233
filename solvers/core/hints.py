"""The types of what users hand to the solvers. Optional libraries are described by protocols, not imported."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import gymnasium as gym

from ehdd_gym.registry import ScenarioLike


class SB3VecEnv(Protocol):
    """A Stable-Baselines3 `VecEnv`."""

    num_envs: int

    def step_wait(self) -> Any: ...


class TeamEnv(Protocol):
    """A PettingZoo env."""

    possible_agents: list[Any]


class Predictor(Protocol):
    """An object whose `predict` returns the actions, alone or with a state as in Stable-Baselines3."""

    def predict(self, observation: Any, /) -> Any: ...


# An env with any wrappers, a vector env, or whatever names a scenario.
EnvLike: TypeAlias = gym.Env[Any, Any] | gym.vector.VectorEnv | SB3VecEnv | TeamEnv | ScenarioLike
# A `Predictor`, or a function from observations to actions, for a batch or for one.
AgentLike: TypeAlias = Predictor | Callable[[Any], Any]
# One agent for the whole network, or one for each sensor.
PolicyLike: TypeAlias = AgentLike | Sequence[AgentLike] | Mapping[str, AgentLike]
ScoringMethod: TypeAlias = Literal["auto", "exact", "simulate"]
SolvingMethod: TypeAlias = Literal["exact", "subgradient"]
