"""Asks a policy about one batch, and finds what the asking did to the policy."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from solvers.adapters import sb3
from solvers.adapters.actors import Actor
from solvers.adapters.caller import answers_agree
from solvers.adapters.generators import draws_from_process
from solvers.adapters.isolation.envs import OtherEnvWasRead
from solvers.adapters.isolation.episodes import Isolation
from solvers.adapters.isolation.restart import start_again_after
from solvers.adapters.isolation.snapshot import Change, Snapshot

# Asks an actor about these rows of one batch of observations.
Ask = Callable[[Actor, slice], Any]
_ALL_ROWS, _LAST_ROWS = slice(None), slice(-7, None)


class Effects(NamedTuple):
    """What calling a policy does to it, by the names of its variables."""

    grown: list[str]  # what a call leaves changed for good
    written: set[str]  # reused buffers, and variables that were only set


def roots_of(actor: Actor, env: Any) -> dict[str, Any]:
    """The user's objects, under the names that notes give them."""
    agents = [caller.agent for caller in actor.callers if sb3.may_run_users_code(caller.agent)]
    roots = {"policy" if len(agents) == 1 else f"policy[{place}]": agent for place, agent in enumerate(agents)}
    # An installed class is not looked into, but the one method that we call is.
    methods = {
        f"{name}.{own}": getattr(type(roots[name]), own, None) for name in roots for own in ("predict", "__call__")
    }
    return {name: root for name, root in (roots | methods | {"env": env}).items() if root is not None}


def _outcome(isolation: Isolation, ask: Ask, actor: Actor, rows: slice) -> Any:
    try:
        return ask(actor, rows)
    except OtherEnvWasRead:
        raise
    except Exception as error:
        start_again_after(error, isolation.settings)
        return error


@contextmanager
def _fresh_copy(isolation: Isolation, ask: Ask) -> Iterator[tuple[Callable[[slice], Any], Callable[[], Snapshot]]]:
    """A fresh copy, as a function that asks it and one that takes a snapshot of it."""
    # A normaliser that learns from the policy's calls would do so in the original, so it must in this copy too.
    isolation.freezes_normalisers = False
    env = isolation.env if isolation.plays else None
    with isolation.episode(renews_jax_keys=False) as actor:
        yield (
            partial(_outcome, isolation, ask, actor),
            partial(Snapshot, roots_of(actor, env), reads_large=not isolation.settings.shares_large),
        )


def outcome_of(isolation: Isolation, ask: Ask) -> Any:
    """The answers of a fresh copy, or of the policy itself if the isolation keeps that; or the error that it raised."""
    with _fresh_copy(isolation, ask) as (answer, _):
        return answer(_ALL_ROWS)


def outcomes_agree(first: Any, second: Any) -> bool:
    if isinstance(first, Exception) or isinstance(second, Exception):
        return type(first).__name__ == type(second).__name__  # A copy may have its own copy of the error's class.
    return answers_agree(first, second)


def effects_of_asking(isolate: Callable[[], Isolation], ask: Ask) -> Effects:
    """Try a copy on the batch, and look at what that changed in it.

    A reused buffer, or a table that is loaded at the first call, keeps no trace of earlier observations. So if the
    copy writes anything, it is asked about a few rows more, and must then equal a copy that has seen only those.
    """
    with _fresh_copy(isolation := isolate(), ask) as (answer, snapshot):
        before = snapshot()
        has_drawn = draws_from_process(lambda: answer(_ALL_ROWS)) or isolation.generators.have_drawn()
        changes = before.changes()
        if changes and not has_drawn and Change.GREW not in changes.values():
            after_one_call = snapshot()
            answers = answer(_LAST_ROWS)
            changes |= after_one_call.changes()
            contents = snapshot().contents()
    grown = [name for name, change in changes.items() if change is Change.GREW]
    if grown or has_drawn or not changes:
        return Effects(grown or ["a random generator"] * has_drawn, set())
    with _fresh_copy(isolate(), ask) as (answer, snapshot):
        keeps_no_trace = outcomes_agree(answers, answer(_LAST_ROWS)) and contents == snapshot().contents()
    return Effects([], set(changes)) if keeps_no_trace else Effects(list(changes), set())
