"""Uses the user's own objects, and then puts them back as they were.

A copy would not do: a function inside a wrapper can point at the original env, and some envs cannot be copied.
So the objects themselves are used, after a record is made of everything that can be reached from them.
"""

import enum
import functools
import io
import pickle
import random
import sys
import tempfile
import types
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ehdd_gym.dynamics import Networks, stream_keys
from ehdd_gym.envs.nesting import loaded_classes
from ehdd_gym.errors import OUR_PACKAGES
from ehdd_gym.model import Model
from ehdd_gym.scenario import Scenario

_CONSTANTS = (str, bytes, int, float, type(None), np.generic, enum.Enum, types.ModuleType, Scenario, Model)
# Their state belongs to the whole process or lies in compiled code, so it is not ours to rewind.
_CLOSED_PACKAGES = {*sys.stdlib_module_names, "matplotlib", "numba", "rich"} - {"types", "argparse", "collections"}
_ABSENT = object()


class _Slot(NamedTuple):
    """A place that holds one value and is no entry of an object's `__dict__`."""

    read: Callable[[], Any]
    write: Callable[[Any], None]


def _attribute_slot(owner: object, name: str) -> _Slot:
    def read() -> Any:
        try:
            return getattr(owner, name)
        except (AttributeError, ValueError):  # An empty closure cell gives the second.
            return _ABSENT

    return _Slot(read, functools.partial(setattr, owner, name))


def _is_users(definition: Any) -> bool:
    """Whether a class or function is from the user's own code, and not from an installed library."""
    module_name = definition.__module__ or ""
    package = module_name.partition(".")[0]
    if package in OUR_PACKAGES or package in sys.stdlib_module_names:
        return False
    return "-packages" not in (getattr(sys.modules.get(module_name), "__file__", None) or "")


def _names_used(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_used(constant)


def _function_parts(function: types.FunctionType) -> list[Any]:
    parts: list[Any] = [_attribute_slot(cell, "cell_contents") for cell in function.__closure__ or ()]
    if _is_users(function):
        namespace = function.__globals__
        for name in dict.fromkeys(_names_used(function.__code__)):
            if name in namespace:
                parts.append(
                    _Slot(functools.partial(namespace.get, name), functools.partial(namespace.__setitem__, name))
                )
    return [*parts, function.__defaults__, vars(function)]


def _parts(item: Any) -> list[Any]:
    """What an object holds."""
    if isinstance(item, _Slot):
        return [item.read()]
    if isinstance(item, dict):
        return list(item.values())
    if isinstance(item, list | tuple | deque):
        return list(item)
    if isinstance(item, types.FunctionType):
        return _function_parts(item)
    if isinstance(item, types.MethodType | types.BuiltinMethodType):
        return [item.__self__, getattr(item, "__func__", None)]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, type):
        own_names = [name for name in vars(item) if name == "__call__" or not name.startswith("__")]
        return [*(_attribute_slot(item, name) for name in own_names), *item.__bases__] if _is_users(item) else []
    if type(item).__module__.partition(".")[0] in _CLOSED_PACKAGES:
        return []
    slots = [name for name, member in vars(type(item)).items() if isinstance(member, types.MemberDescriptorType)]
    return [getattr(item, "__dict__", None), *(_attribute_slot(item, name) for name in slots), type(item)]


def reachable(root: Any, stop_at: tuple[type, ...] = ()) -> list[Any]:
    """Everything that can be reached from `root`, each once and in a fixed order. It looks inside no `stop_at`."""
    found: dict[int, Any] = {}
    waiting = deque([root])
    while waiting:
        item = waiting.popleft()
        if id(item) not in found and not isinstance(item, _CONSTANTS):
            found[id(item)] = item
            waiting.extend(() if isinstance(item, stop_at) else _parts(item))
    return list(found.values())


def _same_objects(first: Iterable[Any], second: Iterable[Any]) -> bool:
    return list(map(id, first)) == list(map(id, second))


def _contents(item: Any) -> Any:
    """A shallow copy of what a container holds, or None for anything else."""
    if isinstance(item, _Slot):
        return [item.read()]
    if isinstance(item, dict):
        return dict(item)
    if isinstance(item, list | deque | set):
        return list(item)
    if isinstance(item, np.ndarray) and item.flags.writeable:
        return item.copy()
    return item.detach().clone() if isinstance(item, loaded_classes("torch", "Tensor")) else None


def _put_back(item: Any, contents: Any) -> None:
    """In place, since others may hold the container; and only where it changed."""
    if isinstance(item, _Slot):
        # A class's method is bound anew at each reading, and so never counts as changed.
        if item.read() is not contents[0] and contents[0] is not _ABSENT and not callable(contents[0]):
            item.write(contents[0])
    elif isinstance(item, dict):
        if not _same_objects([*item, *item.values()], [*contents, *contents.values()]):
            item.clear()
            for key, value in contents.items():
                item[key] = value
    elif isinstance(item, list | deque | set):
        if not _same_objects(item, contents):
            item.clear()
            (item.update if isinstance(item, set) else item.extend)(contents)
    elif isinstance(item, np.ndarray):
        item[...] = contents
    elif not item.equal(contents):
        item.detach().copy_(contents)


def _position(file: Any) -> int | None:
    with suppress(OSError, ValueError):
        return file.tell()
    return None


class Snapshot:
    """The contents of some objects at one moment. Random generators are left to `RandomStreams`."""

    def __init__(self, items: list[Any]) -> None:
        self._contents = [(item, contents) for item in items if (contents := _contents(item)) is not None]
        self._files = [(item, _position(item)) for item in items if isinstance(item, io.IOBase)]
        self._one_way = [
            item
            for item in items
            if isinstance(item, Iterator | tempfile.TemporaryDirectory) and not isinstance(item, io.IOBase)
        ]

    def restore(self) -> None:
        for item, contents in self._contents:
            _put_back(item, contents)

    def beyond_restoring(self) -> list[str]:
        """The files that were written since, and the objects that may have moved on and cannot be rewound."""
        written = [file for file, position in self._files if _position(file) != position]
        files = [f"the file {getattr(file, 'name', 'in memory')}" for file in written]
        return [*files, *(f"a {type(item).__name__} object" for item in self._one_way)]


class _Stream(NamedTuple):
    get_state: Callable[[], Any]
    set_state: Callable[[Any], Any]
    seed: Callable[[int], Any]


def _generator_stream(bits: np.random.BitGenerator) -> _Stream:
    def set_state(state: Any) -> None:
        bits.state = state

    return _Stream(lambda: bits.state, set_state, lambda seed: set_state(type(bits)(seed).state))


def _networks_stream(networks: Networks) -> _Stream:
    def set_state(keys: np.ndarray) -> None:
        networks.streams[:] = keys

    def seed(seed: int) -> None:
        set_state(stream_keys(np.random.default_rng(seed), len(networks.streams)))

    return _Stream(networks.streams.copy, set_state, seed)


def _stream_of(source: Any) -> _Stream | None:
    if isinstance(source, np.random.BitGenerator):
        return _generator_stream(source)
    if isinstance(source, Networks):
        return _networks_stream(source)
    if source is np.random or isinstance(source, np.random.RandomState):
        return _Stream(lambda: source.get_state(legacy=False), source.set_state, source.seed)
    if source is random or (isinstance(source, random.Random) and not isinstance(source, random.SystemRandom)):
        return _Stream(source.getstate, source.setstate, source.seed)
    if isinstance(source, loaded_classes("torch", "Generator")):
        return _Stream(source.get_state, source.set_state, source.manual_seed)
    return None


def _global_sources() -> list[Any]:
    torch = sys.modules.get("torch")
    return [np.random, random, *([torch.default_generator, *torch.cuda.default_generators] if torch else [])]


class RandomStreams:
    """The process's global random generators, and those among some objects."""

    def __init__(self, items: list[Any]) -> None:
        sources = {}
        for item in [*_global_sources(), *items]:
            generator = item.np_random if isinstance(item, gym.Space | gym.Env) else item
            source = generator.bit_generator if isinstance(generator, np.random.Generator) else generator
            sources[id(source)] = source
        self._streams = list(filter(None, map(_stream_of, sources.values())))

    def fingerprint(self, with_random_module: bool = True) -> bytes:
        """It changes when any of them is drawn from."""
        watched = (stream for stream in self._streams if with_random_module or stream.get_state != random.getstate)
        states = [stream.get_state() for stream in watched]
        tensors = loaded_classes("torch", "Tensor")
        return pickle.dumps([state.cpu().numpy() if isinstance(state, tensors) else state for state in states])

    @contextmanager
    def seeded(self, entropy: list[int]) -> Iterator[None]:
        """Gives each a seed of its own for a while, so that one seed gives one result and no draw is shared."""
        states = [stream.get_state() for stream in self._streams]
        seeds = np.random.SeedSequence(entropy).generate_state(len(states)).tolist()
        try:
            for stream, seed in zip(self._streams, seeds, strict=True):
                stream.seed(seed)
            yield
        finally:
            for stream, state in zip(self._streams, states, strict=True):
                stream.set_state(state)
