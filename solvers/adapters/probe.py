"""Tries a policy and the maps around it, to find how it can be scored."""

import copy
import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.vector.utils import batch_space

from ehdd_gym.envs import nesting
from ehdd_gym.errors import InputError, UnclearPolicyError
from ehdd_gym.spaces import random_states
from solvers.adapters import sb3
from solvers.adapters.actors import AgentActor
from solvers.adapters.arrays import agree, rows_of
from solvers.adapters.caller import ANY_BATCH, Question
from solvers.adapters.forms import TRIAL_SIZE, find_form
from solvers.adapters.layers import Part, names_of
from solvers.adapters.pairing import LIST_IS_A_TEAM, Pairing
from solvers.adapters.target import Target, is_readable
from solvers.adapters.training_env import REMEDY
from solvers.adapters.trial import Trial
from solvers.adapters.view import View
from solvers.core.hints import ScoringMethod

_STATES, _FEW_STATES, _SMALL_BATCHES = 2048, 256, 200


def _failure(error: Exception) -> str:
    return f"fails with {type(error).__name__}({textwrap.shorten(str(error), 120)}) away from its env"


class Probe:
    """`reason_to_play` says why the user's env must be stepped, and is empty if the model can stand in for it.

    `shown_by_env` resets that env, and gives what it shows. It is called only with a reason to play.
    """

    def __init__(self, pairing: Pairing, target: Target, method: ScoringMethod, shown_by_env: Callable) -> None:
        self._actor, self._callers, self._target, self._method = pairing.actor, pairing.actor.callers, target, method
        self._of_maps, self._of_agents, self._of_probabilities = list[Trial](), list[Trial](), list[Trial]()
        self._is_stock = all(sb3.holds_nothing_of_the_users(caller.agent) for caller in self._callers)
        supplied_maps, self._can_replay_draws = View(pairing.supplied.stacks[0]).maps, True
        self.has_maps, self.reason_to_play = bool(self._actor.view.maps or supplied_maps), pairing.reason_to_play
        if self._callers or self.has_maps:
            self._states = random_states(target.scenario, np.random.default_rng(0), _STATES)
        if self.has_maps:
            self.reason_to_play = self.reason_to_play or self._try_maps(pairing)
        if self.reason_to_play and supplied_maps:
            problem = f"was trained behind {names_of(supplied_maps)}, which cannot be added to this env"
            raise InputError(f"policy: {problem}, as {self.reason_to_play}. {REMEDY}")
        if self._callers:
            self.reason_to_play = self.reason_to_play or self._try_on_model()
        if self._callers and self.reason_to_play:
            shown = shown_by_env(self.reason_to_play)
            self._check_other_envs(self._try_agents(shown.rows, shown.size))

    @property
    def is_asked_row_by_row(self) -> bool:
        return any(caller.form != ANY_BATCH for caller in self._callers)

    @property
    def needs_plain_loop(self) -> bool:
        """Whether the policy may be unable to follow many networks at once."""
        is_unsure = not self._can_replay_draws or any(caller.memory is not None for caller in self._callers)
        return any(trial.may_remember for trial in self._of_agents) or (self.is_asked_row_by_row and is_unsure)

    @property
    def may_share_draws(self) -> bool:
        """Whether one draw may reach several rows of a batch, so that their episodes are not independent."""
        return not self._is_stock and (self._actor.is_mixed or bool(self.obstacle))

    @property
    def obstacle(self) -> str:
        """Why the policy is no table. It is empty if it is one."""
        if any(caller.memory is not None for caller in self._callers):
            return "the policy has memory"
        # Stated probabilities cover the draws of a policy's actions.
        of_actions = [*self._of_maps, *([] if self._actor.is_mixed else self._of_agents)]
        return self._obstacle_in("the policy", of_actions, self._of_probabilities)

    def ask_again(self) -> None:
        """For a policy that has been asked in every state, which may have brought out a habit that a sample missed."""
        of_policy = [] if self._is_stock else self._of_probabilities or self._of_agents[-1:]
        for trial in [*self._of_maps, *of_policy]:
            trial.ask_again()

    def _obstacle_in(self, name: str, trials: list[Trial], stated: list[Trial]) -> str:
        if any(trial.draws for trial in trials):
            return f"{name} draws random numbers"
        if any(trial.varies for trial in trials + stated):
            return f"{name} is random, has memory, or mixes the rows of a batch"
        if any(trial.changes for trial in trials + stated) and self._method != "exact":
            return f'{name} changes as it is called (if it only logs, pass method="exact")'
        return ""

    def _try_maps(self, pairing: Pairing) -> str:
        """Return why the env must be stepped, unless its maps are fixed rules, and the same in every copy."""
        (own, *others), (supplied, *others_supplied) = self._target.stacks, pairing.supplied.stacks
        view, is_agent = View((*own, *supplied)), isinstance(self._actor, AgentActor)
        twins = [View((*one, *supplied)) for one in others] + [View((*own, *one)) for one in others_supplied]
        names, wrappers = names_of(view.maps), [layer.wrapper for layer in view.maps]

        def ask(rows: np.ndarray, first: bool, view: View = view) -> Any:
            return view.observe(self._states[rows]), view.decode(rows_of(actions, rows))

        try:
            space = self._callers[0].action_space if is_agent else self._target.space(Part.ACTIONS)
            (batches := batch_space(copy.deepcopy(space), _FEW_STATES)).seed(0)
            actions, rows = batches.sample(), np.arange(_FEW_STATES)
            # A fingerprint leaves out an env, so it is given each wrapper in parts.
            parts = [part for one in wrappers for part in (type(one), vars(one).get("func"), vars(one))]
            self._of_maps.append(trial := Trial(ask, parts, _FEW_STATES))
            trial.ask_again(_SMALL_BATCHES * trial.keeps)  # Another map may read what this one keeps.
            are_alike = all(agree(ask(rows, True, twin), trial.first_answers) for twin in twins)
        except Exception as error:
            return f"{names} {_failure(error)}"
        if self._method != "simulate":
            trial.check_one_value(f"env: {names}")
        if obstacle := self._obstacle_in(names, [trial], []):
            return obstacle
        if any(map(trial.goes_by_state, filter(is_readable, trial.last.envs))):
            return f"{names} uses the env's state"
        return "" if are_alike else "the copies differ"

    def _try_on_model(self) -> str:
        """Return why the env must be stepped, if the policy gives a reason."""
        actor, env = self._actor, self._target.env
        try:
            trial = self._try_agents(lambda rows: actor.shown_in(self._states.take(rows, axis=0)), _STATES)
        except Exception as error:
            if env is None or isinstance(error, UnclearPolicyError):
                raise
            return f"the policy {_failure(error)}"  # It may know only what its own env can show.
        if self._is_stock:
            return ""

        self._can_replay_draws = trial.can_replay_draws()
        if self._can_replay_draws and env is not None and trial.goes_by_state(env):
            return "the policy reads the env"
        is_unsure = not self._can_replay_draws or self.needs_plain_loop
        if is_unsure and any(nesting.overlap(own, env) for own in filter(is_readable, trial.last.envs)):
            return "the policy holds the env, and may read it"
        self._check_other_envs(trial)
        if isinstance(actor, AgentActor) and actor.is_mixed:

            def stated(rows: np.ndarray, first: bool) -> np.ndarray:
                probabilities = actor.probabilities(actor.shown_in(self._states[rows]))
                trial.answers(rows, first)  # A memory of this call would show in the next.
                return probabilities

            self._of_probabilities.append(Trial(stated, [self._callers[0].agent], _FEW_STATES))
        elif not self.obstacle and (self.has_maps or not self.is_asked_row_by_row):
            trial.ask_again(_SMALL_BATCHES)
        return ""

    def _check_other_envs(self, trial: Trial) -> None:
        others = [own for own in filter(is_readable, trial.last.envs) if not nesting.overlap(own, self._target.env)]
        is_testable = others and not self.needs_plain_loop and trial.can_replay_draws()
        if is_testable and any(trial.goes_by_state(own, writes_count=False) for own in others):
            raise InputError(
                "policy: reads the state of an env that is not the one being scored, and so acts on wherever that "
                "env was left. Pass the env that it reads."
            )

    def _try_agents(self, shown_at: Callable[[np.ndarray], Question], size: int) -> Trial:
        """Set each caller's form, and refuse a policy that has no one value."""
        actor, callers, env = self._actor, self._callers, self._target.env

        def keep(trial: Trial) -> None:
            self._of_agents.append(trial)
            if self._method != "simulate" and not any(own.keywords & {"state", "episode_start"} for own in callers):
                trial.check_one_value("policy:")

        def ask(rows: np.ndarray, first: bool) -> Any:
            members = zip(callers, actor.questions(shown_at(rows)), strict=True)
            return tuple(caller(question, first or caller.memory is not None) for caller, question in members)

        for caller, question in zip(callers, actor.questions(shown_at(np.arange(min(size, _FEW_STATES)))), strict=True):
            sb3.check_normaliser(caller.agent, question.observations, caller.is_normalised)
            try:
                if not caller.is_stock:
                    keep(find_form(caller, question, env.num_envs if nesting.is_vector_env(env) else 0))
            except Exception as error:
                if isinstance(actor, AgentActor) or isinstance(error, UnclearPolicyError):
                    raise
                raise InputError(f"policy: a sensor's policy fails with {error!r}. {LIST_IS_A_TEAM}") from error
        size = TRIAL_SIZE if self._is_stock else min(size, _FEW_STATES) if self.is_asked_row_by_row else size
        trial = Trial(ask, [caller.agent for caller in callers], size)
        if self._is_stock:  # Neither a near tie that rounding decides, nor another thread's draw, counts against it.
            trial.varies, trial.draws = False, trial.draws and (trial.varies or not callers[0].deterministic)
        keep(trial)
        return trial
