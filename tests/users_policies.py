"""Policies as users write them: with a habit, and holding what that needs in one of three ways."""

import pickle
import random

import gymnasium as gym
import numpy as np
import torch


class Memory:
    def __init__(self, env, rule, seed):
        self.env, self.rule, self.generator = env, rule, np.random.default_rng(seed)
        self.calls, self.log, self.last = 0, [], ()


def global_states():
    return pickle.dumps((random.getstate(), np.random.get_state(), torch.get_rng_state().tolist()))


def _idle_where(idles, actions):
    """The least action of a Box is -1, and that of the other spaces is 0."""
    return np.where(np.reshape(idles, (-1,) + (1,) * (actions.ndim - 1)), -(actions.dtype.kind == "f"), actions)


def _keeps_a_log(memory, observations):
    memory.calls += 1
    memory.log.append(len(observations))
    return memory.rule(observations)


def _repeats_a_sign(memory, observations):
    """It is idle if the last number of the observation before was 0 or less."""
    numbers = np.reshape(observations, (len(observations), -1))[:, -1]
    before, memory.last = memory.last, numbers
    return _idle_where((before if len(before) == len(observations) else numbers) <= 0, memory.rule(observations))


def _reads_the_env(memory, observations):
    env = memory.env
    if isinstance(env, gym.Env):
        masks = [env.get_wrapper_attr("action_masks")()]
    else:
        masks = env.call("action_masks") if isinstance(env, gym.vector.VectorEnv) else env.env_method("action_masks")
    return _idle_where(np.mean(masks, axis=1) < 0.7, memory.rule(observations))


HABITS = {
    "none": lambda memory, observations: memory.rule(observations),
    "keeps a log": _keeps_a_log,
    "remembers one slot": _repeats_a_sign,
    "has a generator": lambda memory, seen: _idle_where(memory.generator.random() < 0.4, memory.rule(seen)),
    "draws from NumPy": lambda memory, seen: _idle_where(np.random.random(len(seen)) < 0.4, memory.rule(seen)),
    "draws from PyTorch": lambda memory, seen: _idle_where(torch.rand(len(seen)).numpy() < 0.4, memory.rule(seen)),
    "reads the env": _reads_the_env,
}
HOLDERS = ["closure", "attribute", "global"]
HABIT = MEMORY = None


class Agent:
    def __init__(self, habit, memory):
        self.habit, self.memory = habit, memory

    def predict(self, observations):
        return self.habit(self.memory, observations), None


def _by_globals(observations):
    return HABIT(MEMORY, observations)


def held(holder, habit, memory):
    if holder == "global":
        globals().update(HABIT=habit, MEMORY=memory)
        return _by_globals
    return Agent(habit, memory) if holder == "attribute" else lambda observations: habit(memory, observations)
