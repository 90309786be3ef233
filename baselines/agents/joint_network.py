"""A network that `jax-ppo` trained, in NumPy, so that a run loads and is scored without JAX."""

from typing import Any

import numpy as np

from ehdd_gym.encodings import JointActions, OneHotStates
from ehdd_gym.scenario import Scenario
from solvers.core.policy import Policy

_MOST_SCORES_AT_ONCE = 2**20


class JointNetworkPolicy(Policy):
    """It takes the joint action with the best score among those that the batteries can pay for.

    `weights` holds `matrix0`, `bias0`, `matrix1` and so on, from the one-hot state to the scores.
    """

    def __init__(self, scenario: Scenario, weights: dict[str, np.ndarray]) -> None:
        self.scenario = scenario
        self.weights: dict[str, Any] = {name: array.astype(np.float64) for name, array in weights.items()}
        self._actions, self._observations = JointActions(scenario), OneHotStates(scenario)
        self._layers = [(self.weights[f"matrix{n}"], self.weights[f"bias{n}"]) for n in range(len(weights) // 2)]
        if not all(np.isfinite(array).all() for array in weights.values()):
            raise ValueError("its weights are not finite")
        if self.scores(np.zeros((1, 3 * scenario.n_sensors), int)).shape != (1, len(self._actions.table)):
            raise ValueError("its weights do not fit its scenario")

    def scores(self, states: np.ndarray) -> np.ndarray:
        *hidden, (last_matrix, last_bias) = self._layers
        signals = self._observations.encode(states)
        for matrix, bias in hidden:
            signals = np.maximum(signals @ matrix + bias, 0)
        return signals @ last_matrix + last_bias

    def act(self, states: np.ndarray) -> np.ndarray:
        best, rows = np.empty(len(states), int), max(_MOST_SCORES_AT_ONCE // max(len(self._actions.table), 256), 1)
        for first in range(0, len(states), rows):
            part = states[first : first + rows]
            best[first : first + rows] = np.where(self._actions.masks(part), self.scores(part), -np.inf).argmax(axis=1)
        return self._actions.table[best]

    def mean_power_mw(self, states: np.ndarray) -> np.ndarray:
        return self.act(states).sum(axis=1) * self.scenario.unit_mw

    def shift_unit_scores(self, shift: float) -> None:
        self._layers[-1][1][:] += shift * self._actions.table.sum(axis=1)
