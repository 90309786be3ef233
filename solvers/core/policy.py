"""What all of our own policies share."""

from typing import Any, NamedTuple

import numpy as np

from ehdd_gym import spaces
from ehdd_gym.files import PathLike
from ehdd_gym.model.arrays import Model, build_model
from ehdd_gym.scenario import Scenario
from solvers.core.hints import Predictor
from solvers.core.notes import Noted


class ActionLaw(NamedTuple):
    actions: np.ndarray  # [action, sensor]
    probabilities: np.ndarray  # [batch, action]


class Policy(Noted):
    """A policy on raw observations, whatever wrappers the env has."""

    scenario: Scenario
    # True when only the batteries matter, which makes exact evaluation much cheaper.
    ignores_levels = False

    @property
    def physics(self) -> Model:
        return build_model(self.scenario)

    def act(self, states: np.ndarray) -> np.ndarray:
        """Requested units for a checked batch."""
        raise NotImplementedError

    def sampling_agent(self) -> Predictor | None:
        """What to score in its place when sampled actions are asked for, if anything."""
        return None

    def _for_each(self, function: Any, observation: Any) -> Any:
        states = spaces.as_states(observation, self.scenario)
        return function(states) if states.ndim == 2 else function(states[None])[0]

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, None]:
        """Stable-Baselines3's interface, for one observation or a batch."""
        return self._for_each(self.act, observation), None


class MixedPolicy(Policy):
    """A policy that draws its action, even when asked to be deterministic."""

    def reseeded(self, seed: int) -> "MixedPolicy":
        raise NotImplementedError

    def law(self, states: np.ndarray) -> ActionLaw:
        raise NotImplementedError


class SolvedPolicy(Policy):
    """A policy that a solver made, and that `solvers.load_policy` reads back."""

    def _table_specs(self) -> dict[str, tuple[tuple[int, ...], int | None]]:
        """Each table's shape and, for one of whole numbers, the count of values it may hold."""
        raise NotImplementedError

    def save(self, path: PathLike) -> None:
        from solvers.storage import save_policy

        save_policy(self, path)
