"""Finds out, by trying copies of it, whether an agent takes a batch of observations or one at a time."""

import math
from functools import partial
from typing import Any

import numpy as np

from ehdd_gym.errors import InputError
from solvers.adapters import sb3
from solvers.adapters.actors import Actor
from solvers.adapters.caller import Caller, Form, Question, answers_agree, map_arrays, policy_frames
from solvers.adapters.generators import PrivateGenerators
from solvers.adapters.isolation import Isolation, Isolator
from solvers.adapters.pairing import LIST_IS_A_TEAM, Pairing

# An answer to one observation may have the length of one of these batches by chance, but not of both.
TRIAL_SIZE, _SMALL_TRIAL_SIZE = 61, 7
_ROWS = list(range(TRIAL_SIZE))
_ROWS_TRIED_APART, _CALLS_TRIED_APART, _CALLS_TO_SEE_EXPLORING = 16, 3, 1000
_AMBIGUOUS = (
    "policy: acts differently on one observation alone and on the same one in a batch, so it is not clear which it "
    "takes. Make it refuse the other: for one observation, begin with `assert observation.ndim == 1`."
)


class _Trials:
    """Asks new copies of one caller. Those with the same seed meet the same draws."""

    def __init__(self, isolator: Isolator, isolation: Isolation, place: int, question: Question) -> None:
        self._isolator, self._isolation, self._place, self._question = isolator, isolation, place, question
        self.errors: dict[Form, Exception] = {}

    def ask(self, form: Form, *batches: list[int], kept: Any = slice(None), blanked: Any = (), seed: int = 0) -> Any:
        """The `kept` rows of its answers to these batches of rows, joined; or None if it fails."""

        def blank(part: np.ndarray) -> np.ndarray:
            part[list(blanked)] = 0
            return part

        self._isolation.generators = PrivateGenerators(seed)
        with self._isolation.episode(renews_jax_keys=False, place=self._place) as caller:
            caller.form, answers = form, []
            try:
                for call, rows in enumerate(batches):
                    question = self._question.rows(rows)
                    answer = caller(question._replace(observations=map_arrays(blank, question.observations)), call == 0)
                    answers.append(map_arrays(lambda part: part[kept], answer))
            except Exception as error:
                self._isolator.start_again_after(error)
                self.errors.setdefault(form, error)
                return None
        return map_arrays(lambda *parts: np.concatenate(parts), *answers)

    def settle_keywords(self, caller: Caller) -> None:
        """Withdraw each guessed keyword that the agent refuses."""
        while caller.guessed_keywords:
            self.ask(Form.BATCH, _ROWS[:_SMALL_TRIAL_SIZE])
            self.ask(Form.ONE_OBSERVATION, _ROWS[:1])
            errors, self.errors = self.errors, {}
            if not any(map(caller.withdraw_keyword, errors.values())):
                return

    def likeliest_error(self) -> Exception:
        """Of an agent that fails in both forms: the error from the one in which it got further."""

        def progress(error: Exception) -> list[float]:
            return [*policy_frames(error)] or [math.inf]  # Our own errors come after the agent has answered.

        batch, alone = self.errors[Form.BATCH], self.errors[Form.ONE_OBSERVATION]
        batch.add_note("That was with a batch of observations.")
        alone.add_note("That was with one observation.")
        is_alone_further = bool(policy_frames(alone)) and progress(alone) > progress(batch)
        error, other = (alone, batch) if is_alone_further else (batch, alone)
        error.__context__ = error.__context__ or other
        return error

    def keeps_rows_apart(self) -> bool:
        """Whether a row's actions stay as they are when the other rows become the same observation, or zeros."""
        for row in _ROWS[:_ROWS_TRIED_APART]:
            ask = partial(self.ask, Form.BATCH, kept=[row], seed=row)
            mixed, repeated = ([rows] * _CALLS_TRIED_APART for rows in (_ROWS, [row] * TRIAL_SIZE))
            answers = ask(*mixed)
            if not (
                answers_agree(answers, ask(*repeated)) and answers_agree(answers, ask(*mixed, blanked={*_ROWS} - {row}))
            ):
                return False
        return True

    def is_fixed_rule(self, form: Form, answers: Any) -> bool:
        """Whether it gives these answers again when it is asked a second and a third time, in the other order."""
        again = self.ask(form, _ROWS[::-1], _ROWS[::-1], _ROWS[::-1], kept=slice(None, None, -1))
        return answers_agree(again, map_arrays(lambda part: np.concatenate([part] * 3), answers))

    def find_form(self, env_size: int) -> Form | None:
        small, batch = (self.ask(Form.BATCH, _ROWS[:size]) for size in (_SMALL_TRIAL_SIZE, TRIAL_SIZE))
        takes_batch, alone = small is not None and batch is not None, self.ask(Form.ONE_OBSERVATION, _ROWS)
        if alone is None:
            if takes_batch:
                return Form.BATCH
            as_env = self.ask(Form.ENV_BATCH, [row % TRIAL_SIZE for row in range(env_size)]) if env_size else None
            return None if as_env is None else Form.ENV_BATCH
        # It answers one observation. That may yet be a function of batches that has misread it.
        is_fixed = self.is_fixed_rule(Form.ONE_OBSERVATION, alone)
        if takes_batch:
            rival = batch if is_fixed and self.is_fixed_rule(Form.BATCH, batch) else None
        else:
            rival = self.ask(Form.BATCH, *([row] for row in _ROWS)) if is_fixed and env_size == 1 else None
        if rival is not None and not answers_agree(alone, rival):
            raise InputError(_AMBIGUOUS)
        # Where it takes either, one at a time is always right, and a batch is far quicker.
        if not (takes_batch and self.keeps_rows_apart()):
            return Form.ONE_OBSERVATION
        # An ε-greedy rule may take a batch on every call but the rare one that explores.
        calls = _CALLS_TO_SEE_EXPLORING if self._isolation.generators.have_drawn() else 1
        always_takes_batch = self.ask(Form.BATCH, *[_ROWS[:_SMALL_TRIAL_SIZE]] * calls) is not None
        return Form.BATCH if always_takes_batch else Form.ONE_OBSERVATION


def _ask_in_form(place: int, form: Form, question: Question, actor: Actor, rows: slice) -> Any:
    actor.callers[place].form = form
    return actor.callers[place](question.rows(rows))


def find_forms(
    pairing: Pairing, isolator: Isolator, isolation: Isolation, questions: list[Question], env_size: int = 0
) -> None:
    """Sets each caller's form. `questions` have `TRIAL_SIZE` rows, and `env_size` is the batch of a played env."""
    for place, (caller, question) in enumerate(zip(pairing.actor.callers, questions, strict=True)):
        trials, failure = _Trials(isolator, isolation, place, question), None
        trials.settle_keywords(caller)
        try:
            if form := Form.BATCH if sb3.network_of(caller.agent) is not None else trials.find_form(env_size):
                caller.form = form
                continue
        except InputError as ambiguity:
            failure = ambiguity
        # It may be only the copy that fits no form.
        for form in (Form.BATCH, Form.ONE_OBSERVATION):
            isolator.check(partial(_ask_in_form, place, form, question))
        if failure or not pairing.reads_states:
            raise failure or trials.likeliest_error()
        error = trials.likeliest_error()
        raise InputError(f"policy: a sensor's policy fails on what it sees ({error!r}). {LIST_IS_A_TEAM}") from error


def check_on_env(pairing: Pairing, isolator: Isolator, questions: list[Question], env_size: int) -> None:
    """Have the copy checked on what a played env showed, once each caller's form is known."""
    if any(caller.form is Form.ENV_BATCH for caller in pairing.actor.callers):
        questions = [question.rows(list(range(env_size))) for question in questions]

    def ask(actor: Actor, rows: slice) -> Any:
        return tuple(caller(question.rows(rows)) for caller, question in zip(actor.callers, questions, strict=True))

    isolator.check(ask)
