"""A Stable-Baselines3 model's likeliest actions, as a policy on raw observations."""

from typing import Any

import numpy as np

from baselines.agents.recipes import Recipe
from ehdd_gym.encodings import action_encoding, observation_encoding
from ehdd_gym.scenario import Scenario
from solvers.core.policy import Policy


class LikeliestPolicy(Policy):
    """It follows the model as that learns."""

    def __init__(self, scenario: Scenario, recipe: Recipe, model: Any) -> None:
        self.scenario, self._model, self._is_masked = scenario, model, recipe.algorithm == "MaskablePPO"
        self._actions = action_encoding(recipe.actions, scenario)
        self._observations = observation_encoding(recipe.observations, scenario)

    def act(self, states: np.ndarray) -> np.ndarray:
        masks = {"action_masks": self._actions.masks(states)} if self._is_masked else {}
        actions, _ = self._model.predict(self._observations.encode(states), deterministic=True, **masks)
        return self._actions.decode(actions)

    def mean_power_mw(self, states: np.ndarray) -> np.ndarray:
        return self.act(states).sum(axis=1) * self.scenario.unit_mw

    def shift_unit_scores(self, shift: float) -> None:
        """For a network with a score for each joint action."""
        bias = self._model.policy.action_net.bias.data
        bias += shift * bias.new_tensor(self._actions.decode(np.arange(len(bias))).sum(axis=1))
