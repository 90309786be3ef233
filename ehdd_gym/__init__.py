"""Energy-harvesting distributed detection as a Gymnasium environment. Importing it registers the ids."""

import importlib
from typing import Any

from ehdd_gym.errors import ChangedProblemWarning, InputError, TooLargeError, require
from ehdd_gym.registry import register_envs
from ehdd_gym.scenario import Scenario

__all__ = ["ChangedProblemWarning", "InputError", "Scenario", "TooLargeError", "parallel_env", "sb3_vec_env"]

register_envs()


def parallel_env(scenario: Any = None, **fields: Any) -> Any:
    """The decentralised problem, as a PettingZoo `ParallelEnv` with an agent for each sensor."""
    require("pettingzoo", "multiagent")
    from ehdd_gym.envs.parallel import EHDDParallelEnv

    return EHDDParallelEnv(scenario, **fields)


def sb3_vec_env(scenario: Any = None, num_envs: int = 1, **fields: Any) -> Any:
    """A native Stable-Baselines3 `VecEnv`. It also takes `actions` and `observations` encodings."""
    require("stable_baselines3", "train")
    from ehdd_gym.envs.sb3 import EHDDVecEnv

    return EHDDVecEnv(scenario, num_envs, **fields)


def __getattr__(name: str) -> Any:
    if name in ("traces", "wrappers"):
        return importlib.import_module(f"ehdd_gym.{name}")
    raise AttributeError(f"module 'ehdd_gym' has no attribute {name!r}")
