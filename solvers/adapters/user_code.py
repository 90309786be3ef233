"""Copies the user's functions, classes and modules, so that a copy has closures and global variables of its own."""

import builtins
import enum
import functools
import importlib
import random
import sys
import weakref
from collections.abc import Callable, Mapping
from types import BuiltinMethodType, CellType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import numpy as np

from ehdd_gym.envs.nesting import loaded_classes
from ehdd_gym.errors import OUR_PACKAGES

Copy = Callable[[Any], Any]
# Notes an object's copy before that is filled in, and returns the one that stands.
Keep = Callable[[Any, Any], Any]

_IMMUTABLE_TYPE = 1 << 8  # CPython's flag for a class that is written in C
_Cached = type(functools.cache(len))
_METHOD_KINDS = (FunctionType, staticmethod, classmethod)
CODE_TYPES = (type, ModuleType, CellType, MethodType, BuiltinMethodType, property, weakref.ref, _Cached, *_METHOD_KINDS)
# These are libraries even where they are installed from a checkout.
_LIBRARIES = {*OUR_PACKAGES, *sys.stdlib_module_names, "gymnasium", "stable_baselines3", "sb3_contrib", "pettingzoo"}


def is_users(module_name: str | None) -> bool:
    """Whether a module is a script, a notebook or a Python file that is not installed."""
    package = (module_name or "").partition(".")[0]
    files = [getattr(sys.modules.get(name), "__file__", None) for name in (module_name or "", package)]
    return package not in _LIBRARIES and all(file.endswith(".py") and "-packages" not in file for file in files if file)


class Globals(dict[str, Any]):
    """A module's variables, each copied when it is first read. Those that scoring never reads cost nothing."""

    def __init__(self, original: Mapping[str, Any], copy: Copy) -> None:
        def import_copy(*arguments: Any) -> Any:
            return copy(builtins.__import__(*arguments))

        super().__init__({name: original.get(name) for name in ("__name__", "__package__", "__spec__")})
        self["__builtins__"] = vars(builtins) | {"__import__": import_copy}
        self._original, self._copy = original, copy

    def __missing__(self, name: str) -> Any:
        return self.setdefault(name, self._copy(self._original[name]))

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self._original

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401


def _module_over(variables: Globals, original: ModuleType) -> ModuleType:
    """A module whose attributes are these variables."""

    class ModuleCopy(ModuleType):
        def __getattr__(self, name: str) -> Any:
            return variables[name] if name in variables else getattr(original, name)

        def __setattr__(self, name: str, value: Any) -> None:
            variables[name] = value

        def __reduce__(self) -> tuple[Any, ...]:
            return importlib.import_module, (original.__name__,)

    return ModuleCopy(original.__name__)


def _globals_of(original: dict[str, Any], copy: Copy, keep: Keep) -> Globals:
    return keep(original, Globals(original, copy))


def _copy_function(function: FunctionType, copy: Copy, keep: Keep) -> Any:
    """A library's function keeps its globals, but a closure that it made may hold the user's objects."""
    if not is_users(function.__module__) and "<locals>" not in function.__qualname__:
        return function
    variables = function.__globals__
    if is_users(variables.get("__name__")):
        variables = _globals_of(variables, copy, keep)
    own = keep(function, FunctionType(function.__code__, variables, closure=copy(function.__closure__)))
    for name in ("__module__", "__name__", "__qualname__", "__defaults__", "__kwdefaults__", "__dict__"):
        setattr(own, name, copy(getattr(function, name)))
    return own


def _copy_class(kind: type, copy: Copy, keep: Keep) -> type:
    # Other code knows these classes by their identity, so a copy would not do.
    is_jax_tree = getattr(sys.modules.get("jax.tree_util"), "is_tree_node", lambda kind: False)
    identified = (enum.Enum, BaseException, *loaded_classes("flax.linen", "Module"))
    is_compiled = kind.__flags__ & _IMMUTABLE_TYPE or not isinstance(kind.__module__, str)
    if is_compiled or not is_users(kind.__module__) or issubclass(kind, identified) or is_jax_tree(kind):
        return kind
    members = dict(vars(kind))
    header = {name: members[name] for name in ("__module__", "__slots__", "__orig_bases__") if name in members}
    own = keep(kind, copy(type(kind))(kind.__name__, copy(kind.__bases__), header))
    for name, member in members.items():
        # A copy that ran the user's `__del__` could close a file that the original still needs.
        if name in ("__del__", "__dict__", "__weakref__", "_abc_impl") or isinstance(member, MemberDescriptorType):
            continue
        is_declaration = name.startswith("__") and not isinstance(member, _METHOD_KINDS)
        type.__setattr__(own, name, member if is_declaration else copy(member))
    return own


def copy_code(item: Any, copy: Copy, keep: Keep) -> Any:
    """For one of `CODE_TYPES`."""
    if isinstance(item, FunctionType):
        return _copy_function(item, copy, keep)
    if isinstance(item, type):
        return _copy_class(item, copy, keep)
    if isinstance(item, ModuleType):
        # The functions of `random` and `np.random` are methods of one generator, so their copies use its copy.
        is_copied = item in (np, np.random, random) or is_users(item.__name__)
        return _module_over(_globals_of(vars(item), copy, keep), item) if is_copied else item
    if item is np.random.seed:  # The exception among those.
        return copy(np.random.rand).__self__.seed
    if isinstance(item, CellType):
        cell = keep(item, CellType())
        if item != CellType():  # It is not empty.
            cell.cell_contents = copy(item.cell_contents)
        return cell
    if isinstance(item, MethodType):
        return MethodType(copy(item.__func__), copy(item.__self__))
    if isinstance(item, BuiltinMethodType):
        is_bound = not isinstance(item.__self__, ModuleType | None)
        return getattr(copy(item.__self__), item.__name__) if is_bound else item
    if isinstance(item, property):
        return property(*copy((item.fget, item.fset, item.fdel)))
    if isinstance(item, weakref.ref):
        return item if item() is None else weakref.ref(copy(item()))
    if isinstance(item, _Cached):
        if not is_users(item.__module__):
            return item
        return functools.lru_cache(**item.cache_parameters())(copy(item.__wrapped__))
    return type(item)(copy(item.__func__))
