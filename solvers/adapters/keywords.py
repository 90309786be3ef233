"""Finds which keywords of Stable-Baselines3's `predict` a user's agent takes."""

import inspect
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

_MEMORY = {"state", "episode_start"}
_USUAL = {"deterministic", *_MEMORY}


def _parameters(function: Any) -> tuple[list[str], bool]:
    """The names of its own parameters, and whether it also takes `**kwargs`."""
    try:
        parameters = inspect.signature(function, follow_wrapped=False).parameters.values()
    except (TypeError, ValueError):  # Compiled functions may have no signature.
        return [], hasattr(function, "__wrapped__")
    return [own.name for own in parameters], any(own.kind is own.VAR_KEYWORD for own in parameters)


def _names_behind(function: Any, depth: int = 8) -> Iterator[str]:
    """The parameters of a function, and of any that it decorates, with `functools.wraps` or without."""
    names, takes_any = _parameters(function)
    yield from names
    inner = [getattr(function, "__wrapped__", None)]
    for cell in getattr(function, "__closure__", None) or ():
        with suppress(ValueError):  # The cell is empty.
            inner.append(cell.cell_contents)
    for own in filter(inspect.isroutine, inner if takes_any and depth else []):
        yield from _names_behind(own, depth - 1)


def keywords_of(agent: Any) -> tuple[set[str], set[str]]:
    """The keywords to offer, and those among them that are guesses, which the agent may yet refuse.

    Behind `**kwargs`, a keyword may be meant for a decorated function, a parent class or a model that the agent holds.
    A plain function is offered only its memory.
    """
    has_predict = hasattr(agent, "predict")
    function, offered = (agent.predict, {*_USUAL, "action_masks"}) if has_predict else (agent, _MEMORY)
    names, takes_any = _parameters(function)
    named, guessed = offered.intersection(names[1:]), set[str]()
    if takes_any:
        guessed.update(_names_behind(function))
    if takes_any and has_predict:
        held = map(type, getattr(agent, "__dict__", {}).values())
        methods = [getattr(kind, "predict", None) for kind in (*type(agent).__mro__, *held)]
        guessed.update(_USUAL, *map(_names_behind, filter(None, methods)))
    guessed = (guessed & offered) - named
    return named | guessed, guessed
