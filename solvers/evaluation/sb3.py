"""What scoring needs to know about Stable-Baselines3 models, without importing the library for others."""

from typing import Any

import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete

from ehdd_gym.envs.nesting import loaded_classes
from solvers.adapters.layers import is_stock_method


def model_classes() -> tuple[type, ...]:
    return loaded_classes("stable_baselines3.common.base_class", "BaseAlgorithm")


def is_model(policy: object) -> bool:
    return isinstance(policy, model_classes())


def is_stock_model(policy: Any) -> bool:
    """Whether it acts by the library's own `predict`, which follows the distribution that its network states."""
    if not (is_model(policy) and is_stock_method(policy, "predict")):
        return False
    return is_stock_method(policy.policy, "predict") and is_stock_method(policy.policy, "_predict")


def same_space(own: object, offered: object) -> bool:
    """Equal, or at least alike where a library has changed only the dtype."""
    if isinstance(own, MultiDiscrete) and isinstance(offered, MultiDiscrete):
        return np.array_equal(own.nvec, offered.nvec)
    return bool(own == offered)


def normalises_observations(model: Any) -> bool:
    normaliser = model.get_vec_normalize_env() if is_model(model) else None
    return normaliser is not None and normaliser.norm_obs


def is_epsilon_greedy(policy: Any) -> bool:
    return is_stock_model(policy) and hasattr(policy, "exploration_rate")


def noisy_network(policy: Any) -> Any:
    """The network that holds a gSDE model's noise matrices, or None for any other policy."""
    if not (is_model(policy) and policy.use_sde):
        return None
    return policy.policy if hasattr(policy.policy, "action_dist") else policy.policy.actor


def states_its_distribution(model: Any) -> bool:
    if not (is_stock_model(model) and isinstance(model.action_space, Discrete | MultiDiscrete)):
        return False
    categoricals = (
        *loaded_classes(
            "stable_baselines3.common.distributions", "CategoricalDistribution", "MultiCategoricalDistribution"
        ),
        *loaded_classes(
            "sb3_contrib.common.maskable.distributions",
            "MaskableCategoricalDistribution",
            "MaskableMultiCategoricalDistribution",
        ),
    )
    return is_epsilon_greedy(model) or type(getattr(model.policy, "action_dist", None)) in categoricals


def action_probabilities(model: Any, observations: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
    """As [batch, action] for `Discrete`, and [batch, sensor, units] for `MultiDiscrete`."""
    import torch

    if is_epsilon_greedy(model):
        distribution = np.full((len(observations), model.action_space.n), model.exploration_rate / model.action_space.n)
        distribution[np.arange(len(distribution)), model.predict(observations, deterministic=True)[0]] += (
            1 - model.exploration_rate
        )
        return distribution
    model.policy.set_training_mode(False)
    with torch.no_grad():
        tensor = model.policy.obs_to_tensor(observations)[0]
        found = model.policy.get_distribution(tensor, **({} if masks is None else {"action_masks": masks}))
        parts = getattr(found, "distributions", None) or found.distribution
        # The distribution object is reused by the next call, so its numbers are copied out now.
        probabilities = torch.stack([part.probs for part in parts], dim=1) if isinstance(parts, list) else parts.probs
    return probabilities.double().cpu().numpy()
