"""Finds out, by trying copies of it, whether an agent takes a batch of observations or one at a time."""

from typing import Any

import numpy as np

from ehdd_gym.errors import InputError
from solvers.adapters import sb3
from solvers.adapters.caller import Form, Question, map_arrays
from solvers.adapters.isolation import Isolation, is_write_to_shared
from solvers.adapters.pairing import LIST_IS_A_TEAM, Pairing

# An answer to one observation may have the length of one of these batches by chance, but not of both.
TRIAL_SIZE, _SMALL_TRIAL_SIZE = 61, 7
_AMBIGUOUS = (
    "policy: acts differently on one observation alone and on the same one in a batch, so it is not clear which it "
    "takes. Make it refuse the other: for one observation, begin with `assert observation.ndim == 1`."
)


def _try(isolation: Isolation, form: Form, questions: list[Question], *batches: list[int]) -> list[Any]:
    """For each caller of a new copy, its answers to these batches of rows, or else its error."""
    outcomes: list[Any] = []
    with isolation.episode(renews_jax_keys=False) as actor:
        for caller, question in zip(actor.callers, questions, strict=True):
            caller.form = form
            try:
                outcomes.append([caller(question.rows(rows)) for rows in batches])
            except Exception as error:
                if is_write_to_shared(error):
                    raise
                outcomes.append(error)
    return outcomes


def _fails(outcome: Any) -> bool:
    return isinstance(outcome, Exception)


def _agree(first: Any, second: Any, rows: slice = slice(None)) -> bool:
    """Whether the first answers are these rows of the second, but for a network's rounding."""
    verdicts: list[bool] = []
    map_arrays(
        lambda own, other: verdicts.append(np.allclose(own.ravel(), other[rows].ravel(), 0, 1e-4)), first, second
    )
    return all(verdicts)


def _refusal(as_batch: Exception, alone: Exception, is_team: bool) -> Exception:
    if is_team:
        return InputError(f"policy: a sensor's policy fails on what that sensor sees ({as_batch!r}). {LIST_IS_A_TEAM}")
    as_batch.add_note(f"That was with a batch of observations. With one observation, the policy gave {alone!r}.")
    return as_batch


def find_forms(pairing: Pairing, isolation: Isolation, questions: list[Question], env_size: int = 0) -> list[int]:
    """Sets each caller's form, and returns the places of those that were seen to act alike in both.

    `questions` have `TRIAL_SIZE` rows. `env_size` is the batch of the env that is played, if one is.
    """
    callers, rows, backwards = pairing.actor.callers, list(range(TRIAL_SIZE)), slice(None, None, -1)
    if all(sb3.network_of(caller.agent) is not None for caller in callers):
        return []
    small = _try(isolation, Form.BATCH, questions, rows[:_SMALL_TRIAL_SIZE])
    batch = _try(isolation, Form.BATCH, questions, rows, rows)
    alone = _try(isolation, Form.ONE_OBSERVATION, questions, rows, rows[backwards])
    env_batches = [[row] for row in rows] if env_size == 1 else [[row % TRIAL_SIZE for row in range(env_size)]]
    as_env = _try(isolation, Form.ENV_BATCH, questions, *env_batches) if env_size else batch
    take_either = []
    for place, caller in enumerate(callers):
        takes_batch = not (_fails(small[place]) or _fails(batch[place]))
        if _fails(alone[place]):
            if not takes_batch and (not env_size or _fails(as_env[place])):
                error = small[place] if _fails(small[place]) else batch[place]
                raise _refusal(error, alone[place], pairing.reads_states) from error.__cause__
            caller.form = Form.BATCH if takes_batch else Form.ENV_BATCH
            continue
        # Asking it for one observation at a time is right either way, unless that is a misread batch.
        caller.form = Form.ONE_OBSERVATION
        if isolation.generators.have_drawn() or not _agree(alone[place][0], alone[place][1], backwards):
            continue
        if takes_batch and _agree(alone[place][0], batch[place][0]):
            caller.form = Form.BATCH
            take_either.append(place)
        elif takes_batch and _agree(*batch[place]):
            raise InputError(_AMBIGUOUS)
        elif env_size == 1 and not _fails(as_env[place]):
            in_rows = map_arrays(lambda *parts: np.concatenate(parts), *as_env[place])
            if np.shape(in_rows) == np.shape(alone[place][0]) and not _agree(alone[place][0], in_rows):
                raise InputError(_AMBIGUOUS)
    return take_either
