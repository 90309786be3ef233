"""Calls a user's agent on a batch of observations."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ehdd_gym.errors import InputError
from solvers.evaluation import sb3


class Caller:
    """Offers `predict` the keywords that it takes, and carries a recurrent agent's memory from slot to slot."""

    def __init__(self, agent: Any, deterministic: bool) -> None:
        if isinstance(agent, type) or not (hasattr(agent, "predict") or callable(agent)):
            raise InputError(
                "policy: give an object with predict(obs), or a function from a batch of observations to a "
                f"batch of actions, not {type(agent).__name__}."
            )
        self.agent, self.deterministic, self.memory = agent, deterministic, None
        self._slot = 0
        self._explores = not deterministic and sb3.is_epsilon_greedy(agent)
        self._noisy_network = None if deterministic else sb3.noisy_network(agent)
        self._keywords: set[str] = set()
        if hasattr(agent, "predict"):
            parameters = inspect.signature(agent.predict).parameters
            self._keywords = set(parameters)
            if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
                self._keywords |= {"deterministic", "state", "episode_start"}

    @property
    def takes_masks(self) -> bool:
        return "action_masks" in self._keywords

    def __call__(self, observations: Any, count: int, first: bool, masks: Callable[[], np.ndarray]) -> Any:
        """`first` marks the start of an episode in all `count` rows. `masks` is called only if they are taken."""
        if not hasattr(self.agent, "predict"):
            return self.agent(observations)
        self.memory, self._slot = (None, 0) if first else (self.memory, self._slot + 1)
        if self._noisy_network is not None:
            # gSDE's `predict` never redraws its noise, so that is done here as in training: for each row alone.
            period = self.agent.sde_sample_freq
            if first or (period > 0 and self._slot % period == 0):
                self._noisy_network.reset_noise(count)
        offered = {
            "deterministic": self.deterministic or self._explores,
            "state": self.memory,
            "episode_start": np.full(count, first),
            "action_masks": masks() if self.takes_masks else None,
        }
        result = self.agent.predict(observations, **{name: offered[name] for name in offered if name in self._keywords})
        if not (isinstance(result, tuple) and len(result) == 2):
            raise InputError("policy: predict must return (actions, None), as in Stable-Baselines3.")
        actions, self.memory = result
        if self._explores:
            # DQN's `predict` would toss one coin for the whole batch.
            explored = np.random.random(count) < self.agent.exploration_rate
            return np.where(explored, np.random.randint(self.agent.action_space.n, size=count), actions)
        return actions

    @contextmanager
    def keeping_model_state(self) -> Iterator[None]:
        """Acting sets an SB3 network's mode, and may replace its noise."""
        if not sb3.is_model(self.agent):
            yield
            return
        was_training = self.agent.policy.training
        noise = {} if self._noisy_network is None else vars(self._noisy_network.action_dist)
        noise_before = dict(noise)
        try:
            yield
        finally:
            noise.update(noise_before)
            self.agent.policy.set_training_mode(was_training)
