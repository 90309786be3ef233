"""Runs GIL-free kernels on every core.

Plain threads that end with the job, not numba's own pool, so a later fork inherits nothing that can hang.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from typing import Any, TypeVar

from ehdd_gym.progress import stop_if_unwanted, stop_signal
from ehdd_gym.resources import core_count

# Below this many operations, starting threads costs more than it saves.
_SMALLEST_SHARED_JOB = 4e6


Item = TypeVar("Item")
Result = TypeVar("Result")


class _Team(threading.local):
    # The jobs that run side by side with this thread's, itself included.
    jobs: Sequence[object] = (None,)


_team = _Team()


def thread_count(operations: float) -> int:
    if operations < _SMALLEST_SHARED_JOB:
        return 1
    return max(1, min(core_count() // len(_team.jobs), int(2 * operations / _SMALLEST_SHARED_JOB)))


def side_by_side(job: Callable[[Item], Result], items: Sequence[Item], most_at_once: int) -> Iterator[Result]:
    """Like `map`. The jobs share the cores, so the last ones to run get those that the others have left."""
    if (threads := min(most_at_once, core_count() // len(_team.jobs), len(items))) < 2:
        yield from map(job, items)
        return
    running: list[object] = []
    unwanted, context = threading.Event(), copy_context()

    def in_team(item: Item) -> Result:
        stop_signal.set(unwanted)
        _team.jobs = running
        running.append(None)
        try:
            return job(item)
        finally:
            running.pop()

    with ThreadPoolExecutor(threads) as pool:
        try:
            yield from pool.map(lambda item: context.copy().run(in_team, item), items)
        finally:
            unwanted.set()  # After an interrupt or an error, the pool would otherwise wait for the jobs to finish.


def interruptibly(job: Callable[[], Result]) -> Result:
    """Run a library's long call in a thread, so that Ctrl-C ends the wait at once. The call must end by itself."""
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(job())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while not wait([outcome], timeout=0.1).done:
        stop_if_unwanted()
    return outcome.result()


def split(kernel: Callable[..., Any], count: int, operations: float, *arguments: Any, block: int = 1) -> list[Any]:
    """Call `kernel(first, stop, *arguments)` on ranges that cover 0..count and start on whole blocks."""
    stop_if_unwanted()
    threads = thread_count(operations)
    size = -(-count // (block * threads)) * block
    if size >= count:
        return [kernel(0, count, *arguments)]
    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(kernel, i, min(i + size, count), *arguments) for i in range(size, count, size)]
        return [kernel(0, size, *arguments), *(job.result() for job in others)]
