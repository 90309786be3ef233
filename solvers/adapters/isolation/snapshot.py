"""Notes the state of the user's objects, or of their copies, to tell later what has changed."""

import enum
from collections.abc import Callable, Iterator
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from ehdd_gym.envs.nesting import loaded_classes
from solvers.adapters.isolation import kinds, memory
from solvers.adapters.isolation.bytecode import names_in
from solvers.adapters.isolation.reach import (
    CONTAINERS,
    CONTENTS,
    NAMESPACES,
    Place,
    module_variables,
    variables_of,
    walk,
)


class Change(enum.Enum):
    GREW = enum.auto()  # A number moved, a container's entries changed, or a value was replaced by another.
    SET = enum.auto()  # A variable got its first value, as when a table is loaded, or a library switched a flag.
    OVERWRITTEN = enum.auto()  # The inside of an array or a C object changed: a count, or only a reused buffer.


def _is_same(before: Any, after: Any) -> bool:
    return before is after or (
        type(before) is type(after) and type(before) in kinds.ATOMS and repr(before) == repr(after)
    )


def _change_of(owner: Any, name: str, before: Any, after: Any) -> Change:
    """The kind of change where an attribute or a variable has been given another value."""
    # Stable-Baselines3 fills one distribution object anew at each call.
    if issubclass(type(owner), loaded_classes("stable_baselines3.common.distributions", "Distribution")):
        return Change.SET
    # The user's own flags and numbers may be the policy's memory. PyTorch's `training` is not.
    is_users = issubclass(type(owner), NAMESPACES) or kinds.is_users_class(type(owner))
    if is_users and type(after) in kinds.ATOMS and name != "training":
        return Change.GREW
    return Change.SET if before is None or type(before) is type(after) is bool else Change.GREW


def _changes_in(place: Place, now: dict[Any, Any]) -> Iterator[tuple[str, Change]]:
    before, kind = place.variables, type(place.item)
    changed = [key for key in before | now if not _is_same(before.get(key), now.get(key))]
    if changed == [CONTENTS] and (memory.is_array(place.item) or not issubclass(kind, CONTAINERS)):
        yield place.name, Change.OVERWRITTEN
    elif issubclass(kind, CONTAINERS):
        if changed or len(before) != len(now):
            yield place.name, Change.GREW
    else:
        yield from ((place.name_of(key), _change_of(place.item, key, before.get(key), now.get(key))) for key in changed)


class Snapshot:
    """The variables of all that the roots reach. `reads_large` is as for `walk`."""

    def __init__(self, roots: dict[str, Any], reads_large: bool = False) -> None:
        self._places, self._reads_large = list(walk(roots, reads_large)), reads_large
        self.objects = [place.item for place in self._places]

    def assigned_names(self) -> set[str]:
        """The names of the variables that the functions among these objects assign."""
        functions = [item for item in self.objects if type(item) is FunctionType and kinds.is_users(item.__module__)]
        return set().union(*(names_in(function.__code__).assigned for function in functions))

    def contents(self) -> list[str]:
        """All the numbers, texts and checksums in it, by which the states of two copies can be compared."""
        values = (value for place in self._places for value in place.variables.values())
        return [
            repr(value) for value in values if type(value) in (bool, int, float, str) or isinstance(value, np.generic)
        ]

    def is_linked_with(self, other: "Snapshot") -> bool:
        """Whether the two share an object that may change, or a variable that their code assigns."""
        assigned = self.assigned_names() | other.assigned_names()
        return not self._links(assigned).isdisjoint(other._links(assigned))

    def _links(self, assigned: set[str]) -> set[int | str]:
        links: set[int | str] = set()
        for item, variables, _, _ in self._places:
            if issubclass(type(item), NAMESPACES):
                links |= variables.keys() & assigned
            elif not kinds.is_unchanging(item):
                links.add(id(item))
        return links

    def changes(self, reads_large: bool = True, among: Callable[[Place], bool] | None = None) -> dict[str, Change]:
        """What has changed since, in all the places or among some, by the name of each variable or container."""
        found: dict[str, Change] = {}
        for place in filter(among, self._places):
            if issubclass(type(place.item), ModuleType):
                now = module_variables(place.item, place.variables)
            else:
                now = variables_of(place.item, reads_large and self._reads_large)
            if CONTENTS in place.variables and not reads_large:
                now.setdefault(CONTENTS, place.variables[CONTENTS])
            found.update(_changes_in(place, now))
        return found
