"""A shared-weight actor-critic that also sees the whole network."""

import torch
from torch import nn

from baselines.agents.budgeted import BudgetedDistribution
from baselines.agents.shared_policy import SensorBatch, SharedWeightPolicy, small_network

_LARGEST_SCORE = 12.0


def _bounded(scores: torch.Tensor) -> torch.Tensor:
    """The sensors' scores and the total's can cancel, and left alone they drift apart until training collapses."""
    return _LARGEST_SCORE * torch.tanh(scores / _LARGEST_SCORE)


def encoder(inputs: int, width: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width))


def pooled(network: nn.Module, batch: SensorBatch) -> torch.Tensor:
    """A sum of the sensors' codes, scaled to be of one size in any network."""
    codes = batch.for_each_sensor(network(batch.features))
    return codes.sum(dim=1) / codes.shape[1] ** 0.5


class PooledPolicy(SharedWeightPolicy):
    """A Stable-Baselines3 policy for rewards that are no sum over the sensors, such as right decisions.

    It takes the same arguments as `SharedWeightPolicy`.

    Embeddings of all the sensors' states are summed. From that sum, one network scores the total to spend, and the
    critic gives the value. Each sensor's own scores then only have to say who should spend it. Without the total's
    score, sensors in the same state would act alike and could never take turns.

    Example:
        >>> import ehdd_gym, stable_baselines3
        >>> envs = ehdd_gym.sb3_vec_env("EHDD-Pair-v0", num_envs=8)
        >>> model = stable_baselines3.PPO(PooledPolicy, envs, policy_kwargs=PooledPolicy.arguments(envs))
    """

    # Saved models name this class, so it keeps its name and its module.

    def _build_networks(self, inputs: int, width: int, n_plans: int) -> None:
        self.actor = small_network(inputs, width, n_plans)
        self.actor_codes, self.critic_codes = encoder(inputs, width), encoder(inputs, width)
        self.totals = small_network(width, width, self.budget_units + 1)
        self.critic = small_network(width, width, 1)

    def _distribution(self, batch: SensorBatch) -> BudgetedDistribution:
        scores = batch.for_each_sensor(_bounded(self.actor(batch.features).cumsum(dim=1)))
        by_total = _bounded(self.totals(pooled(self.actor_codes, batch)))
        return BudgetedDistribution(scores, batch.most_units, self.budget_units, by_total.flip(1))

    def shift_unit_scores(self, shift: float) -> None:
        super().shift_unit_scores(shift / 2)
        bias = self.totals[-1].get_parameter("bias").data
        bias += shift / 2 * torch.arange(len(bias), device=bias.device)

    def _values(self, batch: SensorBatch) -> torch.Tensor:
        return self.critic(pooled(self.critic_codes, batch))
