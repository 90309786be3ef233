"""An actor-critic whose weights are shared among the sensors, for networks of any size."""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import nn

from baselines.agents.budgeted import BudgetedDistribution
from ehdd_gym.model.arrays import build_model
from solvers.envs.target import scenario_of


def _network(inputs: int, width: int, outputs: int) -> nn.Sequential:
    layers = (nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, outputs))
    with torch.no_grad():
        layers[-1].weight *= 0.1
        layers[-1].bias.zero_()
    return nn.Sequential(*layers)


class SharedWeightPolicy(ActorCriticPolicy):
    """One small network scores each sensor's units from that sensor's own state and kind.

    Joint actions are drawn in proportion to the exponential of their summed scores, among those that the
    batteries and the budget allow. The critic is a sum over sensors too. For PPO or A2C on the raw env:
    `PPO(SharedWeightPolicy, env, policy_kwargs=SharedWeightPolicy.arguments(env))`.
    """

    def __init__(self, *args: Any, budget_units: int, kinds: list[int], width: int = 64, **kwargs: Any) -> None:
        self._own_arguments: dict[str, Any] = {"budget_units": budget_units, "kinds": kinds, "width": width}
        super().__init__(*args, **kwargs)

    @staticmethod
    def arguments(env: Any) -> dict[str, Any]:
        """All that it is told of the scenario: the budget, and which sensors are alike."""
        model = build_model(scenario_of(env))
        scenario = model.scenario
        all_units = scenario.n_sensors * scenario.battery_capacity
        budget_units = all_units if scenario.constraint == "price" else model.spendable_units
        return {"budget_units": budget_units, "kinds": model.kind.tolist()}

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | self._own_arguments

    def _build(self, lr_schedule: Any) -> None:
        del self.action_dist  # SB3's independent categoricals, which this policy does not follow.
        self._kinds, width = np.array(self._own_arguments["kinds"]), self._own_arguments["width"]
        self._sizes = (int(self._kinds.max()) + 1, *self.observation_space.nvec[:3].tolist())  # type: ignore[attr-defined]
        self.kind_codes = nn.Embedding(self._sizes[0], 4)
        nn.init.zeros_(self.kind_codes.weight)
        inputs = 4 + 2 + sum(self._sizes[1:])
        self.actor, self.critic = _network(inputs, width, self._sizes[1]), _network(inputs, width, 1)
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)  # type: ignore[call-arg]

    def _features(self, observations: Any) -> tuple[torch.Tensor, torch.Tensor, np.ndarray]:
        """Features of the distinct local states, which of them each sensor is in, and the batteries."""
        own = observations.cpu().numpy().astype(np.int64).reshape(len(observations), -1, 3)
        numbers = np.ravel_multi_index((self._kinds, own[..., 0], own[..., 1], own[..., 2]), self._sizes)
        # Local states repeat across a batch, so the networks run once on each.
        present = np.bincount(numbers.ravel()) > 0
        kind, *parts = np.unravel_index(np.flatnonzero(present), self._sizes)
        sizes = self._sizes[1:]
        ramps = [2 * part[:, None] / max(size - 1, 1) - 1 for part, size in zip(parts[:2], sizes, strict=False)]
        steps = [np.arange(size) <= part[:, None] for part, size in zip(parts, sizes, strict=True)]
        levels = torch.as_tensor(np.hstack([*ramps, *steps]), dtype=torch.float32, device=self.device)
        features = torch.cat([self.kind_codes(torch.as_tensor(kind, device=self.device)), levels], dim=1)
        return features, torch.as_tensor((np.cumsum(present) - 1)[numbers], device=self.device), own[..., 0]

    def _distribution(self, features: torch.Tensor, index: torch.Tensor, batteries: np.ndarray) -> BudgetedDistribution:
        # The network gives each further unit's worth, so neighbouring actions share what is learnt.
        scores = self.actor(features).cumsum(dim=1).index_select(0, index.ravel()).view(*index.shape, -1)
        return BudgetedDistribution(scores, batteries, self._own_arguments["budget_units"])

    def _values(self, features: torch.Tensor, index: torch.Tensor) -> torch.Tensor:
        return self.critic(features).index_select(0, index.ravel()).view(index.shape).sum(dim=1, keepdim=True)

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        features, index, batteries = self._features(obs)
        distribution = self._distribution(features, index, batteries)
        actions = distribution.get_actions(deterministic)
        return actions, self._values(features, index), distribution.log_prob(actions)

    def evaluate_actions(self, obs: Any, actions: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        features, index, batteries = self._features(obs)
        log_prob = self._distribution(features, index, batteries).log_prob(actions)
        # A one-sample entropy, given the gradient −(log p − baseline) ∇log p, which is unbiased on policy.
        surprise = -log_prob.detach()
        entropy = surprise + (surprise - surprise.mean()) * (log_prob + surprise)
        return self._values(features, index), log_prob, entropy

    def get_distribution(self, obs: Any) -> Any:
        return self._distribution(*self._features(obs))

    def predict_values(self, obs: Any) -> torch.Tensor:
        return self._values(*self._features(obs)[:2])
