"""An actor-critic whose weights are shared among the sensors, for networks of any size."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypedDict, Unpack

import numpy as np
import torch
from gymnasium.spaces import MultiDiscrete
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule
from torch import nn

from baselines.agents.budgeted import BudgetedDistribution
from ehdd_gym.model import build_model
from ehdd_gym.spaces import STATE_PARTS, split_states
from solvers.adapters.target import inspect_env
from solvers.core.hints import EnvLike

_KIND_CODE_SIZE, _ONE_HOT_SCALE = 4, 3.0


class _BaseOptions(TypedDict, total=False):
    """The arguments of `ActorCriticPolicy` that have an effect here, or that its algorithms always pass."""

    use_sde: bool
    optimizer_class: type[torch.optim.Optimizer]
    optimizer_kwargs: dict[str, Any] | None


class SensorBatch(NamedTuple):
    """Local states repeat across a batch, so the networks run once on each distinct one."""

    features: torch.Tensor  # [distinct local state, feature]
    places: torch.Tensor  # [batch, sensor]: which of them each sensor is in
    most_units: np.ndarray  # [batch, sensor]: what each battery can pay for

    def for_each_sensor(self, outputs: torch.Tensor) -> torch.Tensor:
        return outputs.index_select(0, self.places.ravel()).view(*self.places.shape, -1)


def small_network(inputs: int, width: int, outputs: int) -> nn.Sequential:
    layers = (nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, outputs))
    with torch.no_grad():
        layers[-1].weight *= 0.1
        layers[-1].bias.zero_()
    return nn.Sequential(*layers)


def _ramp(levels: np.ndarray, size: int) -> np.ndarray:
    """One column, from −1 to 1."""
    return 2 * levels[:, None] / max(size - 1, 1) - 1


def _thermometer(levels: np.ndarray, size: int) -> np.ndarray:
    """A column for each level, which is on from that level up."""
    return np.arange(size) <= levels[:, None]


def _one_hot(levels: np.ndarray, size: int) -> np.ndarray:
    """A column for each level. It is scaled up, since only one of them is ever on."""
    return _ONE_HOT_SCALE * (np.arange(size) == levels[:, None])


class SharedWeightPolicy(ActorCriticPolicy):
    """A Stable-Baselines3 policy in which one small network serves every sensor.

    That network scores each number of units from the sensor's own state, and from which sensors it is like.

    Joint actions are drawn in proportion to the exponential of their summed scores, among those that the
    batteries and the budget allow. The critic is a sum over sensors too. It is for PPO or A2C on the raw env.

    Args:
        observation_space: Given by the algorithm.
        action_space: Given by the algorithm.
        lr_schedule: Given by the algorithm.
        *base_arguments: Any more that the algorithm gives.
        budget_units: The most that all sensors may plan together, from `arguments`.
        kinds: A label for each sensor, equal for those that are alike, from `arguments`.
        width: The size of the networks' hidden layers.
        most_units: The largest plan of each kind at each battery, from `arguments`. By default the whole battery.
        ordered_harvest: Whether neighbouring harvest levels are taken to be alike. False suits the levels of a day,
            where neighbours differ in their clouds.
        **options: As for Stable-Baselines3's `ActorCriticPolicy`, such as `optimizer_kwargs`.

    Example:
        >>> import ehdd_gym, stable_baselines3
        >>> envs = ehdd_gym.sb3_vec_env("EHDD-v0", num_envs=8)
        >>> model = stable_baselines3.PPO(SharedWeightPolicy, envs, policy_kwargs=SharedWeightPolicy.arguments(envs))
    """

    # Saved models name this class, so it keeps its name and its module.

    def __init__(
        self,
        observation_space: MultiDiscrete,
        action_space: MultiDiscrete,
        lr_schedule: Schedule,
        *base_arguments: object,
        budget_units: int,
        kinds: Sequence[int],
        width: int = 64,
        most_units: Sequence[Sequence[int]] | None = None,
        ordered_harvest: bool = True,
        **options: Unpack[_BaseOptions],
    ) -> None:
        self._own_arguments: dict[str, Any] = {"budget_units": budget_units, "kinds": kinds, "width": width}
        self._own_arguments |= {"most_units": most_units, "ordered_harvest": ordered_harvest}
        self._most_units = None if most_units is None else np.array(most_units)
        self._sensor_shape = observation_space.nvec[:STATE_PARTS].tolist()
        super().__init__(observation_space, action_space, lr_schedule, *base_arguments, **options)  # type: ignore[arg-type, misc]

    @staticmethod
    def arguments(env: EnvLike) -> dict[str, Any]:
        """Describe an env to the policy. This is all that it is told of the scenario.

        It is told the budget, which sensors are alike and, under a wake cost, what each battery can pay for.

        Args:
            env: An env with any wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file.

        Returns:
            A dict to pass as `policy_kwargs`.

        Example:
            >>> SharedWeightPolicy.arguments("EHDD-Pair-v0")
            {'budget_units': 10, 'kinds': [0, 1]}
        """
        model = build_model(inspect_env(env).scenario)
        budget_units = model.all_units if model.scenario.constraint == "price" else model.slot_limit_units
        arguments = {"budget_units": budget_units, "kinds": model.kind.tolist()}
        most_units = model.battery.most_units
        can_spend_all = (most_units == np.arange(model.scenario.battery_capacity + 1)).all()
        return arguments if can_spend_all else {**arguments, "most_units": most_units.tolist()}

    @property
    def budget_units(self) -> int:
        return self._own_arguments["budget_units"]

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | self._own_arguments

    def _build(self, lr_schedule: Schedule) -> None:
        del self.action_dist  # SB3's independent categoricals, which this policy does not follow.
        self._kinds, width = np.array(self._own_arguments["kinds"]), self._own_arguments["width"]
        n_kinds, (n_batteries, _, _) = int(self._kinds.max()) + 1, self._sensor_shape
        self._local_shape = (n_kinds, *self._sensor_shape)
        self.kind_codes = nn.Embedding(n_kinds, _KIND_CODE_SIZE)
        nn.init.zeros_(self.kind_codes.weight)
        n_ramps = 2
        self._build_networks(_KIND_CODE_SIZE + n_ramps + sum(self._sensor_shape), width, n_batteries)
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)  # type: ignore[call-arg]

    def _build_networks(self, inputs: int, width: int, n_plans: int) -> None:
        self.actor, self.critic = small_network(inputs, width, n_plans), small_network(inputs, width, 1)

    def _read(self, observations: PyTorchObs) -> SensorBatch:
        assert isinstance(observations, torch.Tensor)
        states = split_states(observations.cpu().numpy().astype(np.int64).reshape(len(observations), -1))
        numbers = np.ravel_multi_index((self._kinds, *states), self._local_shape)
        is_present = np.bincount(numbers.ravel()) > 0
        kinds, batteries, levels, harvests = np.unravel_index(np.flatnonzero(is_present), self._local_shape)
        n_batteries, n_levels, n_harvests = self._sensor_shape
        columns = [
            _ramp(batteries, n_batteries),
            _ramp(levels, n_levels),
            _thermometer(batteries, n_batteries),
            _thermometer(levels, n_levels),
            (_thermometer if self._own_arguments["ordered_harvest"] else _one_hot)(harvests, n_harvests),
        ]
        own_state = torch.as_tensor(np.hstack(columns), dtype=torch.float32, device=self.device)
        features = torch.cat([self.kind_codes(torch.as_tensor(kinds, device=self.device)), own_state], dim=1)
        place_among_present = np.cumsum(is_present) - 1
        most_units = states.batteries if self._most_units is None else self._most_units[self._kinds, states.batteries]
        return SensorBatch(features, torch.as_tensor(place_among_present[numbers], device=self.device), most_units)

    def _distribution(self, batch: SensorBatch) -> BudgetedDistribution:
        # The network gives each further unit's worth, so neighbouring actions share what is learnt.
        scores = batch.for_each_sensor(self.actor(batch.features).cumsum(dim=1))
        return BudgetedDistribution(scores, batch.most_units, self.budget_units)

    def shift_unit_scores(self, shift: float) -> None:
        """Add this to the score of every unit that is planned, which makes the policy spend more or less."""
        self.actor[-1].get_parameter("bias").data[1:] += shift

    def _values(self, batch: SensorBatch) -> torch.Tensor:
        return batch.for_each_sensor(self.critic(batch.features)).sum(dim=1)

    def forward(
        self, obs: torch.Tensor, deterministic: bool = False
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        batch = self._read(obs)
        distribution = self._distribution(batch)
        actions = distribution.get_actions(deterministic)
        return actions, self._values(batch), distribution.log_prob(actions)

    def evaluate_actions(
        self, obs: PyTorchObs, actions: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        batch = self._read(obs)
        log_prob = self._distribution(batch).log_prob(actions)
        # A one-sample entropy, given the gradient −(log p − baseline) ∇log p, which is unbiased on policy.
        surprise = -log_prob.detach()
        entropy = surprise + (surprise - surprise.mean()) * (log_prob + surprise)
        return self._values(batch), log_prob, entropy

    def get_distribution(self, obs: PyTorchObs) -> Any:
        return self._distribution(self._read(obs))

    def predict_values(self, obs: PyTorchObs) -> torch.Tensor:
        return self._values(self._read(obs))
