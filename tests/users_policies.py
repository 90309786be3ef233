"""Policies as users write them: with a habit, and holding what that needs in one of three ways."""

import pickle

import gymnasium as gym
import numpy as np
import torch


class Memory:
    def __init__(self, env, rule, seed):
        self.env, self.rule, self.generator = env, rule, np.random.default_rng(seed)
        self.calls, self.log, self.first_actions = 0, [], None


def contents(memory):
    return pickle.dumps(
        (memory.calls, memory.log, memory.first_actions, memory.generator, torch.get_rng_state().tolist())
    )


def _idle_where(idles, actions):
    """The least action of a Box is -1, and that of the other spaces is 0."""
    return np.where(np.reshape(idles, (-1,) + (1,) * (actions.ndim - 1)), -(actions.dtype.kind == "f"), actions)


def _keeps_a_log(memory, observations):
    memory.calls += 1
    memory.log.append(len(observations))
    return memory.rule(observations)


def _saves_at_first(memory, observations):
    memory.calls += 1
    return _idle_where(memory.calls <= 2, memory.rule(observations))


def _repeats_itself(memory, observations):
    if memory.first_actions is None:
        memory.first_actions = memory.rule(observations)
    return memory.first_actions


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
    "counts its calls": _saves_at_first,
    "has memory": _repeats_itself,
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
