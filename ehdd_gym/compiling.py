"""Compiles loops with numba, and keeps the machine code for the next process."""

import gc
import hashlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeAlias, TypeVar

import numba
import numpy as np
from llvmlite.binding import get_host_cpu_name
from numba.experimental import structref
from numba.extending import is_jitted, register_jitable

from ehdd_gym.errors import OUR_PACKAGES

Function = TypeVar("Function", bound=Callable[..., Any])
# Hot loops make their indices unsigned, which spares numba's check for negative ones.
Index: TypeAlias = int | np.uint64
# No kernel is called from C, and none needs a check at each division.
_COMMON_OPTIONS: dict[str, Any] = {"no_cfunc_wrapper": True, "error_model": "numpy"}


@cache
def _source_digest(package: str) -> str:
    """Of a package and those below it. The CPU counts too, since machines that share a folder write without a lock."""
    below = OUR_PACKAGES[: OUR_PACKAGES.index(package)]
    digest = hashlib.sha256((_source_digest(below[-1]) if below else get_host_cpu_name()).encode())
    for path in sorted((Path(__file__).parents[1] / package).rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _without_collecting(compile_for: Callable[[Any], Any], signature: Any) -> Any:
    """The compiler makes millions of objects that stay alive, so searching them for garbage meanwhile is wasted."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        return compile_for(signature)
    finally:
        if was_collecting:
            gc.enable()


def compiled(**options: Any) -> Callable[[Function], Function]:
    """A kernel, as from `numba.njit(cache=True, **options)`."""
    njit = partial(numba.njit, **_COMMON_OPTIONS, **options)

    def decorate(function: Function) -> Function:
        # numba sees an edit only to the kernel's own file. But it finds its cache by this name, which sees them all.
        function.__qualname__ += f"_{_source_digest(function.__module__.partition('.')[0])}"
        try:
            kernel: Any = njit(function, cache=True)
        except RuntimeError:  # No folder is writable.
            kernel = njit(function)
        if kernel is not function:  # With NUMBA_DISABLE_JIT it is the plain function.
            kernel.compile = partial(_without_collecting, kernel.compile)
        return kernel

    return decorate


def kernel_step(function: Function) -> Function:
    """A named part of a kernel. numba pastes it into the kernel, so it takes little time to compile."""
    step: Any = numba.njit(inline="always")(function)
    return step


def jitable(function: Function) -> Function:
    """A function that any kernel can call.

    From Python it is still the plain function, so a law that is written this way also works on NumPy arrays. Unlike a
    step it is compiled apart for each type of argument. So numba can drop the code behind a table that is None and,
    unless it calls a kernel or swaps arrays, the counting of references to each array that it is given.
    """
    return register_jitable(forceinline=True, **_COMMON_OPTIONS)(function)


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


@structref.register
class _HeldType(numba.types.StructRef):
    pass


class Held(structref.StructRefProxy):
    """Tables that stay on numba's side, where a kernel reads them as `contents`. They share their arrays' memory.

    Each array that is passed from Python costs a call about 35 ns, and an env's step would pass twenty.
    """

    contents: Any


structref.define_proxy(Held, _HeldType, ["contents"])


@compiled()
def _hold(contents: tuple) -> Held:
    return Held(contents)


def hold(*contents: Any) -> Any:
    return _hold(contents) if is_jitted(_hold) else SimpleNamespace(contents=contents)
