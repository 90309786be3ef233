"""What scoring needs to know about Stable-Baselines3 models, without importing the library for others."""

import copy
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete

from ehdd_gym.envs.nesting import loaded_classes
from solvers.adapters.layers import is_stock_method


def is_model(agent: object) -> bool:
    return isinstance(agent, loaded_classes("stable_baselines3.common.base_class", "BaseAlgorithm"))


def uncompiled(agent: Any) -> Any:
    """The module inside one that `torch.compile` returned, and any other agent as it is."""
    while isinstance(agent, loaded_classes("torch._dynamo.eval_frame", "OptimizedModule")):
        agent = agent._orig_mod
    return agent


def network_of(agent: Any) -> Any:
    """A model's `policy`, or the agent if it is one of those itself. None for any other agent."""
    network = uncompiled(agent.policy if is_model(agent) else agent)
    return network if isinstance(network, loaded_classes("stable_baselines3.common.policies", "BasePolicy")) else None


def is_stock(agent: Any) -> bool:
    """Whether it acts by the library's own `predict`, which follows the distribution that its network states."""
    network = network_of(agent)
    methods = ((agent, "predict"), (network, "predict"), (network, "_predict"))
    return network is not None and all(is_stock_method(*method) for method in methods)


def may_run_users_code(agent: Any) -> bool:
    """False for a stock model whose network is all built from libraries' parts."""
    if not is_stock(agent):
        return True
    packages = {type(module).__module__.partition(".")[0] for module in network_of(agent).modules()}
    return not packages <= {"torch", "stable_baselines3", "sb3_contrib", "baselines"}


def without_training_parts(agent: Any) -> Any:
    """A stock model acts without its env and its buffers, so they need not be copied."""
    if not (is_model(agent) and is_stock(agent)):
        return agent
    model = copy.copy(agent)
    vars(model).update(env=None, _vec_normalize_env=None, replay_buffer=None, rollout_buffer=None, ep_info_buffer=None)
    model.policy = network_of(agent)
    return model


def same_space(own: object, offered: object) -> bool:
    """Equal, or at least alike where a library has changed only the dtype."""
    if isinstance(own, MultiDiscrete) and isinstance(offered, MultiDiscrete):
        return np.array_equal(own.nvec, offered.nvec)
    return bool(own == offered)


def normalises_observations(model: Any) -> bool:
    normaliser = model.get_vec_normalize_env() if is_model(model) else None
    return normaliser is not None and normaliser.norm_obs


def is_epsilon_greedy(model: Any) -> bool:
    return hasattr(model, "exploration_rate")


def redraw_noise(agent: Any, slot: int, count: int) -> None:
    """gSDE's `predict` never redraws its noise, so that is done here as in training: for each row alone."""
    network = network_of(agent)
    # SAC's network leaves the setting to its actor.
    if network is not None and any(getattr(own, "use_sde", False) for own in (agent, getattr(network, "actor", None))):
        period = getattr(agent, "sde_sample_freq", -1)
        if slot == 0 or (period > 0 and slot % period == 0):
            network.reset_noise(count)


def states_its_distribution(agent: Any) -> bool:
    if not (is_stock(agent) and isinstance(agent.action_space, Discrete | MultiDiscrete)):
        return False
    names = ("CategoricalDistribution", "MultiCategoricalDistribution")
    categoricals = (
        *loaded_classes("stable_baselines3.common.distributions", *names),
        *loaded_classes("sb3_contrib.common.maskable.distributions", *(f"Maskable{name}" for name in names)),
    )
    return is_epsilon_greedy(agent) or type(getattr(network_of(agent), "action_dist", None)) in categoricals


def action_probabilities(agent: Any, observations: np.ndarray, masks: np.ndarray | None) -> Any:
    """As [batch, action] for `Discrete`, and [batch, sensor, units] for `MultiDiscrete`."""
    import torch

    if is_epsilon_greedy(agent):
        n_actions, best = agent.action_space.n, agent.predict(observations, deterministic=True)[0]
        is_best = np.arange(n_actions) == best[:, None]
        return agent.exploration_rate / n_actions + (1 - agent.exploration_rate) * is_best
    network = network_of(agent)
    network.set_training_mode(False)
    with torch.no_grad():
        tensor = network.obs_to_tensor(observations)[0]
        found = network.get_distribution(tensor, **({} if masks is None else {"action_masks": masks}))
        parts = getattr(found, "distributions", None) or found.distribution
        return torch.stack([part.probs for part in parts], dim=1) if isinstance(parts, list) else parts.probs
