"""Copies the user's functions, classes and modules, so that a copy has closures and global variables of its own."""

import builtins
import functools
import importlib
import random
import weakref
from collections.abc import Callable, Mapping
from types import BuiltinMethodType, CellType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import numpy as np

from solvers.adapters.isolation.bytecode import names_in
from solvers.adapters.isolation.kinds import is_unchanging, is_users, may_hold_users_objects
from solvers.adapters.isolation.reach import METHODS, NAMESPACES, CachedFunction, walk

Copy = Callable[[Any], Any]
# Notes an object's copy before that is filled in, and returns the one that stands.
Keep = Callable[[Any, Any], Any]

CODE_TYPES = (
    type,
    ModuleType,
    CellType,
    MethodType,
    BuiltinMethodType,
    property,
    weakref.ref,
    CachedFunction,
    *METHODS,
)


def holds_state(kind: type, assigned: set[str]) -> bool:
    """Whether a class of the user's, or a variable that its methods use, may change. If not, it needs no copy.

    `assigned` has the names of the variables that the rest of the user's code assigns.
    """
    used: set[str] = set()
    for item, variables, _, _ in walk({"class": kind}):
        if isinstance(item, NAMESPACES) and item is not random and item is not np.random:
            used |= {item.__name__, *variables}
        elif not is_unchanging(item):
            return True
        if isinstance(item, FunctionType) and is_users(item.__globals__.get("__name__")):
            names = names_in(item.__code__)
            if names.may_write_elsewhere or "random" in names.attributes:
                return True
            used, assigned = used | names.global_variables, assigned | names.assigned
    return hasattr(kind, "__del__") or not used.isdisjoint(assigned)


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
    if not may_hold_users_objects(function):
        return function
    variables = function.__globals__
    if is_users(variables.get("__name__")):
        variables = _globals_of(variables, copy, keep)
    own = keep(function, FunctionType(function.__code__, variables, closure=copy(function.__closure__)))
    for name in ("__module__", "__name__", "__qualname__", "__defaults__", "__kwdefaults__", "__dict__"):
        setattr(own, name, copy(getattr(function, name)))
    return own


def _copy_class(kind: type, copy: Copy, keep: Keep) -> type:
    members = dict(vars(kind))
    header = {name: members[name] for name in ("__module__", "__slots__", "__orig_bases__") if name in members}
    own = keep(kind, copy(type(kind))(kind.__name__, copy(kind.__bases__), header))
    for name, member in members.items():
        # A copy that ran the user's `__del__` could close a file that the original still needs.
        if name in ("__del__", "__dict__", "__weakref__", "_abc_impl") or isinstance(member, MemberDescriptorType):
            continue
        is_declaration = name.startswith("__") and not isinstance(member, METHODS)
        type.__setattr__(own, name, member if is_declaration else copy(member))
    return own


def copy_code(item: Any, copy: Copy, keep: Keep) -> Any:
    """Return the copy of a function, class, module or other object of the `CODE_TYPES`. A library's needs none."""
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
    if isinstance(item, CachedFunction):
        if not is_users(item.__module__):
            return item
        return functools.lru_cache(**item.cache_parameters())(copy(item.__wrapped__))
    return type(item)(copy(item.__func__))
