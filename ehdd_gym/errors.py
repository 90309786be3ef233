"""The errors that users are meant to read, and the checks that many modules share."""

import difflib
import importlib
import inspect
import numbers
import warnings
from collections.abc import Iterable
from types import ModuleType

import numpy as np

OUR_PACKAGES = ("ehdd_gym", "solvers", "baselines")


class InputError(ValueError):
    """Bad input. The message names the field or file, and the remedy."""


class TooLargeError(InputError):
    """A job refused before it took any memory. The message gives its size and the alternative."""


class UnknownArgumentError(InputError, TypeError):
    """A keyword that an env does not take. Libraries that try optional keywords expect a `TypeError`."""


class UnknownNameError(InputError, KeyError):
    """A name that a collection lacks. Code that looks names up expects a `KeyError`."""

    __str__ = InputError.__str__  # A KeyError would put the message in quotes.


class NoSuchResultError(InputError, AttributeError):
    """A figure that this result does not have. `hasattr` expects an `AttributeError`."""


class UnplayableError(InputError):
    """A policy's value on an env cannot be found by playing it."""


class UnsettledError(UnplayableError):
    """A simulation does not reach the long run, so it can give no interval for it."""


class UnclearPolicyError(InputError):
    """A policy answers, but its answers would give it no one value, or not the one that it was trained for."""


class NewerFormatError(InputError):
    """A sound file that a later release wrote."""


class ChangedProblemWarning(UserWarning):
    """A wrapper or subclass may change the rewards, actions, start or dynamics, so the env may not be its scenario."""


class MissingExtraError(ImportError):
    """An optional dependency is absent. The message gives the install command."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep in our packages the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in OUR_PACKAGES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def require(module: str, extra: str) -> ModuleType:
    """Import a module that comes with an extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module}, which could not be imported ({error}). "
            f'In a clone of ehdd-gym, run: pip install ".[{extra}]"'
        ) from error


def suggest(word: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them all."""
    names = list(known)
    typed = str(word).lower()
    by_lower_case = {name.lower(): name for name in names}
    near = difflib.get_close_matches(typed, by_lower_case, n=1)
    near = near or [name for name in by_lower_case if len(typed) > 2 and typed in name]
    return f"Did you mean {by_lower_case[near[0]]!r}?" if near else f"Choose from: {', '.join(names)}."


def check_choice(field: str, value: object, choices: Iterable[str]) -> None:
    names = list(choices)
    if value not in names:
        raise InputError(f"{field}: {value!r} is not known. {suggest(value, names)}")


def check_flag(field: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{field}: give True or False, not {value!r}.")
    return bool(value)


def check_count(field: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{field}: give a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_positive(field: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < float("inf"):
        raise InputError(f"{field}: give a finite number above 0, not {value!r}.")
    return float(value)
