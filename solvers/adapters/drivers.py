"""One interface, on batches, over Gymnasium's envs and vector envs, SB3's `VecEnv` and PettingZoo's envs."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ehdd_gym.envs import nesting
from solvers.adapters.caller import map_arrays


class Step(NamedTuple):
    observations: Any
    terminated: np.ndarray
    ended: np.ndarray  # terminated or truncated


class Driver:
    def __init__(self, env: Any) -> None:
        self.env, self.count = env, env.num_envs if nesting.is_vector_env(env) else 1

    def reset(self, seed: int) -> Any:
        raise NotImplementedError

    def step(self, actions: Any) -> Step:
        raise NotImplementedError

    def masks(self) -> np.ndarray:
        """From the outermost layer that has any, as MaskablePPO gets them in training."""
        raise NotImplementedError


def _as_batch(observation: Any) -> Any:
    return map_arrays(lambda part: np.array(part)[None], observation)


class _SingleDriver(Driver):
    def reset(self, seed: int) -> Any:
        return _as_batch(self.env.reset(seed=seed)[0])

    def step(self, actions: Any) -> Step:
        observation, _, terminated, truncated, _ = self.env.step(map_arrays(lambda batch: batch[0], actions))
        return Step(_as_batch(observation), np.array([terminated], bool), np.array([terminated or truncated], bool))

    def masks(self) -> np.ndarray:
        return np.asarray(self.env.get_wrapper_attr("action_masks")()).reshape(1, -1)


class _VectorDriver(Driver):
    def reset(self, seed: int) -> Any:
        return self.env.reset(seed=seed)[0]

    def step(self, actions: Any) -> Step:
        observations, _, terminated, truncated, _ = self.env.step(actions)
        ended = np.asarray(terminated | truncated)
        if ended.any() and self.env.metadata.get("autoreset_mode") is gym.vector.AutoresetMode.DISABLED:
            observations = self.env.reset(options={"reset_mask": ended.copy()})[0]
        return Step(observations, np.asarray(terminated), ended)

    def masks(self) -> np.ndarray:
        layers = nesting.layers_of(self.env)
        owners = [layer for layer in layers if hasattr(layer, "action_masks")]
        masks = owners[-1].action_masks() if owners else layers[0].call("action_masks")
        return np.array(masks).reshape(self.count, -1)


class _SB3Driver(Driver):
    def reset(self, seed: int) -> Any:
        self.env.seed(seed)
        self.env.set_options(None)
        return self.env.reset()

    def step(self, actions: Any) -> Step:
        observations, _, ended, infos = self.env.step(actions)
        terminated = np.array(ended, bool)
        for row in np.flatnonzero(ended):
            terminated[row] = not infos[row].get("TimeLimit.truncated", False)
        return Step(observations, terminated, np.array(ended, bool))

    def masks(self) -> np.ndarray:
        return np.array(self.env.env_method("action_masks")).reshape(self.count, -1)


class _TeamDriver(Driver):
    """It shows the whole state, and hands each sensor its units."""

    def reset(self, seed: int) -> Any:
        self.env.reset(seed=seed)
        return self.env.state()[None]

    def step(self, actions: Any) -> Step:
        if isinstance(self.env, nesting.loaded_classes("pettingzoo", "AECEnv")):
            for units in actions[0]:
                self.env.step(units)
        else:
            self.env.step(dict(zip(self.env.possible_agents, actions[0], strict=True)))
        return Step(self.env.state()[None], np.zeros(1, bool), np.array([not self.env.unwrapped.agents]))

    def masks(self) -> np.ndarray:
        return nesting.own_networks(self.env).action_masks()


def driver_for(env: Any) -> Driver:
    if nesting.is_vector_env(env):
        return _SB3Driver(env) if nesting.is_sb3_vec_env(env) else _VectorDriver(env)
    return _SingleDriver(env) if isinstance(env, gym.Env) else _TeamDriver(env)
