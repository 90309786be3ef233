"""Runs GIL-free kernels on every core.

Plain threads that end with the job, not numba's own pool, so a later fork inherits nothing that can hang.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from ehdd_gym.resources import core_count

# Below this many operations, starting threads costs more than it saves.
_SMALLEST_SHARED_JOB = 4e6


def thread_count(operations: float) -> int:
    return max(1, min(core_count(), int(2 * operations / _SMALLEST_SHARED_JOB)))


def split(kernel: Callable[..., Any], count: int, operations: float, *arguments: Any, block: int = 1) -> list[Any]:
    """Call `kernel(first, stop, *arguments)` on ranges that cover 0..count and start on whole blocks."""
    threads = thread_count(operations)
    size = -(-count // (block * threads)) * block
    if size >= count:
        return [kernel(0, count, *arguments)]
    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(kernel, i, min(i + size, count), *arguments) for i in range(size, count, size)]
        return [kernel(0, size, *arguments), *(job.result() for job in others)]
