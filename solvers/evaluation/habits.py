"""Finds out whether a user's agent is a fixed rule on the state, and keeps its randomness in hand."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial

import gymnasium as gym
import numpy as np

from ehdd_gym import spaces
from ehdd_gym.envs.nesting import SB3_VECTORS, loaded_classes
from solvers.evaluation import sb3
from solvers.evaluation.borrowing import RandomStreams, Snapshot, reachable
from solvers.evaluation.matchup import Matchup

_PROBE_STATES, _WHOLE_PROBES = 2048, 8
# Many calls meet a coin that is tossed once a call, and a count of the calls.
_SMALL_PROBE_STATES, _SMALL_PROBES = 16, 200


class Habits:
    """Of a matchup's actor, while it is scored. Made by `watching`."""

    def __init__(self, matchup: Matchup) -> None:
        self._actor, self._scenario = matchup.actor, matchup.target.scenario
        agents = [caller.agent for caller in self._actor.callers]
        self._are_stock_models = all(map(sb3.is_stock_model, agents))
        envs = (gym.Env, gym.vector.VectorEnv, *loaded_classes(SB3_VECTORS, "VecEnv"))
        # A stock model holds no memory or generator of its own but its action space's, and its buffer is large.
        items = reachable([agent for agent in agents if not sb3.is_stock_model(agent)], (*envs, *sb3.model_classes()))
        holders = [item for item in items if isinstance(item, (gym.Env, *sb3.model_classes()))]
        self.streams = RandomStreams([*items, *(getattr(holder, "action_space", None) for holder in holders)])
        self._items = items

    @cached_property
    def _fresh_memory(self) -> Snapshot:
        return Snapshot(self._items)

    def forget(self) -> None:
        """Put back whatever the agent has noted since the probe began, as at the start of an episode."""
        self._fresh_memory.restore()

    @cached_property
    def obstacle(self) -> str | None:
        """Why the policy's value cannot be found from a table of its actions, if it cannot."""
        if not self._actor.callers:
            return None
        fresh_memory = self._fresh_memory
        obstacle = self._probe()
        if obstacle:
            fresh_memory.restore()
        return obstacle

    @property
    def may_share_draws(self) -> bool:
        """Whether one draw may reach several rows of a batch, so that their episodes are not independent."""
        return not self._are_stock_models and (self._actor.is_mixed or self.obstacle is not None)

    def _probe(self) -> str | None:
        generator = np.random.default_rng(0)
        states = spaces.random_states(self._scenario, generator, _PROBE_STATES)
        # Other threads, such as a Dask worker's, draw from the `random` module. A stock model does not.
        fingerprint = partial(self.streams.fingerprint, with_random_module=not self._are_stock_models)
        undrawn = fingerprint()
        actions = self._actor.act(states)
        if any(caller.memory is not None for caller in self._actor.callers):
            return "the policy has memory"
        if self._actor.is_mixed:
            return None
        # In another batch a network may round differently, and so break a near tie the other way.
        batches = (
            [] if self._are_stock_models else [_PROBE_STATES] * _WHOLE_PROBES + [_SMALL_PROBE_STATES] * _SMALL_PROBES
        )
        for size in batches:
            rows = generator.permutation(_PROBE_STATES)[:size]
            if not np.array_equal(self._actor.act(states[rows]), actions[rows]):
                return "the policy is random or has memory"
        return None if fingerprint() == undrawn else "the policy draws random numbers"


@contextmanager
def watching(matchup: Matchup, seed: int) -> Iterator[Habits]:
    """Inside, the agent's random generators and the global ones follow `seed`. Afterwards they are as they were."""
    habits = Habits(matchup)
    with ExitStack() as stack:
        if matchup.actor.callers:
            stack.enter_context(habits.streams.seeded([seed, 4]))
        for caller in matchup.actor.callers:
            stack.enter_context(caller.keeping_model_state())
        yield habits
