"""Plays a policy on the user's own env, from its own start and with its own dynamics.

The base env tapes each slot, so wrappers that rescale rewards or repeat actions cannot distort the score. Play goes
in *rounds*: every copy is reset, and plays one episode. The copies of one round may share a draw, of a wrapper's or
of the policy's, so it is the rounds that count as independent samples.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import gymnasium as gym
import numpy as np

from ehdd_gym.dynamics import Transition, episode_slots
from ehdd_gym.envs import nesting
from ehdd_gym.errors import InputError
from ehdd_gym.resources import check_memory
from ehdd_gym.spaces import blank_states
from solvers.adapters.layers import Part
from solvers.adapters.target import names_of, raw_spaces
from solvers.core.statistics import FEWEST_SAMPLES
from solvers.evaluation import lending
from solvers.evaluation.actors import AgentActor, View
from solvers.evaluation.drivers import Driver, driver_for
from solvers.evaluation.matchup import Matchup

_DEFAULT_SLOTS = 30_000
# An episode truncated after this share of the usual slots has under a thousandth of its weight left.
_SHORTEST_SHARE = 0.7
_MOST_STEPS_A_SLOT = 20


class UnplayableError(InputError):
    """This policy's value on this env cannot be found by playing it."""


class Round:
    """One episode of each copy. `states` and `applied` are [slot, copy, …], filled up to each copy's `lengths`."""

    def __init__(self, slots: int, count: int, n_sensors: int) -> None:
        check_memory(32 * slots * count * n_sensors, f"Playing {count:,} envs", "Pass an env with fewer copies.")
        self.states = blank_states((slots, count), n_sensors)
        self.applied = np.zeros((slots, count, n_sensors), dtype=np.int64)
        self.lengths = np.zeros(count, dtype=np.int64)
        self.terminated = np.zeros(count, dtype=bool)
        self.playing = np.ones(count, dtype=bool)
        # Whether the states moved by the model's distribution alone, with nobody looking ahead.
        self.followed_model = True

    def add(self, first_copy: int, taped: list[Transition], ended: np.ndarray) -> None:
        """The slots that one base env played in one step of the outermost."""
        for order, slot in enumerate(taped):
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


class Player:
    """Plays rounds on an env that is lent. Made by `playing`."""

    def __init__(self, matchup: Matchup, driver: Driver, seed: int) -> None:
        self._matchup, self._driver = matchup, driver
        self._env, self._scenario = matchup.target.env, matchup.target.scenario
        self._seeds = np.random.default_rng([seed, 7])
        self.slots, self.copies = episode_slots(self._scenario.discount), driver.count
        layers = matchup.target.layers
        self._action_encoding = View(layers).action_encoding
        is_encoded = any(Part.OBSERVATIONS in layer.encodes for layer in layers)
        is_raw = matchup.target.space(Part.OBSERVATIONS) == raw_spaces(self._scenario)[Part.OBSERVATIONS]
        self._shows_states = is_raw and not is_encoded

    def count_rounds(self, episodes: int | None) -> int:
        return max(-(-(episodes or _DEFAULT_SLOTS // self.slots) // self.copies), FEWEST_SAMPLES)

    def _true_states(self) -> np.ndarray:
        return np.concatenate(nesting.visit_copies(self._env, lending.true_states))

    def _act(self, observations: object, first: bool) -> object:
        actor = self._matchup.actor
        if not self._matchup.reads_states:
            assert isinstance(actor, AgentActor)
            supplied = actor.view.action_encoding
            masks = self._driver.masks if supplied is None else lambda: supplied.masks(self._true_states())
            return actor.respond(observations, self.copies, first, masks)
        states = np.ascontiguousarray(observations, dtype=np.int64) if self._shows_states else self._true_states()
        units = actor.act(states, first)
        actions = units if self._action_encoding is None else self._action_encoding.encode(units)
        if actions is None:
            raise UnplayableError(
                "policy: asks for more than the budget, which DiscreteActions has no action for. "
                "Pass the env without DiscreteActions."
            )
        return actions

    def play_round(self) -> Round:
        played = Round(self.slots, self.copies, self._scenario.n_sensors)
        observations = self._driver.reset(int(self._seeds.integers(2**31)))
        nesting.visit_copies(self._env, lending.start_tape, self._scenario)
        for step_count in range(_MOST_STEPS_A_SLOT * self.slots):
            step = self._driver.step(self._act(observations, first=step_count == 0))
            observations, was_playing = step.observations, played.playing.copy()
            # There is one base env for each copy, or one for all of them.
            for first_copy, taped in enumerate(nesting.visit_copies(self._env, lending.take_slots)):
                played.add(first_copy, taped, step.ended)
            played.terminated |= was_playing & step.terminated
            played.playing &= ~step.ended
            if not played.playing.any():
                break
        played.followed_model &= not any(nesting.visit_copies(self._env, lending.was_disturbed))
        self._check_whole(played)
        return played

    def _check_whole(self, played: Round) -> None:
        if played.playing.any() or not played.lengths.all():
            raise UnplayableError(
                "env: its steps do not play the scenario's slots, so the scenario's reward cannot be read from it. "
                "Let its step call the step of the env that it wraps or inherits from."
            )
        if (played.lengths[~played.terminated] < _SHORTEST_SHARE * self.slots).any():
            raise UnplayableError(
                "env: a time limit or a wrapper cuts episodes short, which hides part of the value. "
                f"Remove the limit, or allow {self.slots:,} slots."
            )

    def finish(self) -> None:
        """A worker that has just ended an episode would otherwise reset the user's own at its next step."""
        if isinstance(nesting.layers_of(self._env)[0], gym.vector.AsyncVectorEnv):
            self._driver.reset(0)


def _check_playable(matchup: Matchup) -> None:
    target = matchup.target
    if nesting.is_pettingzoo_env(target.env):
        raise UnplayableError(
            f"env: cannot see through {names_of(target.unknown)} on a PettingZoo env. Pass ehdd_gym.parallel_env "
            "as it comes, and make the change inside each policy; or make it in a wrapper of the single env."
        )
    encodings = [layer for layer in target.unknown if Part.ACTIONS in layer.encodes]
    if matchup.reads_states and encodings:
        raise UnplayableError(
            f"policy: gives units, and how to ask for those through {names_of(encodings)} is not known. "
            "Pass the env inside that layer, or the scenario."
        )


@contextmanager
def playing(matchup: Matchup, seed: int, notes: list[str]) -> Iterator[Player]:
    """On leaving, the env is as it was, or `notes` says what is not."""
    _check_playable(matchup)
    player = Player(matchup, driver_for(matchup.target.env), seed)
    with lending.lent(matchup.target.env, seed, notes):
        yield player
        player.finish()
