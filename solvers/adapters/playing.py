"""Plays a policy on a copy of the user's env, from its own start and with its own dynamics.

The base env logs each slot, so wrappers that rescale rewards or repeat actions cannot distort the score. Play goes
in *rounds*: a vector env is reset, and each of its copies plays one episode. Those may share a draw, of a wrapper's or
of the policy's, so it is the rounds that count as independent samples.
"""

from contextlib import nullcontext
from typing import Any

import numpy as np

from ehdd_gym.dynamics import Transition
from ehdd_gym.envs import nesting
from ehdd_gym.errors import InputError, UnplayableError
from ehdd_gym.resources import check_memory
from ehdd_gym.scenario import Scenario, differing_fields
from ehdd_gym.spaces import blank_states
from solvers.adapters.actors import Actor, AgentActor, View
from solvers.adapters.caller import Form, Question, map_arrays
from solvers.adapters.drivers import Driver, driver_for
from solvers.adapters.forms import TRIAL_SIZE
from solvers.adapters.isolation import Isolation
from solvers.adapters.layers import Part
from solvers.adapters.pairing import Pairing
from solvers.adapters.target import names_of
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

    def keep_only(self, copies: slice) -> None:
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


def _true_states(copy: Any) -> np.ndarray:
    return nesting.own_networks(copy).states.copy()


def _check_playable(pairing: Pairing) -> None:
    target = pairing.target
    if nesting.is_pettingzoo_env(target.env) and target.unknown:
        raise UnplayableError(
            f"env: cannot see through {names_of(target.unknown)} on a PettingZoo env. Pass ehdd_gym.parallel_env "
            "as it comes, and make the change inside each policy; or make it in a wrapper of the single env."
        )
    encodings = [layer for layer in target.unknown if Part.ACTIONS in layer.encodes]
    if pairing.reads_states and encodings:
        raise UnplayableError(
            f"policy: gives units, and how to ask for those through {names_of(encodings)} is not known. "
            "Pass the env inside that wrapper, or the scenario."
        )


class Player:
    """Plays rounds on an isolation's env. A round has an episode for each of `copies`."""

    def __init__(self, pairing: Pairing, isolation: Isolation, seed: int) -> None:
        _check_playable(pairing)
        self._pairing, self.isolation, self._scenario = pairing, isolation, pairing.target.scenario
        self._seeds, self._rounds = np.random.default_rng([seed, 7]), 0
        self.slots, self.env_size = criterion_of(self._scenario).episode_slots(), driver_for(isolation.env).count
        # An agent that takes one observation has the memory of one network, so it follows one copy in each round.
        is_alone = any(caller.form is Form.ONE_OBSERVATION for caller in pairing.actor.callers)
        self.copies = 1 if is_alone else self.env_size
        self._action_encoding = View(pairing.target.layers).action_encoding

    def count_rounds(self, episodes: int | None) -> int:
        return max(-(-(episodes or _DEFAULT_SLOTS // self.slots) // self.copies), FEWEST_SAMPLES)

    def _question(self, driver: Driver, observations: Any) -> Question:
        """For an agent that sees what the env shows."""
        actor = self._pairing.actor
        assert isinstance(actor, AgentActor)
        encoding = actor.view.action_encoding
        masks = driver.masks if encoding is None else lambda: encoding.masks(self._states(driver))
        return Question(actor.view.observe(observations), driver.count, masks)

    def _states(self, driver: Driver) -> np.ndarray:
        return np.concatenate(nesting.visit_copies(driver.env, _true_states))

    def trial_questions(self) -> list[Question]:
        """For each caller, what it would be asked at the start of some episodes."""
        driver, actor, states, seen, masks = driver_for(self.isolation.env), self._pairing.actor, [], [], []
        for seed in range(-(-TRIAL_SIZE // driver.count)):
            with self.isolation.generators.in_torch:
                observations = driver.reset(seed)
            states.append(self._states(driver))
            if not self._pairing.reads_states:
                question = self._question(driver, observations)
                seen.append(map_arrays(np.array, question.observations))
                masks.append(question.masks() if actor.callers[0].takes_masks else np.zeros(driver.count))
        if self._pairing.reads_states:
            return actor.questions(np.concatenate(states))
        observations = map_arrays(lambda *parts: np.concatenate(parts), *seen)
        return [Question(observations, len(states) * driver.count, lambda: np.concatenate(masks))]

    def _act(self, actor: Actor, driver: Driver, observations: Any, followed: slice, first: bool) -> Any:
        if self._pairing.reads_states:
            units = actor.act(self._states(driver)[followed], first)
            actions = units if self._action_encoding is None else self._action_encoding.encode(units)
            if actions is None:
                raise UnplayableError(
                    "policy: asks for more than the budget, which DiscreteActions has no action for. "
                    "Pass the env without DiscreteActions."
                )
        else:
            assert isinstance(actor, AgentActor)
            actions = actor.view.decode(actor.callers[0](self._question(driver, observations).rows(followed), first))
        # The copies that are not followed repeat the action of the one that is.
        return map_arrays(lambda part: part.repeat(self.env_size // self.copies, axis=0), actions)

    def play_round(self) -> Round:
        driver, played = driver_for(self.isolation.env), Round(self.slots, self.env_size, self._scenario.n_sensors)
        first_followed, self._rounds = self._rounds * self.copies % self.env_size, self._rounds + 1
        followed = slice(first_followed, first_followed + self.copies)
        # Only an env that could not be copied still has its workers.
        with nesting.WORKERS_LOCK if nesting.has_workers(nesting.layers_of(driver.env)[0]) else nullcontext():
            with self.isolation.generators.in_torch:
                observations = driver.reset(int(self._seeds.integers(2**31)))
            core = nesting.layers_of(driver.env)[0]
            nesting.visit_copies(core, _start_log, self._scenario)
            with self.isolation.episode() as actor:
                for step_count in range(_MOST_STEPS_A_SLOT * self.slots):
                    actions = self._act(actor, driver, observations, followed, first=step_count == 0)
                    with self.isolation.generators.in_torch:
                        step = driver.step(actions)
                    observations, was_playing = step.observations, played.playing.copy()
                    # There is one base env for each copy, or one for all of them.
                    for first_copy, logged in enumerate(nesting.visit_copies(core, _take_transitions)):
                        played.add(first_copy, logged, step.ended)
                    played.terminated |= was_playing & step.terminated
                    played.playing &= ~step.ended
                    if not played.playing.any():
                        break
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
