"""Sorts objects for the copier and the snapshots: the user's code, constants, and what cannot be copied."""

import enum
import functools
import inspect
import os
import re
import sys
import threading
import types
import weakref
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import PurePath
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from ehdd_gym import encodings
from ehdd_gym.envs.nesting import loaded_classes
from ehdd_gym.errors import OUR_PACKAGES
from ehdd_gym.model import Model
from ehdd_gym.scenario import Scenario
from ehdd_gym.traces import Trace
from solvers.adapters.actors import View
from solvers.adapters.generators import is_jax_key
from solvers.core.policy import MixedPolicy, SolvedPolicy

# Past this length, a list is taken for a store of data, such as a replay buffer.
LONG_LENGTH = 20_000
_LOCKS = type(threading.Lock()), type(threading.RLock())
ATOMS = {type(None), bool, int, float, complex, str, bytes, range, object, types.MappingProxyType, *_LOCKS}
_CONSTANTS = (
    *(np.generic, np.dtype, np.ufunc, enum.Enum, PurePath, re.Pattern),
    *(Scenario, Model, Trace, EnvSpec, View, encodings.RawActions, encodings.RawObservations),
)
_UNCHANGING = (tuple, frozenset, types.MethodType, staticmethod, classmethod, property, functools.cached_property)
# Objects of these packages hold nothing that scoring could change, or are compiled code.
_CONSTANT_PACKAGES = {"dataclasses", "typing", "logging", "numba", "jax", "jaxlib", "optax"}
# Objects of these stand for something outside themselves, which a copy would lose touch with.
_UNCOPYABLE_PACKAGES = {"asyncio", "concurrent", "multiprocessing", "queue", "tempfile", "threading", "matplotlib"}
# These are libraries even where they are installed from a checkout.
_LIBRARIES = {*OUR_PACKAGES, "gymnasium", "stable_baselines3", "sb3_contrib", "pettingzoo"}
IMMUTABLE_TYPE = 1 << 8  # CPython's flag for a class that is written in C
# Its keys are weak, since a copied class keeps a whole copy of the policy alive.
_classes_of_constants = weakref.WeakKeyDictionary[type, bool]()


@functools.cache
def _is_installed(file: str) -> bool:
    path = PurePath(file)
    in_python = path.is_relative_to(PurePath(os.__file__).parent) or file.endswith(tuple(EXTENSION_SUFFIXES))
    return in_python or not {"site-packages", "dist-packages"}.isdisjoint(path.parts)


def is_users(module_name: object) -> bool:
    """Whether a module is the running script or notebook, whatever its file is called, or is not installed."""
    name = str(module_name)
    package = name.partition(".")[0]
    if name in ("__main__", "__mp_main__") or package in _LIBRARIES:
        return package not in _LIBRARIES
    files = [file for own in (name, package) if (file := getattr(sys.modules.get(own), "__file__", None))]
    return not any(map(_is_installed, files)) if files else package not in sys.stdlib_module_names


def is_users_class(kind: type) -> bool:
    """Whether it is the user's, and no library knows it by its identity, as JAX knows a pytree's class."""
    if kind.__flags__ & IMMUTABLE_TYPE or not (isinstance(kind.__module__, str) and is_users(kind.__module__)):
        return False
    is_jax_tree = getattr(sys.modules.get("jax.tree_util"), "is_tree_node", lambda kind: False)
    return not (issubclass(kind, (enum.Enum, *loaded_classes("flax.linen", "Module"))) or is_jax_tree(kind))


def may_hold_users_objects(function: types.FunctionType) -> bool:
    """Whether it is the user's function, or a closure that a library made."""
    return is_users(function.__module__) or "<locals>" in function.__qualname__


def _package(item: Any) -> str:
    return str((item if issubclass(type(item), type | types.FunctionType) else type(item)).__module__).partition(".")[0]


def _is_class_of_constants(kind: type) -> bool:
    if issubclass(kind, SolvedPolicy):
        return not issubclass(kind, MixedPolicy)
    of_libraries = (
        *loaded_classes("flax.linen", "Module"),
        *loaded_classes("stable_baselines3.common.logger", "Logger"),
        *loaded_classes("torch", "device", "dtype"),
        *loaded_classes("torch._dynamo.eval_frame", "_TorchDynamoContext"),
    )
    return issubclass(kind, _CONSTANTS + of_libraries)


def is_constant(item: Any) -> bool:
    """Whether scoring cannot change it, so that it needs no copy."""
    kind = type(item)
    if kind not in _classes_of_constants:
        _classes_of_constants[kind] = _is_class_of_constants(kind)
    if _classes_of_constants[kind] or item is sys.stdout or item is sys.stderr:
        return True
    return _package(item) in _CONSTANT_PACKAGES and not is_jax_key(item)


def is_unchanging(item: Any) -> bool:
    """Whether it has no state of its own, like a tuple, a method or a slot, though what it refers to may have."""
    is_slot = inspect.isdatadescriptor(item) and not type(item).__dictoffset__
    return is_slot or issubclass(type(item), _UNCHANGING)


def is_uncopyable(item: Any) -> bool:
    """Whether a copy of it would close, or lose touch with, what it holds, such as a file or a thread."""
    finalisers = [kind for kind in type(item).__mro__ if "__del__" in vars(kind) and not is_users_class(kind)]
    return bool(finalisers) or _package(item) in _UNCOPYABLE_PACKAGES or issubclass(type(item), threading.Thread)
