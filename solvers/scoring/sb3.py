"""What scoring needs to know about Stable-Baselines3 models, without importing the library for others."""

import sys
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete


def is_model(policy: Any) -> bool:
    module = sys.modules.get("stable_baselines3.common.base_class")
    return module is not None and isinstance(policy, module.BaseAlgorithm)


def same_space(own: Any, offered: Any) -> bool:
    """Equal, or at least alike where a library has changed only the dtype."""
    if isinstance(own, MultiDiscrete) and isinstance(offered, MultiDiscrete):
        return np.array_equal(own.nvec, offered.nvec)
    return bool(own == offered)


def states_its_law(model: Any) -> bool:
    if not (is_model(model) and isinstance(model.action_space, Discrete | MultiDiscrete)):
        return False
    if hasattr(model, "exploration_rate"):
        return True
    return type(getattr(model.policy, "action_dist", None)).__name__.endswith("CategoricalDistribution")


def action_probabilities(model: Any, observations: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
    """As [batch, action] for `Discrete`, and [batch, sensor, units] for `MultiDiscrete`."""
    import torch

    if hasattr(model, "exploration_rate"):
        law = np.full((len(observations), model.action_space.n), model.exploration_rate / model.action_space.n)
        law[np.arange(len(law)), model.predict(observations, deterministic=True)[0]] += 1 - model.exploration_rate
        return law
    model.policy.set_training_mode(False)
    with torch.no_grad():
        tensor = model.policy.obs_to_tensor(observations)[0]
        found = model.policy.get_distribution(tensor, **({} if masks is None else {"action_masks": masks}))
        parts = getattr(found, "distributions", None) or found.distribution
        # The distribution object is reused by the next call, so its numbers are copied out now.
        probabilities = torch.stack([part.probs for part in parts], dim=1) if isinstance(parts, list) else parts.probs
    return probabilities.double().cpu().numpy()
