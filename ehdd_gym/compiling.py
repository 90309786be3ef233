"""Compiles loops with numba, behind a cache that can only save time.

numba's own `cache=True` stops the program when no folder is writable or a cache file is damaged, and it does not
notice a change to code that a loop calls in another file. It has no public hook for any of these, so this
module replaces the dispatcher's cache with a subclass.
"""

import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias, TypeVar

import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.options import DefaultOptions
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.extending import is_jitted, register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])
# Hot loops make their indices unsigned, which spares numba's check for negative ones.
Index: TypeAlias = int | np.uint64

_jitables: list[Callable[..., Any]] = []
# No kernel is called from C, and none needs a check at each division.
_COMMON_OPTIONS = {"no_cfunc_wrapper": True, "error_model": "numpy"}
# At each call numba counts the references to every array in a named tuple, which costs more than a small step does.
# Code that makes no array needs no counts. The option is not public, so a numba without it only runs slower.
_UNCOUNTED = {"_nrt": False} if hasattr(DefaultOptions, "_nrt") else {}


def _borrowed_from(module_name: str, found: set[str]) -> set[str]:
    """Add the modules whose compiled functions or named tuples this one imports, directly or through others."""
    found.add(module_name)
    for value in list(vars(sys.modules[module_name]).values()):
        is_named_tuple = isinstance(value, type) and issubclass(value, tuple)
        is_compiled = is_jitted(value) or any(value is function for function in _jitables)
        if (is_named_tuple or is_compiled) and value.__module__ not in found:
            _borrowed_from(value.__module__, found)
    return found


def _source_stamps(module_name: str) -> list[tuple[float, int]]:
    files = [getattr(sys.modules[name], "__file__", None) for name in sorted(_borrowed_from(module_name, set()))]
    return [(status.st_mtime, status.st_size) for status in map(os.stat, filter(None, files))]


class _CheckedEntries(CompileResultCacheImpl):
    """Stores machine code with a checksum, since damaged code could crash or compute wrongly."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._module_name = function.__module__

    def reduce(self, compiled_code: Any) -> Any:
        payload = dumps(super().reduce(compiled_code))
        return _source_stamps(self._module_name), hashlib.sha256(payload).digest(), payload

    def rebuild(self, target_context: Any, entry: Any) -> Any:
        stamps, checksum, payload = entry
        if stamps != _source_stamps(self._module_name) or checksum != hashlib.sha256(payload).digest():
            return None
        return super().rebuild(target_context, pickle.loads(payload))


class _ForgivingCache(FunctionCache):
    _impl_class = _CheckedEntries

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        try:
            # numba would first import all that it needs to compile, which takes longer than most of our jobs.
            # Finished machine code needs only the runtime.
            if hasattr(self, "_load_overload"):
                rtsys.initialize(target_context)
                code = self._load_overload(signature, target_context)
            else:
                code = super().load_overload(signature, target_context)
            # Two processes that compile for different types at once can leave one's code under the other's entry.
            return code if code is not None and code.signature.args == tuple(signature) else None
        except Exception:  # A damaged pickle fails in too many ways to list.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled_code: Any) -> None:
        # The disk may be full, or the damaged index may be another user's.
        with suppress(Exception):
            super().save_overload(signature, compiled_code)


def compiled(makes_arrays: bool = True, **options: Any) -> Callable[[Function], Function]:
    """A kernel: like `numba.njit(**options)`, cached wherever a folder allows it.

    One that is given all its arrays is quicker to compile and to call with `makes_arrays=False`.
    """
    options = {**_COMMON_OPTIONS, **({} if makes_arrays else _UNCOUNTED), **options}

    def decorate(function: Function) -> Function:
        dispatcher: Any = numba.njit(**options)(function)
        # numba raises RuntimeError where it finds no writable folder.
        with suppress(RuntimeError, OSError):
            dispatcher._cache = _ForgivingCache(function)
        return dispatcher

    return decorate


def kernel_step(function: Function) -> Function:
    """A named part of a kernel. numba pastes it into the kernel, so it costs nothing to call and little to compile."""
    step: Any = numba.njit(inline="always")(function)
    return step


def jitable(function: Function) -> Function:
    """A function that any kernel can call. There it cannot make or return an array.

    From Python it is still the plain function, so a law that is written this way also works on NumPy arrays. Unlike a
    step it is compiled apart for each type of argument, which lets numba drop the code behind a table that is None.
    """
    _jitables.append(function)
    return register_jitable(forceinline=True, **_COMMON_OPTIONS, **_UNCOUNTED)(function)


class FixedTypes:
    """Calls a kernel whose arguments always have the same types, dtypes and memory order. That is not checked.

    numba looks up a named tuple's type anew at each call, which takes as long as a whole step of one env.
    """

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel
        self.call: Callable[..., Any] = self._first_call if is_jitted(kernel) else kernel

    def _first_call(self, *arguments: Any) -> Any:
        self.call = self._kernel.compile(tuple(map(numba.typeof, arguments)))
        return self.call(*arguments)
