"""A deep copy that reaches closures, classes and global variables too, and has random generators of its own.

`copy.deepcopy` shares functions and classes, and so whatever they refer to. cloudpickle shares the globals of an
imported module, and writes into the original class when it loads one. Both give up on the first object that they
cannot copy.
"""

import copy
import copyreg
import functools
import types
from collections import OrderedDict, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ehdd_gym.envs.nesting import loaded_classes
from ehdd_gym.resources import check_memory
from solvers.adapters.generators import PrivateGenerators, is_jax_key
from solvers.adapters.isolation import kinds, memory
from solvers.adapters.isolation.user_code import CODE_TYPES, Globals, copy_code, holds_state

_CONTAINERS = {tuple, frozenset, list, deque, set, dict}


@dataclass
class CopySettings:
    """What all the copies for one score have in common."""

    seed: int = 0
    shares_large: bool = True  # whether a large array is shared, as a read-only view, in place of a copy
    copies_all_classes: bool = False
    kept: set[int] = field(default_factory=set)  # the ids of the objects that are to be used themselves
    assigned: set[str] = field(default_factory=set)  # the names of the variables that the user's code assigns
    buffers: dict[int, np.ndarray] = field(default_factory=dict)  # from `memory.shared_buffers`
    copied_classes: dict[type, bool] = field(default_factory=dict)  # whether each class met so far needs a copy
    uncopied: list[str] = field(default_factory=list)  # the names of the objects that could not be copied


def _variables(item: Any) -> tuple[dict[Any, Any], Callable[[Any, Any], None]]:
    """What a small object holds, and how to set one of those."""
    if isinstance(item, dict | list):
        entries = () if len(item) > kinds.LONG_LENGTH else item if isinstance(item, dict) else enumerate(item)
        return dict(entries), item.__setitem__
    held = {"cell_contents": item.cell_contents} if isinstance(item, types.CellType) else dict(vars(item))
    return held, functools.partial(setattr, item)


class Copier:
    """Copies each object once, so that the links among objects are kept. It writes to no original."""

    def __init__(self, settings: CopySettings) -> None:
        self.settings, self.generators, self.renews_jax_keys = settings, PrivateGenerators(settings.seed), True
        self._copies: dict[int, tuple[Any, Any]] = {}  # the original and its copy, by the original's id
        self._long_dicts: dict[int, tuple[Any, dict[Any, Any]]] = {}  # likewise

    def copy(self, item: Any) -> Any:
        if type(item) in kinds.ATOMS:
            return item
        if id(item) not in self._copies:
            try:
                if type(item) in _CONTAINERS or (type(item) is OrderedDict and not vars(item)):
                    self._keep(item, self._container(item))
                elif type(item) is np.ndarray and not item.dtype.hasobject:  # A table may hold very many of these.
                    self._keep(item, self._array(item))
                else:
                    self._keep(item, item if self._is_shared(item) else self._copy_anew(item))
            except Exception:  # An object can refuse to be copied in too many ways to list.
                self._copies[id(item)] = item, item
                is_file = hasattr(type(item), "fileno") and hasattr(item, "name")
                self.settings.uncopied.append(f"the file {item.name}" if is_file else f"a {type(item).__name__} object")
        return self._copies[id(item)][1]

    @contextmanager
    def discarding(self) -> Iterator[None]:
        """Whatever is first copied inside is thrown away afterwards, and will be copied from the original again."""
        kept = dict(self._copies)
        modules = [(variables, set(variables)) for _, variables in kept.values() if type(variables) is Globals]
        try:
            yield
        finally:
            self._copies = kept
            for variables, names in modules:
                for name in set(variables) - names:
                    del variables[name]

    def changes(self) -> Iterator[tuple[Any, Any, Callable[[Any], None]]]:
        """For each variable that has been given a new value in the copy: its old value, the new one, and its setter."""
        for original, own in list(self._copies.values()):
            if own is original:
                continue
            with suppress(Exception):  # Such as an empty cell, or an object with no attributes.
                (before, _), (after, assign) = _variables(original), _variables(own)
                for name in before.keys() & after.keys():
                    if before[name] is not after[name]:
                        yield before[name], after[name], functools.partial(assign, name)

    def _keep(self, item: Any, own: Any) -> Any:
        """A container is kept before it is filled, since it may hold itself."""
        return self._copies.setdefault(id(item), (item, own))[1]

    def _is_shared(self, item: Any) -> bool:
        if issubclass(type(item), type):
            return not self._is_copied_class(item)
        if is_jax_key(item):
            return not self.renews_jax_keys
        return id(item) in self.settings.kept or kinds.is_constant(item)

    def _is_copied_class(self, kind: type) -> bool:
        """Any other class keeps its identity, by which `isinstance`, pickle and a dataclass's `==` know it."""
        settings = self.settings
        if kind not in settings.copied_classes:
            is_copied = kinds.is_users_class(kind) and (
                settings.copies_all_classes or holds_state(kind, settings.assigned)
            )
            settings.copied_classes[kind] = is_copied
        return settings.copied_classes[kind]

    def _copy_anew(self, item: Any) -> Any:
        if is_jax_key(item):
            return self.generators.jax_key_after(item)
        if (generator := self.generators.like(item)) is not None:
            return generator
        if memory.is_array(item):
            return self._array(item)
        if isinstance(item, CODE_TYPES) or item is np.random.seed:
            return copy_code(item, self.copy, self._keep)
        return self._instance(item)

    def _container(self, item: Any) -> Any:
        if isinstance(item, tuple | frozenset):
            return item if kinds.ATOMS.issuperset(map(type, item)) else type(item)(map(self.copy, item))
        # One call of `copy` is safe while another thread adds to the container, and a loop over it is not.
        entries = item.copy()
        if not entries or (len(entries) > kinds.LONG_LENGTH and not isinstance(item, dict)):
            return entries
        own = self._keep(item, deque(maxlen=item.maxlen) if isinstance(item, deque) else type(item)())
        if isinstance(item, dict):
            own.update(self._dict_entries(item, entries))
        else:
            (own.update if isinstance(item, set) else own.extend)(map(self.copy, entries))
        return own

    def _dict_entries(self, item: Any, entries: dict[Any, Any]) -> dict[Any, Any]:
        """Those of a long dict are copied just once, however many episodes there are."""
        if id(item) in self._long_dicts:
            return self._long_dicts[id(item)][1]
        own = {self.copy(key): self.copy(value) for key, value in entries.items()}
        if len(own) > kinds.LONG_LENGTH:
            self._long_dicts[id(item)] = item, own
        return own

    def _array(self, array: Any) -> Any:
        """Views of one buffer become views of that buffer's copy, or are all shared if the buffer is large."""
        buffer = self.settings.buffers.get(id(array))
        is_shared = self.settings.shares_large and memory.is_large(array if buffer is None else buffer)
        if is_shared and isinstance(array, np.ndarray):
            view = array.view()
            view.flags.writeable = False
            return view
        if is_shared and not array.requires_grad:
            return array  # PyTorch has no read-only view, so a write can only be reported.
        if buffer is not None and not is_shared:
            return memory.view_in_copy(array, buffer, self.copy(buffer))
        if not isinstance(array, np.ndarray):
            return copy.deepcopy(array if array.is_leaf else array.detach())
        check_memory(array.nbytes, "A copy", "")
        return array.copy("K")

    def _instance(self, item: Any) -> Any:
        if isinstance(item, loaded_classes("torch.jit", "ScriptModule")):
            return copy.deepcopy(item)
        if kinds.is_uncopyable(item):
            raise copy.Error("Its copy would close, or lose touch with, what the original holds.")
        # The user's own way of pickling may leave out just what scoring needs, such as the env.
        if kinds.is_users_class(type(item)) and (kind := self.copy(type(item))).__new__ is object.__new__:
            return self._by_attributes(item, kind, {})
        try:
            reducer = copyreg.dispatch_table.get(type(item))
            recipe = reducer(item) if reducer else item.__reduce_ex__(4)
        except Exception:
            return copy.deepcopy(item)  # Some objects have a `__deepcopy__` and cannot be pickled.
        return item if isinstance(recipe, str) else self._by_recipe(item, *recipe)

    def _by_attributes(self, item: Any, kind: type, settings: dict[str, Any]) -> Any:
        """An object of this class with copies of the item's attributes, but for those in `settings`."""
        own, state = self._keep(item, object.__new__(kind)), object.__getstate__(item)
        attributes, slots = state if isinstance(state, tuple) else (state, {})
        attributes = {name: value for name, value in dict(attributes or {}).items() if name not in settings}
        self._set_attributes(own, (self.copy(attributes) | settings, self.copy(slots)))
        return own

    def _by_recipe(
        self, item: Any, make: Any, arguments: Any, state: Any = None, values: Any = None, pairs: Any = None
    ) -> Any:
        """By pickle's protocol, with the parts of what `__reduce_ex__` gave."""
        own = self._keep(item, self.copy(make)(*self.copy(arguments)))
        if state is not None:
            state = self.copy(state)
            own.__setstate__(state) if hasattr(type(own), "__setstate__") else self._set_attributes(own, state)
        if values is not None:
            own.extend(self.copy(list(values)))
        for key, value in self._dict_entries(item, dict(pairs or ())).items():
            own[key] = value
        return own

    @staticmethod
    def _set_attributes(own: Any, state: Any) -> None:
        attributes, slots = state if isinstance(state, tuple) else (state, {})
        if attributes:
            vars(own).update(attributes)
        for name, value in (slots or {}).items():
            object.__setattr__(own, name, value)
