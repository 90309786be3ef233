"""A hash of the user's training function, so that a stored run is not taken for that of an edited one."""

import hashlib
import io
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from ehdd_gym.errors import OUR_PACKAGES

# These are libraries even where they are installed from a checkout.
_LIBRARIES = {*OUR_PACKAGES, "gymnasium", "stable_baselines3", "sb3_contrib", "pettingzoo"}


def _is_installed(file: str) -> bool:
    path = PurePath(file)
    in_python = path.is_relative_to(PurePath(os.__file__).parent) or file.endswith(tuple(EXTENSION_SUFFIXES))
    return in_python or not {"site-packages", "dist-packages"}.isdisjoint(path.parts)


def _is_users(module_name: object) -> bool:
    """Whether a module is the running script or notebook, whatever its file is called, or is not installed."""
    name = str(module_name)
    package = name.partition(".")[0]
    if name in ("__main__", "__mp_main__") or package in _LIBRARIES:
        return package not in _LIBRARIES
    files = [file for own in (name, package) if (file := getattr(sys.modules.get(own), "__file__", None))]
    return not any(map(_is_installed, files)) if files else package not in sys.stdlib_module_names


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _parts_of(item: FunctionType | type | ModuleType) -> list[Any]:
    """Return what decides how a function, a class or a module of the user's behaves."""
    if isinstance(item, FunctionType):
        used = {name: item.__globals__[name] for name in _names_in(item.__code__) if name in item.__globals__}
        enclosed = [cell.cell_contents for cell in item.__closure__ or ()]
        return [item.__code__, item.__defaults__, item.__kwdefaults__, used, enclosed]
    members = {
        name: member
        for name, member in vars(item).items()
        if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))
    }
    return [getattr(item, "__bases__", ()), members]


class _Describer(cloudpickle.Pickler):
    """Pickles the user's own code by its contents, and a library's by its name. The result is never loaded."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self._described: set[Any] = set()

    def persistent_id(self, item: Any) -> Any:
        """Return what is pickled in an object's place, or None for the object itself."""
        if isinstance(item, CodeType):  # Its line numbers are left out, so a new comment changes nothing.
            return item.co_code, item.co_consts, item.co_names, item.co_varnames
        if isinstance(item, set | frozenset):  # Its order changes from one process to the next.
            return sorted(map(repr, item))
        if not isinstance(item, FunctionType | type | ModuleType):
            return None
        if not _is_users(item.__name__ if isinstance(item, ModuleType) else item.__module__):
            return None
        if item in self._described:
            return item.__name__
        self._described.add(item)
        return item.__name__, _parts_of(item)


def fingerprint(function: Callable[..., Any]) -> str | None:
    """Return a hash of the function's code, and of the variables, functions and classes of the user's that it names.

    It is None if one of those cannot be pickled.
    """
    description = io.BytesIO()
    try:
        _Describer(description).dump(function)
    except (pickle.PicklingError, TypeError, ValueError, RuntimeError, AttributeError):
        return None
    return hashlib.sha256(description.getvalue()).hexdigest()
