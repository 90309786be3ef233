"""Compiles loops with numba. Whatever this takes from numba's private parts only saves time, and may be missing."""

import gc
import signal
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numba
import numpy as np
from numba.extending import is_jitted, register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])
# Hot loops make their indices unsigned, which spares numba's check for negative ones.
Index: TypeAlias = int | np.uint64


def _if_known(**options: Any) -> dict[str, Any]:
    """Those of these options that this version of numba has."""
    with suppress(ImportError):
        from numba.core.options import DefaultOptions

        return {name: value for name, value in options.items() if hasattr(DefaultOptions, name)}
    return {}


# No kernel is called from C, and none needs a check at each division.
_COMMON_OPTIONS = {**_if_known(no_cfunc_wrapper=True), "error_model": "numpy"}
# At each call numba counts the references to every array in a named tuple, which costs more than a small step does.
# Code that makes no array needs no counts.
_UNCOUNTED = _if_known(_nrt=False)
# Nor has it any array expression for numba to rewrite. A kernel then keeps its dead branches, but a `jitable` does not.
_NOT_REWRITTEN = _if_known(no_rewrites=True)


def _holding_ctrl_c(compile_for: Callable[[Any], Any], signature: Any) -> Any:
    """An interrupt that arrives in one of LLVM's callbacks would be lost, so it waits until the loop is compiled."""
    handler, arrived = signal.getsignal(signal.SIGINT), list[Any]()
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        return compile_for(signature)
    signal.signal(signal.SIGINT, lambda *details: arrived.append(details))
    try:
        return compile_for(signature)
    finally:
        signal.signal(signal.SIGINT, handler)
        if arrived:
            handler(*arrived[0])


def _without_collecting(compile_for: Callable[[Any], Any], signature: Any) -> Any:
    """The compiler makes millions of objects that stay alive, so searching them for garbage meanwhile is wasted."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        return compile_for(signature)
    finally:
        if was_collecting:
            gc.enable()


def compiled(makes_arrays: bool = True, **options: Any) -> Callable[[Function], Function]:
    """A kernel: like `numba.njit(**options)`, cached wherever a folder allows it.

    One that is given all its arrays is quicker to compile and to call with `makes_arrays=False`.
    """
    options = {**_COMMON_OPTIONS, **({} if makes_arrays else _UNCOUNTED | _NOT_REWRITTEN), **options}

    def decorate(function: Function) -> Function:
        dispatcher: Any = numba.njit(**options)(function)
        if dispatcher is not function:  # With NUMBA_DISABLE_JIT it is the plain function.
            dispatcher.compile = partial(_holding_ctrl_c, partial(_without_collecting, dispatcher.compile))
            with suppress(Exception):  # No folder is writable, or numba's private classes have changed.
                from ehdd_gym.compile_cache import ForgivingCache

                dispatcher._cache = ForgivingCache(function, options)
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
    return register_jitable(**_if_known(forceinline=True), **_COMMON_OPTIONS, **_UNCOUNTED)(function)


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
