"""What scoring needs to know about Stable-Baselines3 models, without importing the library for others."""

from typing import Any

import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete

from ehdd_gym.envs.nesting import loaded_classes
from ehdd_gym.errors import UnclearPolicyError
from solvers.adapters.arrays import as_array, leaves, rows_of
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


def holds_nothing_of_the_users(item: Any) -> bool:
    """True for a stock model that is all built from libraries' parts, and for the distribution that a model reuses."""
    if not is_stock(item):
        return isinstance(item, _distribution_classes("Distribution"))
    packages = {type(module).__module__.partition(".")[0] for module in network_of(item).modules()}
    return packages <= {"torch", "stable_baselines3", "sb3_contrib", "baselines"}


def same_space(own: object, offered: object) -> bool:
    """Equal, or at least alike where a library has changed only the dtype."""
    if isinstance(own, MultiDiscrete) and isinstance(offered, MultiDiscrete):
        return np.array_equal(own.nvec, offered.nvec)
    return bool(own == offered)


def is_yet_to_learn(agent: Any) -> bool:
    return is_model(agent) and agent.get_env() is not None and agent.num_timesteps == 0


def _was_normalised(model: Any, shown: Any) -> bool | None:
    """Whether the model learnt from normalised observations, or None if it does not tell.

    A model keeps its last observations, and recent ones from beneath any `VecNormalize`. Those are the env's own, so
    the share of their entries that are among the `shown` is what to expect of the last, unless those were normalised.
    """
    last, original, space = model._last_obs, model._last_original_obs, model.observation_space
    if original is None or isinstance(space, Discrete | MultiDiscrete):
        return False
    if last is None:  # Loading a model with an env clears it.
        return None
    shares = [
        [np.isclose(as_array(seen)[:, None], own[:4], 0, 1e-6).any(axis=0).mean() for own in kept]
        for seen, *kept in zip(leaves(shown), leaves(last), leaves(original), strict=True)
    ]
    has_left_space = space.contains(rows_of(original, 0)) and not space.contains(rows_of(last, 0))
    if has_left_space or any(of_last < of_original / 2 for of_last, of_original in shares):
        return True
    return False if all(of_original for _, of_original in shares) else None


def check_normaliser(agent: Any, shown: Any, is_normalised: bool | None) -> None:
    """Refuse a model that has lost its `VecNormalize`, or gained one. `shown` is a batch of what it would get."""
    if not is_model(agent):
        return
    own = agent.get_vec_normalize_env()
    if is_normalised and own is None and agent.num_timesteps and agent._last_original_obs is None:
        raise UnclearPolicyError(
            "policy: was trained without VecNormalize, which this env has. Pass the env inside it."
        )
    was_normalised = not is_normalised and (own.norm_obs if own else _was_normalised(agent, shown))
    # A model with no replay buffer keeps original observations only behind a VecNormalize.
    if was_normalised or (was_normalised is None and is_normalised is None and not hasattr(agent, "replay_buffer")):
        raise UnclearPolicyError(
            "policy: was trained behind VecNormalize, and this env does not normalise its observations. Pass "
            'VecNormalize.load("statistics.pkl", envs), with the statistics that were saved in training. If it '
            "normalised only the rewards, pass VecNormalize(envs, norm_obs=False)."
        )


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


def distribution_of(agent: Any) -> Any:
    """The object that a model reuses for the distribution of its actions, if it has one."""
    network = network_of(agent)
    return getattr(getattr(network, "actor", network), "action_dist", None)


def _distribution_classes(*names: str) -> tuple[type, ...]:
    maskable = loaded_classes("sb3_contrib.common.maskable.distributions", *(f"Maskable{name}" for name in names))
    return *loaded_classes("stable_baselines3.common.distributions", *names), *maskable


def states_its_distribution(agent: Any) -> bool:
    categoricals = _distribution_classes("CategoricalDistribution", "MultiCategoricalDistribution")
    return is_stock(agent) and (is_epsilon_greedy(agent) or type(distribution_of(agent)) in categoricals)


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
        if not isinstance(parts, list):
            return parts.probs
        return torch.nn.utils.rnn.pad_sequence([part.probs.T for part in parts]).permute(2, 1, 0)
