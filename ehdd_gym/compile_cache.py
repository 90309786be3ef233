"""A cache of compiled loops that can only save time.

numba's own `cache=True` stops the program when no folder is writable or a cache file is damaged. It goes by the date of
the loop's own file, and so misses a change to anything else that is compiled in. It has no public hook for any of this,
so these are subclasses of private classes. Without those, this module fails to import and nothing is cached.
"""

import hashlib
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.serialize import dumps


def _is_library(module_name: str) -> bool:
    return module_name.partition(".")[0] in ("numpy", "numba", "scipy", "math")


def _describe_code(code: CodeType, names: list[str]) -> Iterator[object]:
    """It also adds to `names` those that the code uses."""
    yield code.co_code, code.co_names
    names += code.co_names
    for constant in code.co_consts:
        yield from _describe_code(constant, names) if isinstance(constant, CodeType) else [constant]


def _describe(value: Any, names: list[str], seen: set[FunctionType]) -> Iterator[object]:
    """All that numba would compile in for a value, as it is in memory. Of a module, only `names` are read."""
    if not isinstance(value, ModuleType):
        value = getattr(value, "py_func", value)
    if isinstance(value, FunctionType) and value not in seen and not _is_library(value.__module__):
        seen.add(value)
        own_names: list[str] = []
        yield from _describe_code(value.__code__, own_names)
        used = [value.__globals__[name] for name in own_names if name in value.__globals__]
        for part in (*used, value.__defaults__, *(cell.cell_contents for cell in value.__closure__ or ())):
            yield from _describe(part, own_names, seen)
    elif isinstance(value, ModuleType) and not _is_library(value.__name__):
        for name in (name for name in names if name in vars(value)):
            yield from _describe(vars(value)[name], [other for other in names if other != name], seen)
    elif isinstance(value, tuple):
        yield getattr(value, "_fields", len(value))
        for part in value:
            yield from _describe(part, names, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, int | float | complex | str | np.generic | np.dtype):
        yield value
    elif isinstance(value, type):
        yield value.__name__, getattr(value, "_fields", None)


def _describe_types(types: Any) -> Iterator[object]:
    """A named tuple's fields are compiled in by their places, which the type's name does not show."""
    for kind in types:
        yield str(kind), str(getattr(kind, "fields", ""))
        yield from _describe_types(getattr(kind, "types", ()))


def _fingerprint(function: Callable[..., Any], options: dict[str, Any], signature: Any, codegen: Any) -> bytes:
    """Of the code that was imported, and of the CPU. The files may have been edited since, so they say nothing.

    numba's index tells CPUs apart, but takes no lock. Two machines that share a folder can give their code the same
    file name at the same time, and one of them would then run instructions that it does not have.
    """
    in_order = {name: sorted(own) if isinstance(own, set) else own for name, own in options.items()}
    parts = [codegen.magic_tuple(), in_order, *_describe(function, [], set()), *_describe_types(signature)]
    return hashlib.sha256(repr(parts).encode()).digest()


class _CheckedEntries(CompileResultCacheImpl):
    """Stores machine code with its fingerprint, and with a checksum, since damaged code could compute wrongly."""

    fingerprint = b""  # of the entry in hand; numba compiles one function at a time

    def reduce(self, compiled_code: Any) -> Any:
        payload = dumps(super().reduce(compiled_code))
        return self.fingerprint, hashlib.sha256(payload).digest(), payload

    def rebuild(self, target_context: Any, entry: Any) -> Any:
        fingerprint, checksum, payload = entry
        if fingerprint != self.fingerprint or checksum != hashlib.sha256(payload).digest():
            return None
        return super().rebuild(target_context, pickle.loads(payload))


class ForgivingCache(FunctionCache):
    _impl_class = _CheckedEntries

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function)
        self._function, self._options = function, options
        if not isinstance(self._impl, _CheckedEntries):
            raise TypeError("This numba would leave the entries unchecked.")

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        try:
            self._impl.fingerprint = _fingerprint(self._function, self._options, signature, target_context.codegen())
            # numba would first import all that it needs to compile, which takes longer than most of our jobs.
            # Finished machine code needs only the runtime.
            with suppress(ImportError, AttributeError):
                from numba.core.runtime import rtsys

                rtsys.initialize(target_context)
                return self._load_overload(signature, target_context)
            return super().load_overload(signature, target_context)
        except Exception:  # A damaged pickle fails in too many ways to list.
            with suppress(Exception):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled_code: Any) -> None:
        # The disk may be full, or the damaged index may be another user's.
        with suppress(Exception):
            self._impl.fingerprint = _fingerprint(self._function, self._options, signature, compiled_code.codegen)
            super().save_overload(signature, compiled_code)
