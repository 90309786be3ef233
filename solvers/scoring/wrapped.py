"""Plays a policy through wrappers that we cannot see through.

The base env records each slot, so wrappers that rescale rewards or repeat actions cannot distort the score.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import gymnasium as gym
import numpy as np

from ehdd_gym.dynamics.networks import episode_slots
from ehdd_gym.errors import InputError
from solvers.progress import Progress
from solvers.scoring.actor import Actor
from solvers.targets import is_sb3_vec_env

_DEFAULT_SLOTS = 30_000


class _Driver:
    """One interface over a Gymnasium env, a Gymnasium vector env and an SB3 `VecEnv`."""

    def __init__(self, env: Any) -> None:
        self.is_single, self.is_sb3 = isinstance(env, gym.Env), is_sb3_vec_env(env)
        if not (self.is_single or self.is_sb3 or isinstance(env, gym.vector.VectorEnv)):
            raise InputError("env: score a PettingZoo env with a list of per-sensor policies.")
        if self.is_single:
            # A copy leaves the user's episode alone; one that holds open files is used as it is.
            with suppress(TypeError):
                env = copy.deepcopy(env)
        self.env, self.count = env, 1 if self.is_single else env.num_envs
        self._restarting = np.zeros(self.count, dtype=bool)

    def call(self, name: str, *arguments: Any) -> list[Any]:
        """A method of each base env; a native vector env answers once for all."""
        if self.is_single:
            return [self.env.get_wrapper_attr(name)(*arguments)]
        base = self.env.unwrapped
        if "_networks" in vars(base):
            return [getattr(base, name)(*arguments)]
        return list((base.env_method if self.is_sb3 else base.call)(name, *arguments))

    def masks(self) -> np.ndarray:
        return np.array(self.call("action_masks")).reshape(self.count, -1)

    def reset(self, seed: int | None) -> Any:
        if self.is_sb3:
            self.env.seed(seed)
            return self.env.reset()
        observation = self.env.reset(seed=seed)[0]
        return _batch_of_one(observation) if self.is_single else observation

    def step(self, actions: Any) -> tuple[Any, np.ndarray]:
        """The observations, and which of them begin an episode."""
        if self.is_sb3:
            observations, _, ended, _ = self.env.step(np.asarray(actions))
            return observations, ended
        observation, _, terminated, truncated, _ = self.env.step(actions[0] if self.is_single else actions)
        ended = np.atleast_1d(terminated | truncated)
        if self.is_single:
            return self.reset(None) if ended[0] else _batch_of_one(observation), ended
        mode = self.env.metadata.get("autoreset_mode", gym.vector.AutoresetMode.NEXT_STEP)
        if mode is gym.vector.AutoresetMode.NEXT_STEP:
            ended, self._restarting = self._restarting, ended
        elif mode is gym.vector.AutoresetMode.DISABLED and ended.any():
            observation = self.env.reset(options={"reset_mask": ended})[0]
        return observation, ended


def _batch_of_one(observation: Any) -> Any:
    if isinstance(observation, dict):
        return {key: _batch_of_one(value) for key, value in observation.items()}
    return np.asarray(observation)[None]


@contextmanager
def _frozen_statistics(env: Any) -> Iterator[None]:
    """Stop running normalisers from learning while the policy is judged."""
    switches = []
    while env is not None:
        own = vars(env)
        switches += [(env, name, own[name]) for name in ("training", "_update_running_mean") if name in own]
        env = own.get("venv", own.get("env"))
    for owner, name, _ in switches:
        setattr(owner, name, False)
    try:
        yield
    finally:
        for owner, name, value in switches:
            setattr(owner, name, value)


def play(actor: Actor, episodes: int | None, seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The states and applied actions of whole episodes."""
    driver, caller = _Driver(actor.target.env), actor.callers[0]
    slots = episode_slots(actor.scenario.discount)
    # The same number from each env: stopping all at once would favour short episodes.
    each = -(-(episodes or max(_DEFAULT_SLOTS // slots, 32)) // driver.count)
    with _frozen_statistics(driver.env), Progress("Simulating through the wrappers") as progress:
        driver.call("_record", True)
        try:
            observations, starts = driver.reset(seed), np.ones(driver.count, dtype=bool)
            finished, caller.memory = np.zeros(driver.count), None
            while finished.min() < each:
                observations, starts = driver.step(caller(observations, starts, driver.masks))
                finished += starts
                progress.update(finished.min() / each)
        finally:
            logs = driver.call("_record", False)

    played = []
    for log in logs:
        states, ages, resting, applied, terminated = (np.array(column) for column in zip(*log, strict=True))
        for row in range(states.shape[1]):
            live = np.flatnonzero(~resting[:, row])
            for episode in np.split(live, np.flatnonzero(ages[live, row] == 0)[1:])[:each]:
                if not (terminated[episode[-1], row] if actor.target.is_geometric else len(episode) >= slots):
                    raise InputError("env: a wrapper cuts episodes short, which hides part of the value. Remove it.")
                played.append((states[episode, row], applied[episode, row]))
    return played
