"""One of our networks as the random policy that it is in training, with its probabilities stated for exact scores."""

from typing import Any

import numpy as np
import torch

from baselines.agents.shared_policy import SharedWeightPolicy
from ehdd_gym import spaces
from ehdd_gym.errors import TooLargeError
from ehdd_gym.scenario import Scenario
from solvers.core.policy import MixedPolicy, SensorPlans

_MOST_LISTED_ACTIONS = 100_000


class SampledPolicy(MixedPolicy):
    """It follows the network as that learns. Its draws are its own, so scoring it leaves the training's alone."""

    def __init__(self, scenario: Scenario, network: SharedWeightPolicy) -> None:
        self.scenario, self.network, self._generator = scenario, network, np.random.default_rng()

    def _distribution_at(self, states: np.ndarray) -> Any:
        with torch.no_grad():
            return self.network.get_distribution(torch.as_tensor(states))

    def act(self, states: np.ndarray) -> np.ndarray:
        uniforms = self._generator.random((len(states), self.scenario.n_sensors))
        return self._distribution_at(states).drawn_by(uniforms) if len(states) else uniforms.astype(np.int64)

    def mean_power_mw(self, states: np.ndarray) -> np.ndarray:
        """Return the planned power in each state, as its mean over the policy's draws."""
        return self._distribution_at(states).mean_total_units() * self.scenario.unit_mw

    def shift_unit_scores(self, shift: float) -> None:
        self.network.shift_unit_scores(shift)

    def distribution(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sizes = self.scenario.n_sensors, self.scenario.battery_capacity, self.network.budget_units
        if spaces.count_joint_actions(*sizes) > _MOST_LISTED_ACTIONS:
            raise TooLargeError("The run's policy has too many joint actions to list. Simulate it instead.")
        actions = spaces.joint_actions(*sizes)
        return actions, self._distribution_at(states).probabilities_of(actions)

    def sensor_plans(self) -> SensorPlans | None:
        model, shape = self.physics, self.scenario.sensor_shape
        if type(self.network) is not SharedWeightPolicy or self.network.budget_units < model.all_units:
            return None
        own_states, units = np.indices(shape).reshape(len(shape), -1).T, np.arange(shape[0])
        first_of_kind = np.unique(model.kind, return_index=True)[1]
        chances = self._distribution_at(np.tile(own_states, len(model.kind))).own_probabilities()[:, first_of_kind]
        return SensorPlans(units.reshape(-1, 1, 1, 1, 1), chances.T.reshape(len(units), model.n_kinds, *shape))
