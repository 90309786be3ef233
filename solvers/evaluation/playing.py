"""Plays a policy on an env in a plain loop, from the env's own start and with its own dynamics.

The base env logs each slot, so wrappers that rescale rewards or repeat actions cannot distort the score. Play goes
in *rounds*: a vector env is reset, and each of its copies plays one episode. Those may share a draw, of a wrapper's or
of the policy's, so it is the rounds that count as independent samples.
"""

import sys
from functools import partial
from typing import Any

import numpy as np

from ehdd_gym.dynamics import Transition
from ehdd_gym.envs import nesting
from ehdd_gym.envs.vector import EHDDVectorEnv
from ehdd_gym.errors import InputError, UnplayableError
from ehdd_gym.resources import check_memory
from ehdd_gym.scenario import Scenario, differing_fields
from ehdd_gym.spaces import blank_states
from solvers.adapters.actors import Actor
from solvers.adapters.arrays import is_tensor, joined, leaves, map_arrays, rows_of
from solvers.adapters.caller import ANY_BATCH, Question
from solvers.adapters.drivers import Driver
from solvers.adapters.forms import TRIAL_SIZE
from solvers.adapters.target import Target
from solvers.core.criterion import criterion_of
from solvers.core.statistics import FEWEST_SAMPLES

_DEFAULT_SLOTS = 30_000
_MOST_STEPS_A_SLOT = 20


class Round:
    """One episode of each copy. `states` and `applied` are [slot, copy, …], filled up to each copy's `lengths`."""

    def __init__(self, slots: int, count: int, n_sensors: int) -> None:
        check_memory(32 * slots * count * n_sensors, f"Playing {count:,} envs", "Pass an env with fewer copies.")
        self.states = blank_states((slots, count), n_sensors)
        self.applied = np.zeros((slots, count, n_sensors), dtype=np.int64)
        self.lengths = np.zeros(count, dtype=np.int64)
        self.terminated = np.zeros(count, dtype=bool)
        self.playing = np.ones(count, dtype=bool)
        # Whether the states moved by the model's dynamics alone, with nobody looking ahead.
        self.followed_model = True

    def add(self, first_copy: int, logged: list[Transition], ended: np.ndarray) -> None:
        """The slots that one base env played in one step of the outermost."""
        for order, slot in enumerate(logged):
            copies = slice(first_copy, first_copy + len(slot.played))
            if order:
                # What follows a restart in the step that ends an episode belongs to the next one.
                self.playing[copies] &= ~(slot.restarted & ended[copies])
            rows = np.flatnonzero(self.playing[copies] & slot.played)
            self.followed_model &= not slot.restarted[rows].any()
            own = first_copy + rows
            self.states[self.lengths[own], own] = slot.states[rows]
            self.applied[self.lengths[own], own] = slot.applied[rows]
            self.lengths[own] += 1
            self.playing[copies] &= self.lengths[copies] < len(self.states)

    def keep_only(self, copies: np.ndarray) -> None:
        self.states, self.applied = self.states[:, copies], self.applied[:, copies]
        self.lengths, self.terminated = self.lengths[copies], self.terminated[copies]


def _start_log(copy: Any, scenario: Scenario) -> None:
    """Just after a reset, since the slots that a wrapper plays within `reset` belong to its start."""
    networks = nesting.own_networks(copy)
    if changes := differing_fields(networks.model.scenario, scenario):
        raise InputError(f"env: its scenario changes at a reset ({changes}). Score each scenario on its own.")
    networks.start_log(criterion_of(scenario).episode_slots())


def _take_transitions(copy: Any) -> list[Transition]:
    log = nesting.own_networks(copy).log
    return [] if log is None else log.take()


def _stop_log(copy: Any) -> bool:
    """Whether the copy followed the model."""
    log = nesting.own_networks(copy).stop_log()
    return log is not None and not log.disturbed


def shown_at_starts(env: Any, takes_masks: bool) -> Question:
    """What the env shows at the start of some episodes."""
    driver, seen, masks, states = Driver(env), [], [], []
    for seed in range(-(-TRIAL_SIZE // driver.count)):
        seen.append(map_arrays(lambda part: joined([part]), driver.reset(seed)))  # A vector env may reuse its buffer.
        masks.append(driver.masks() if takes_masks else np.zeros(driver.count))
        states.append(nesting.states_of(env))
    return Question(joined(seen), len(seen) * driver.count, partial(joined, masks), partial(joined, states))


class Player:
    """Plays rounds, each with an episode for each of `copies`. Unless `on_users_env`, the env is a new, bare one."""

    def __init__(self, actor: Actor, target: Target, on_users_env: bool, seed: int) -> None:
        self._actor, self._scenario, self._on_users_env = actor, target.scenario, on_users_env
        self._seeds, self._rounds = np.random.default_rng([seed, 7]), 0
        self.slots, env = criterion_of(self._scenario).episode_slots(), target.env
        sizes = [max(caller.form, 1) for caller in actor.callers if caller.form != ANY_BATCH]
        if not on_users_env:
            replay, shared_sun = target.replay or (None, True)
            count = min(sizes, default=env.num_envs if nesting.is_vector_env(env) else 1)
            env = EHDDVectorEnv(count, target.scenario, replay=replay, shared_sun=shared_sun)
        self._driver = Driver(env)
        # An agent that takes fewer observations has the memory of fewer networks, so it follows one in each round.
        self.copies = self._driver.count if min(sizes, default=self._driver.count) >= self._driver.count else 1

    def count_rounds(self, episodes: int | None) -> int:
        return max(-(-(episodes or _DEFAULT_SLOTS // self.slots) // self.copies), FEWEST_SAMPLES)

    def _act(self, observations: Any, followed: np.ndarray, first: bool) -> Any:
        driver = self._driver
        if not self._on_users_env:
            return self._actor.act(observations, first)
        shown = Question(observations, driver.count, driver.masks, partial(nesting.states_of, driver.env))
        if self.copies == driver.count:
            actions = self._actor.reply(shown, first)
        else:  # The copies that are not followed repeat the action of the one that is.
            actions = rows_of(self._actor.reply(shown.rows(followed), first), np.zeros(driver.count, int))
        if is_tensor(example := leaves(observations)[0]):  # An env that shows tensors takes them too.
            return map_arrays(partial(sys.modules["torch"].as_tensor, device=example.device), actions)
        return actions

    def play_round(self) -> Round:
        driver, played = self._driver, Round(self.slots, self._driver.count, self._scenario.n_sensors)
        followed, self._rounds = self._rounds * self.copies % driver.count + np.arange(self.copies), self._rounds + 1
        observations, core = driver.reset(int(self._seeds.integers(2**31))), nesting.layers_of(driver.env)[0]
        try:
            nesting.visit_copies(core, _start_log, self._scenario)
            for step_count in range(_MOST_STEPS_A_SLOT * self.slots):
                observations, terminated, ended = driver.step(self._act(observations, followed, first=step_count == 0))
                was_playing = played.playing.copy()
                # There is one base env for each copy, or one for all of them.
                for first_copy, logged in enumerate(nesting.visit_copies(core, _take_transitions)):
                    played.add(first_copy, logged, ended)
                played.terminated |= was_playing & terminated
                played.playing &= ~ended
                if not played.playing.any():
                    break
        finally:
            played.followed_model &= all(nesting.visit_copies(core, _stop_log))
        self._check_whole(played)
        played.keep_only(followed)
        return played

    def _check_whole(self, played: Round) -> None:
        if played.playing.any() or not played.lengths.all():
            raise UnplayableError(
                "env: its steps do not run the scenario's slots, so the scenario's reward cannot be read from it. "
                "Let its step call the step of the env that it wraps or inherits from."
            )
        criterion = criterion_of(self._scenario)
        if criterion.is_long_run and played.terminated.any():
            raise UnplayableError(
                'env: a layer terminates its episodes, so it has no long run. Remove it, or use criterion="discounted".'
            )
        if (played.lengths[~played.terminated] < criterion.fewest_episode_slots()).any():
            raise UnplayableError(
                "env: a time limit or a wrapper cuts episodes short, which hides part of the value. "
                f"Remove the limit, or allow {self.slots:,} slots."
            )
