"""Lists the objects that a policy or an env can reach, and the variables of each. It only reads them."""

import functools
import io
import marshal
import pickle
import random
import reprlib
import sys
import weakref
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from types import BuiltinMethodType, FunctionType, MemberDescriptorType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from ehdd_gym.envs import nesting
from solvers.adapters.isolation import kinds, memory
from solvers.adapters.isolation.bytecode import names_in

CachedFunction = type(functools.cache(len))
CONTAINERS = (dict, list, deque, set, tuple, frozenset, np.ndarray)
NAMESPACES = (type, ModuleType, FunctionType)
METHODS = (FunctionType, staticmethod, classmethod)
# The name of the variable that stands for an array's numbers, or for the inside of an object that is written in C.
CONTENTS = "__contents__"
# Python gives these to classes, and they hold no state of the user's.
_GENERATED_MEMBERS = {"_abc_impl", "_field_defaults", "__repr__", "__annotate__", "__annotate_func__"}


class Place(NamedTuple):
    """An object that was reached through the variable `key` of `holder`, and its own variables at that time."""

    item: Any
    variables: dict[Any, Any]
    holder: "Place | None"
    key: Any

    @property
    def name(self) -> str:
        return self.key if self.holder is None else self.holder.name_of(self.key)

    @property
    def belongs_to_a_library(self) -> bool:
        """Whether it is an object of an installed package, or a container that such an object holds."""
        if type(self.item) in CONTAINERS:
            return self.holder is not None and self.holder.belongs_to_a_library
        module = type(self.item).__module__
        return not (kinds.is_users(module) or str(module).partition(".")[0] in sys.stdlib_module_names)

    def name_of(self, key: Any) -> str:
        """The name of one of its variables as the user would write it, such as `policy.table[3]`."""
        if isinstance(key, str) and key.startswith("__"):
            return self.name
        if issubclass(type(self.item), CONTAINERS):
            return f"{self.name}[{reprlib.repr(key)}]"
        if issubclass(type(self.item), type | ModuleType):
            return f"{self.item.__name__}.{key}"
        return key if type(self.item) is FunctionType else f"{self.name}.{key}"


def _long_checksum(entries: list[Any]) -> int | None:
    """For entries that are numbers, arrays or plain containers of those, which `marshal` reads quickly. Else None."""
    total = 0
    try:
        for first in range(0, len(entries), kinds.LONG_LENGTH):
            total = zlib.crc32(marshal.dumps(entries[first : first + kinds.LONG_LENGTH], 2), total)
    except ValueError:
        return None
    return total


def _entries(container: Any, reads_large: bool) -> dict[Any, Any]:
    """Each container is read in one call, which is safe while another thread adds to it."""
    if issubclass(type(container), dict):
        entries = dict.copy(container)
        total = _long_checksum(list(entries.values())) if len(entries) > kinds.LONG_LENGTH else None
        return entries if total is None else {"__len__": len(entries), CONTENTS: total}
    is_set = isinstance(container, set | frozenset)
    if isinstance(container, np.ndarray):
        container = container.ravel()
    if len(container) <= kinds.LONG_LENGTH:
        return {id(entry): entry for entry in list(container)} if is_set else dict(enumerate(list(container)))
    summary = {"__len__": len(container), "__last__": None if is_set else container[-1]}
    # Tuples are taken for the records of a replay buffer, which would take long to read and which nobody edits.
    if reads_large and not (is_set or isinstance(summary["__last__"], tuple)):
        summary[CONTENTS] = _long_checksum(list(container))
    return summary


def _function_variables(function: FunctionType) -> dict[str, Any]:
    names, scope = names_in(function.__code__), function.__globals__
    if kinds.is_users(scope.get("__name__")):
        variables = {name: scope[name] for name in sorted(names.global_variables) if name in scope}
        for name in names.imported & sys.modules.keys():
            # In a copy, the function's own `__import__` gives the module's copy.
            variables[f"__{name}"] = function.__builtins__["__import__"](name, None, None, ["__name__"])  # type: ignore[attr-defined]
    else:  # The user's own package may be installed. We do not copy its counters, but we can watch them.
        variables = {name: scope[name] for name in names.assigned if type(scope.get(name)) in (int, float)}
    if kinds.may_hold_users_objects(function):
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # The cell is empty.
                variables[name] = cell.cell_contents
        variables |= {"__defaults__": function.__defaults__, **(function.__kwdefaults__ or {}), **vars(function)}
    return variables


def _class_variables(kind: type) -> dict[str, Any]:
    members = {
        name: member
        for name, member in dict(vars(kind)).items()
        if name not in _GENERATED_MEMBERS and (isinstance(member, METHODS) or not name.startswith("__"))
    }
    return members | {"__bases__": kind.__bases__, "__class__": type(kind)}


def _attributes(item: Any) -> dict[str, Any]:
    """Those in its `__dict__` and its slots, read without running any code of the user's."""
    attributes: dict[str, Any] = {}
    with suppress(AttributeError):
        attributes |= object.__getattribute__(item, "__dict__")
    for base in type(item).__mro__[:-1]:
        members = vars(base) if "__slots__" in vars(base) or base.__flags__ & kinds.IMMUTABLE_TYPE else {}
        for name in [name for name, member in members.items() if type(member) is MemberDescriptorType]:
            with suppress(AttributeError):  # The slot is empty.
                attributes[name] = members[name].__get__(item)
    attributes.pop("__dict__", None)
    return attributes


def _pickled_checksum(item: Any) -> int | None:
    arrays: list[pickle.PickleBuffer] = []
    try:
        total = zlib.crc32(pickle.dumps(item, 5, buffer_callback=arrays.append))
    except Exception:  # An object can refuse to be pickled in too many ways to list.
        return None
    return total + sum(zlib.crc32(array.raw()) for array in arrays)


def variables_of(item: Any, reads_large: bool) -> dict[Any, Any]:
    """What an object other than a module holds, by name or by index. Names that begin with `__` are ours."""
    kind = type(item)
    if memory.is_array(item):
        is_left_out = isinstance(item, np.ndarray) and (
            not item.flags.writeable or (memory.is_large(item) and not reads_large)
        )
        return {} if is_left_out else {CONTENTS: memory.checksum(item)}
    if kind in CONTAINERS:
        return _entries(item, reads_large)
    if kind is FunctionType:
        return _function_variables(item)
    if issubclass(kind, type):
        return _class_variables(item)
    if kind is BuiltinMethodType or kind is weakref.ref:
        return {"__self__": item() if kind is weakref.ref else item.__self__}
    if kind is CachedFunction:
        return {"__wrapped__": item.__wrapped__, "cache": item.cache_info().currsize}
    if kinds.is_uncopyable(item) and not nesting.is_env(item):
        return {}
    variables = _attributes(item)
    if issubclass(kind, CONTAINERS):
        variables = _entries(item, reads_large) | {f"__{name}": value for name, value in variables.items()}
    elif issubclass(kind, random.Random | io.BytesIO | io.StringIO) or not (variables or kind.__dictoffset__):
        variables[CONTENTS] = _pickled_checksum(item)
    return variables | {"__class__": kind}


def module_variables(module: ModuleType, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(module, name) for name in names if not name.startswith("__") and hasattr(module, name)}


def _may_change(item: Any) -> bool:
    if type(item) in CONTAINERS:
        return True
    if issubclass(type(item), type):
        return kinds.is_users_class(item)
    if issubclass(type(item), ModuleType):
        return kinds.is_users(item.__name__) or item is np.random or item is random
    if type(item) is BuiltinMethodType:
        return not isinstance(item.__self__, ModuleType | None)
    return kinds.is_users(item.__module__) if type(item) is CachedFunction else not kinds.is_constant(item)


def walk(roots: dict[str, Any], reads_large: bool = False) -> Iterator[Place]:
    """Each object that the roots reach and that may change, with the nearest first.

    A function reaches the global variables that it names. The user's module reaches those that any function names as
    an attribute. Unless `reads_large`, the numbers in large NumPy arrays and in long lists are left out.
    """
    seen: dict[int, Any] = {}
    waiting: deque[tuple[Place | None, Any, Any]] = deque((None, name, item) for name, item in roots.items())
    attributes: set[str] = set()
    modules: list[tuple[Place, set[str]]] = []  # each with the names that have been looked up in it

    def entered(place: Place) -> Place:
        waiting.extend((place, key, own) for key, own in place.variables.items() if type(own) not in kinds.ATOMS)
        return place

    while waiting:
        holder, key, item = waiting.popleft()
        if id(item) not in seen and _may_change(seen.setdefault(id(item), item)):
            is_module = issubclass(type(item), ModuleType)
            place = entered(Place(item, {} if is_module else variables_of(item, reads_large), holder, key))
            yield place
            if is_module and kinds.is_users(item.__name__):
                modules.append((place, set()))
            elif type(item) is FunctionType:
                attributes |= names_in(item.__code__).attributes
        for module, looked_up in [] if waiting else modules:
            yield entered(module._replace(variables=module_variables(module.item, sorted(attributes - looked_up))))
            looked_up |= attributes
