"""An actor-critic for a team: each sensor acts on its own state and index, and the critic sees them all (MAPPO)."""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.type_aliases import PyTorchObs

from baselines.agents.pooled_policy import encoder, pooled
from baselines.agents.shared_policy import SensorBatch, SharedWeightPolicy, small_network
from ehdd_gym.model import build_model
from solvers.adapters.target import inspect_env
from solvers.core.hints import EnvLike

# A plan that the battery cannot pay for has this score. It is finite, so that the entropy has a gradient.
_RULED_OUT = -1e4


class IndependentDistribution:
    """Each sensor draws its own units, from scores that are [batch, sensor, units]. Nothing keeps the budget."""

    def __init__(self, scores: torch.Tensor, most_units: np.ndarray) -> None:
        is_too_much = torch.as_tensor(np.arange(scores.shape[-1]) > most_units[..., None], device=scores.device)
        self._log_chances = scores.masked_fill(is_too_much, _RULED_OUT).log_softmax(dim=-1)

    def log_prob(self, actions: torch.Tensor) -> torch.Tensor:
        return self._log_chances.gather(2, actions.long()[..., None]).sum(dim=(1, 2))

    def entropy(self) -> torch.Tensor:
        return -(self._log_chances.exp() * self._log_chances).sum(dim=(1, 2))

    def get_actions(self, deterministic: bool = False) -> torch.Tensor:
        if deterministic:
            return self._log_chances.argmax(dim=-1)
        chances = self._log_chances.exp()
        return torch.multinomial(chances.flatten(0, 1), 1).view(chances.shape[:2])


class TeamActorCritic(SharedWeightPolicy):
    """As `SharedWeightPolicy`, but each sensor is a kind of its own, so identical ones can take different roles."""

    # Saved models name this class, so it keeps its name and its module.

    @staticmethod
    def arguments(env: EnvLike) -> dict[str, Any]:
        model = build_model(inspect_env(env).scenario)
        most_units, sensors = model.battery.most_units[model.kind].tolist(), list(range(len(model.kind)))
        return {"budget_units": model.all_units, "kinds": sensors, "most_units": most_units}

    def _build_networks(self, inputs: int, width: int, n_plans: int) -> None:
        # Sensors that start alike would learn alike.
        torch.nn.init.normal_(self.kind_codes.weight)
        self.actor = small_network(inputs, width, n_plans)
        self.critic_codes, self.critic = encoder(inputs, width), small_network(width, width, 1)

    def _distribution(self, batch: SensorBatch) -> Any:
        scores = batch.for_each_sensor(self.actor(batch.features).cumsum(dim=1))
        return IndependentDistribution(scores, batch.most_units)

    def _values(self, batch: SensorBatch) -> torch.Tensor:
        return self.critic(pooled(self.critic_codes, batch))

    def evaluate_actions(
        self, obs: PyTorchObs, actions: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        batch = self._read(obs)
        distribution = self._distribution(batch)
        return self._values(batch), distribution.log_prob(actions), distribution.entropy()
