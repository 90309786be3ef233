"""One interface, on batches, over Gymnasium's envs and vector envs, SB3's `VecEnv` and PettingZoo's envs."""

from typing import Any

import gymnasium as gym
import numpy as np

from ehdd_gym.envs import nesting
from ehdd_gym.errors import InputError
from solvers.adapters.arrays import as_array, batch_of_one, map_arrays, rows_of


class Driver:
    """A PettingZoo env shows its whole state here, and hands each sensor its units."""

    def __init__(self, env: Any) -> None:
        self.env, self.count = env, env.num_envs if nesting.is_vector_env(env) else 1
        self._is_sb3, self._is_team = nesting.is_sb3_vec_env(env), nesting.is_pettingzoo_env(env)

    def reset(self, seed: int) -> Any:
        if self._is_sb3:
            self.env.seed(seed)
            self.env.set_options(None)
            return self.env.reset()
        outcome = self.env.reset(seed=seed)
        if self._is_team:
            return self.env.state()[None]
        return map_arrays(batch_of_one, outcome[0]) if isinstance(self.env, gym.Env) else outcome[0]

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        """Return the observations, which episodes were terminated, and which have ended in either way."""
        env, is_single = self.env, isinstance(self.env, gym.Env)
        if self._is_sb3:
            observations, _, ended, infos = env.step(actions)
            return observations, ended & [not info.get("TimeLimit.truncated") for info in infos], ended.copy()
        if self._is_team:
            is_in_turns = isinstance(env, nesting.loaded_classes("pettingzoo", "AECEnv"))
            for action in actions[0] if is_in_turns else [dict(zip(env.possible_agents, actions[0], strict=True))]:
                env.step(action)
            return env.state()[None], np.zeros(1, bool), np.array([not env.unwrapped.agents])
        if len(outcome := env.step(rows_of(actions, 0) if is_single else actions)) != 5:
            raise InputError(
                f"env: the step of {env} returns {len(outcome)} values, and Gymnasium's returns five. Pass the env "
                'inside the wrapper that changes them. A cost is in info["cost"] there.'
            )
        observations, _, terminated, truncated, _ = outcome
        if is_single:
            terminated, ended = np.array([[bool(terminated)], [bool(terminated or truncated)]])
            return map_arrays(batch_of_one, observations), terminated, ended
        ended = as_array(terminated | truncated)
        if ended.any() and env.metadata.get("autoreset_mode") is gym.vector.AutoresetMode.DISABLED:
            observations = env.reset(options={"reset_mask": ended.copy()})[0]
        return observations, as_array(terminated), ended

    def masks(self) -> np.ndarray:
        """From the outermost layer that has any, as MaskablePPO gets them in training."""
        layers = nesting.layers_of(self.env)
        if self._is_sb3:
            masks = self.env.env_method("action_masks")
        elif owners := [layer for layer in layers if not self._is_team and hasattr(layer, "action_masks")]:
            masks = owners[-1].action_masks()
        else:
            masks = nesting.own_networks(self.env).action_masks() if self._is_team else layers[0].call("action_masks")
        return np.array(masks).reshape(self.count, -1)
