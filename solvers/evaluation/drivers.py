"""One interface, on batches, over a Gymnasium env, a Gymnasium vector env and an SB3 `VecEnv`."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ehdd_gym.envs import nesting
from ehdd_gym.errors import InputError


class Step(NamedTuple):
    observations: Any
    terminated: np.ndarray
    ended: np.ndarray  # terminated or truncated


class Driver:
    def __init__(self, env: Any) -> None:
        self.env, self.count = env, 1 if isinstance(env, gym.Env) else env.num_envs

    def reset(self, seed: int) -> Any:
        raise NotImplementedError

    def step(self, actions: Any) -> Step:
        raise NotImplementedError

    def masks(self) -> np.ndarray:
        """From the outermost layer that has any, as MaskablePPO gets them in training."""
        raise NotImplementedError


def _as_batch(observation: Any) -> Any:
    if isinstance(observation, dict):
        return {key: _as_batch(part) for key, part in observation.items()}
    if isinstance(observation, tuple):
        return tuple(map(_as_batch, observation))
    return np.array(observation)[None]


def _only_row(actions: Any, space: gym.Space) -> Any:
    if isinstance(space, gym.spaces.Dict) and isinstance(actions, dict):
        return {key: _only_row(actions[key], part) for key, part in space.items()}
    if isinstance(space, gym.spaces.Tuple) and len(actions) == len(space):
        return tuple(map(_only_row, actions, space))
    batch = np.asarray(actions)
    if batch.shape[:1] != (1,):
        raise InputError(
            f"policy: gave actions of shape {batch.shape} for one observation. "
            "It must take a batch and return a row for each."
        )
    # A policy for one sensor may leave out that axis.
    return batch if batch.shape == space.shape else batch[0]


class _SingleDriver(Driver):
    def reset(self, seed: int) -> Any:
        return _as_batch(self.env.reset(seed=seed)[0])

    def step(self, actions: Any) -> Step:
        observation, _, terminated, truncated, _ = self.env.step(_only_row(actions, self.env.action_space))
        return Step(_as_batch(observation), np.array([terminated], bool), np.array([terminated or truncated], bool))

    def masks(self) -> np.ndarray:
        return np.asarray(self.env.get_wrapper_attr("action_masks")()).reshape(1, -1)


class _VectorDriver(Driver):
    def reset(self, seed: int) -> Any:
        return self.env.reset(seed=seed)[0]

    def step(self, actions: Any) -> Step:
        batch = np.asarray(actions) if isinstance(actions, list) else actions
        observations, _, terminated, truncated, _ = self.env.step(batch)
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
        observations, _, ended, infos = self.env.step(np.asarray(actions))
        terminated = np.array(ended, bool)
        for row in np.flatnonzero(ended):
            terminated[row] = not infos[row].get("TimeLimit.truncated", False)
        return Step(observations, terminated, np.array(ended, bool))

    def masks(self) -> np.ndarray:
        return np.array(self.env.env_method("action_masks")).reshape(self.count, -1)


def driver_for(env: Any) -> Driver:
    if isinstance(env, gym.Env):
        return _SingleDriver(env)
    return _SB3Driver(env) if nesting.is_sb3_vec_env(env) else _VectorDriver(env)
