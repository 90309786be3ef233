"""Finds out whether a user's agent is a fixed rule on the state, so that a table of its actions says all."""

import math
import traceback
from functools import partial

import numpy as np

from ehdd_gym import spaces
from ehdd_gym.dynamics import episode_slots
from solvers.adapters.actors import Actor, AgentActor
from solvers.adapters.caller import Form, policy_frames
from solvers.adapters.forms import TRIAL_SIZE, find_forms
from solvers.adapters.generators import draws_from_process, is_jax_key
from solvers.adapters.isolation import Isolation, Isolator
from solvers.adapters.pairing import Pairing

_STATES, _WHOLE_PROBES = 2048, 8
# Many calls meet a coin that is tossed once a call, and memory that shows only late in an episode.
_SMALL_PROBE_STATES, _FEWEST_SMALL_PROBES, _MOST_SMALL_PROBES = 16, 200, 2000
_COUNTER_FACTOR = 10**6
_DRAWS, _REMEMBERS = "the policy draws random numbers", "the policy is random or has memory"


class PolicyProbe:
    """`obstacle` says why the policy is no table, and is empty if it is one."""

    def __init__(self, pairing: Pairing, isolator: Isolator) -> None:
        self._template, self._isolator, self.obstacle = pairing.actor, isolator, ""
        self._is_stock = all(caller.is_stock for caller in pairing.actor.callers)
        self._scenario = pairing.target.scenario
        if pairing.actor.callers:
            self._states = spaces.random_states(self._scenario, np.random.default_rng(0), _STATES)
            find_forms(pairing, isolator, isolator.isolate(), pairing.actor.questions(self._states[:TRIAL_SIZE]))
            if self.is_asked_row_by_row:
                self._states = self._states[: _STATES // 8]
            isolator.check(partial(self._answers, first=True))
            self.obstacle = self._find_obstacle()

    @property
    def is_asked_row_by_row(self) -> bool:
        return any(caller.form is Form.ONE_OBSERVATION for caller in self._template.callers)

    @property
    def may_share_draws(self) -> bool:
        """Whether one draw may reach several rows of a batch, so that their episodes are not independent."""
        return not self._is_stock and (self._template.is_mixed or bool(self.obstacle))

    def confirm(self, isolation: Isolation, actor: Actor) -> bool:
        """For a copy that has been asked in every state, which may have brought out a habit that a sample missed."""
        if not self._is_stock:
            self.obstacle = self._change_in(isolation, actor)
        return not self.obstacle

    def is_repeatable(self) -> bool:
        """Whether the seed fixes the policy's draws."""

        def play() -> np.ndarray:
            with self._isolator.isolate().episode() as actor:
                return np.array([actor.act(self._states[:TRIAL_SIZE], first=slot == 0) for slot in range(8)])

        return not self.may_share_draws or (np.array_equal(play(), play()) and not draws_from_process(play))

    def _answers(self, actor: Actor, rows: np.ndarray | slice = slice(None), first: bool = False) -> np.ndarray:
        if isinstance(actor, AgentActor) and actor.is_mixed:
            return actor.probabilities(self._states[rows])
        return actor.act(self._states[rows], first)

    def _repeats(self, actor: Actor, rows: np.ndarray | slice = slice(None), if_it_fails: bool = False) -> bool:
        try:
            return bool(np.abs(self._answers(actor, rows) - self._first_answers[rows]).max() <= 1e-5)
        except Exception as error:  # Such as a hidden state that was made for another size of batch.
            self._isolator.start_again_after(error)
            return if_it_fails

    def _find_obstacle(self) -> str:
        isolation = self._isolator.isolate()
        with isolation.episode(renews_jax_keys=False) as actor:
            actions = actor.act(self._states)
            if any(caller.memory is not None for caller in actor.callers):
                return "the policy has memory"
            if self._is_stock:
                return _DRAWS if self._has_drawn(isolation) else ""
            self._first_answers = self._answers(actor) if actor.is_mixed else actions
            if not self._repeats(actor):
                return _REMEMBERS
            generator, calls = np.random.default_rng(0), episode_slots(self._scenario.discount)
            small_probes = min(max(calls, _FEWEST_SMALL_PROBES), _MOST_SMALL_PROBES)
            for size in [_STATES] * _WHOLE_PROBES + [_SMALL_PROBE_STATES] * small_probes:
                if not self._repeats(actor, generator.permutation(len(self._states))[:size]):
                    return (
                        "the policy is random, has memory, or mixes the rows of a batch as BatchNorm in training does"
                    )
            if not actor.is_mixed and draws_from_process(lambda: self._repeats(actor)):
                return _DRAWS
            return self._change_in(isolation, actor)

    def _has_drawn(self, isolation: Isolation) -> bool:
        """A stated distribution covers a policy's draws."""
        moved_keys = (is_jax_key(before) for before, _, _ in isolation.changes())
        return not self._template.is_mixed and (isolation.generators.have_drawn() or any(moved_keys))

    def _change_in(self, isolation: Isolation, actor: Actor) -> str:
        """Whether a copy that has been used still acts as a new one does, and would if it were used far more."""
        if self._has_drawn(isolation):
            return _DRAWS
        if not self._repeats(actor):
            return _REMEMBERS
        for before, after, assign in list(isolation.changes()):
            if type(before) in (int, float) and type(after) in (int, float) and math.isfinite(after - before):
                assign(before + (after - before) * _COUNTER_FACTOR)
        return "" if self._repeats(actor, if_it_fails=True) else "the policy reads a counter"


def is_error_in_probabilities(actor: Actor, error: Exception) -> bool:
    """Whether an agent that takes batches failed in `action_probabilities`. Playing it would hide that bug."""
    codes = [frame.f_code for frame, _ in traceback.walk_tb(error.__traceback__)]
    takes_batches = all(caller.form is Form.BATCH for caller in actor.callers)
    return takes_batches and AgentActor.probabilities.__code__ in codes and bool(policy_frames(error))
