"""Energy-harvesting distributed detection as a Gymnasium environment. Importing it registers the ids."""

import importlib
from typing import TYPE_CHECKING, Any

from ehdd_gym.errors import ChangedProblemWarning, InputError, TooLargeError, require
from ehdd_gym.registry import SUITE, ScenarioLike, register_envs
from ehdd_gym.scenario import Scenario

if TYPE_CHECKING:
    from ehdd_gym.envs.jax import EHDDJaxEnv, EnvParams
    from ehdd_gym.envs.parallel import EHDDParallelEnv
    from ehdd_gym.envs.sb3 import EHDDVecEnv

__version__ = "0.3.0"
__all__ = [
    "SUITE",
    "ChangedProblemWarning",
    "InputError",
    "Scenario",
    "TooLargeError",
    "jax_env",
    "parallel_env",
    "sb3_vec_env",
    "sensor_rates",
    "tabulate_reward",
]

register_envs()


def parallel_env(scenario: ScenarioLike | None = None, **fields: Any) -> "EHDDParallelEnv":
    """Make the decentralised env, which has one agent for each sensor. It needs the `multiagent` extra.

    Args:
        scenario: A `Scenario`, a dict of fields, an id or a scenario file. By default that of `EHDD-v0`.
        **fields: Scenario fields to change, the options of the single env, and `team_reward=True` to pay each
            agent the whole network's reward.

    Returns:
        A PettingZoo `ParallelEnv`, whose agents are called `sensor_0`, `sensor_1` and so on.

    Example:
        >>> parallel_env(n_sensors=2).possible_agents
        ['sensor_0', 'sensor_1']
    """
    require("pettingzoo", "multiagent")
    from ehdd_gym.envs.parallel import EHDDParallelEnv

    return EHDDParallelEnv(scenario, **fields)


def sb3_vec_env(scenario: ScenarioLike | None = None, num_envs: int = 1, **fields: Any) -> "EHDDVecEnv":
    """Make many copies of the env for Stable-Baselines3, which step together in one compiled loop.

    Args:
        scenario: A `Scenario`, a dict of fields, an id or a scenario file. By default that of `EHDD-v0`.
        num_envs: The number of copies.
        **fields: Scenario fields to change, the options of the single env, `max_episode_steps`, and the encodings
            `actions` (`"raw"`, `"discrete"` or `"box"`) and `observations` (`"raw"`, `"scaled"` or `"one-hot"`).

    Returns:
        A Stable-Baselines3 `VecEnv`. It pays (reward − `reward_offset`) · `reward_scale`, and those two attributes
        start as 0 and 1.

    Example:
        >>> sb3_vec_env("EHDD-v0", num_envs=64, observations="scaled").reset().shape
        (64, 9)
    """
    require("stable_baselines3", "train")
    from ehdd_gym.envs.sb3 import EHDDVecEnv

    return EHDDVecEnv(scenario, num_envs, **fields)


def jax_env(scenario: ScenarioLike | None = None, **fields: Any) -> tuple["EHDDJaxEnv", "EnvParams"]:
    """Make the env as pure functions for JAX, in the style of gymnax. It needs the `jax` extra.

    Args:
        scenario: A `Scenario`, a dict of fields, an id or a scenario file. By default that of `EHDD-v0`.
        **fields: Scenario fields to change, the options `lifetime`, `reward`, `fusion` and `max_episode_steps`, and
            the encodings `actions` and `observations`, as in `sb3_vec_env`.

    Returns:
        The env, and its `params`: a pytree of the model's tables.

    Example:
        >>> env, params = jax_env("EHDD-Wake-v0", actions="discrete", observations="one-hot")
        >>> env.action_space(params)
        Discrete(10)
    """
    require("jax", "jax")
    from ehdd_gym.envs.jax import EHDDJaxEnv

    env = EHDDJaxEnv(scenario, fields)
    return env, env.default_params


# These load on first use, which keeps the import short.
if TYPE_CHECKING:
    from ehdd_gym import traces as traces
    from ehdd_gym import wrappers as wrappers
    from ehdd_gym.tabulation import sensor_rates, tabulate_reward
else:

    def __getattr__(name: str) -> Any:
        if name in ("traces", "wrappers"):
            return importlib.import_module(f"ehdd_gym.{name}")
        if name in ("sensor_rates", "tabulate_reward"):
            return getattr(importlib.import_module("ehdd_gym.tabulation"), name)
        raise AttributeError(f"module 'ehdd_gym' has no attribute {name!r}")
