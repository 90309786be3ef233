"""Finds out whether an agent takes a batch of observations or one at a time.

An agent may size its memory at its first call. So it is first asked as a plain loop on its env would ask it, and is
tried on other batches only once it has shown no memory.
"""

import math
import traceback
from contextlib import suppress
from typing import Any

import numpy as np

from ehdd_gym.errors import UnclearPolicyError
from solvers.adapters.arrays import agree, leaves, rows_of
from solvers.adapters.caller import ANY_BATCH, ONE_OBSERVATION, Caller, Question
from solvers.adapters.trial import Trial

# An answer to one observation may have the length of one of these batches by chance, but not of both.
TRIAL_SIZE, _SMALL_TRIAL_SIZE = 61, 7
_ROWS, _ROWS_TRIED_APART, _CALLS_TO_SEE_EXPLORING = np.arange(TRIAL_SIZE), 16, 1000


def _progress(error: Exception) -> list[float]:
    """How far each of the agent's functions had run. Our own errors come after it has answered."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    calls = [place for place, frame in enumerate(frames) if frame.f_code is Caller.call_agent.__code__]
    return [frame.f_lasti for frame in frames[calls[-1] + 1 :]] if calls else [math.inf]


def _likeliest(batch: Exception, alone: Exception) -> Exception:
    """Of an agent that fails in every form: the error from the one in which it got further."""
    batch.add_note("That was with a batch of observations.")
    alone.add_note("That was with one observation.")
    error, other = (alone, batch) if [math.inf] > _progress(alone) > _progress(batch) else (batch, alone)
    error.__context__ = error.__context__ or other
    return error


def _keeps_rows_apart(trial: Trial) -> bool:
    """Whether a random agent's action in one row stays as it is when the other rows become the same, or blank."""
    for row in range(_ROWS_TRIED_APART):
        mixed, *others = (trial.with_same_draws(np.where(row == _ROWS, row, own)) for own in (_ROWS, row, TRIAL_SIZE))
        if any(own is None or mixed is None or not agree(rows_of(mixed, row), rows_of(own, row)) for own in others):
            return False
        trial.answers(_ROWS)  # The next row meets other draws.
    return True


def find_form(caller: Caller, question: Question, env_size: int) -> Trial:
    """Set the caller's form, and return the trial of its first calls. `env_size` is 0 for a single env."""
    question = question.rows(np.append(_ROWS, 0))
    with suppress(TypeError):  # One more row is blank, unless these arrays cannot be written to.
        for part in leaves(question.observations):
            part[TRIAL_SIZE] = 0

    def ask(rows: np.ndarray, first: bool) -> Any:
        return caller(question.rows(rows), first or caller.memory is not None)

    takes_starts, errors = "episode_start" in caller.keywords, {}
    forms = [max(env_size, 1), ONE_OBSERVATION] if env_size or takes_starts else [ONE_OBSERVATION, 1]
    for caller.form in [*forms, TRIAL_SIZE]:
        try:
            trial = Trial(ask, [caller.agent], _SMALL_TRIAL_SIZE if caller.form < 2 else TRIAL_SIZE)
            break
        except Exception as error:
            errors[caller.form] = error
    else:
        raise _likeliest(errors[TRIAL_SIZE], errors[ONE_OBSERVATION])
    if (trial.may_remember and trial.varies) or (takes_starts and (trial.changes or trial.keeps)):
        return trial

    plain_answers, plain_form, caller.form = trial.answers(_ROWS), caller.form, ANY_BATCH
    # An ε-greedy rule may take any batch on every call but the rare one that explores.
    batches = [_ROWS[:_SMALL_TRIAL_SIZE]] * (_CALLS_TO_SEE_EXPLORING if trial.draws else 1) + [_ROWS]
    if any(trial.answers(rows) is None for rows in batches):
        caller.form = plain_form
    elif trial.draws:
        # Where its draws cannot be replayed, only an agent that takes nothing but batches is trusted with them.
        if not _keeps_rows_apart(trial) and (plain_form == ONE_OBSERVATION or trial.can_replay_draws()):
            caller.form = plain_form
    elif not agree(answers := trial.answers(_ROWS), plain_answers):
        is_fixed_rule = agree(trial.answers(_ROWS[::-1]), rows_of(answers, _ROWS[::-1]))
        caller.form, trial.varies = plain_form, True
        if plain_form == ONE_OBSERVATION and is_fixed_rule and agree(trial.answers(_ROWS), plain_answers):
            raise UnclearPolicyError(
                "policy: acts differently on one observation alone and on the same one in a batch, so it is not clear "
                "which it takes. Make it refuse the other: for one, begin with `assert observation.ndim == 1`."
            )
    return trial
