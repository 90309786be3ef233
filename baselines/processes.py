"""Runs jobs in worker processes, and goes on when one of them dies.

The standard pools do not: `multiprocessing.Pool` waits for ever, and `ProcessPoolExecutor` gives up every job.
"""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any, TypeVar

from ehdd_gym.progress import Progress

Job = TypeVar("Job")
Result = TypeVar("Result")

# Windows can wait for only so many pipes at once.
_MOST_WINDOWS_WORKERS = 60


def _exit_with(parent: Any) -> None:
    parent.join()
    os._exit(1)


def _serve(pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is left to the parent, which ends its workers.
    threading.Thread(target=_exit_with, args=(multiprocessing.parent_process(),), daemon=True).start()
    with suppress(EOFError), Progress("Working", shown=False):
        while True:
            function, job = pipe.recv()
            try:
                outcome = function(job)
            except Exception as error:
                outcome = error
            pipe.send(outcome)


def in_processes(
    function: Callable[[Job], Result], jobs: Sequence[Job], workers: int
) -> Generator[tuple[Job, Result | Exception], None, None]:
    """Each job as soon as it ends, with its result or its error. A worker that dies takes only its own job with it."""
    spawn, waiting = multiprocessing.get_context("spawn"), deque(jobs)
    workers = min(workers, _MOST_WINDOWS_WORKERS) if os.name == "nt" else workers
    # Both are keyed by the pipe to a worker.
    processes, running = dict[Any, Any](), dict[Any, Job]()

    def end(pipe: Any) -> None:
        process = processes.pop(pipe)
        process.kill()
        process.join()
        pipe.close()

    def start_worker() -> Any:
        pipe, far_end = spawn.Pipe()
        with far_end:  # Only the worker may keep its end open, so that its death closes the pipe.
            process = spawn.Process(target=_serve, args=(far_end,), daemon=True)
            process.start()
        processes[pipe] = process
        return pipe

    try:
        while waiting or running:
            while waiting and len(running) < workers:
                pipe = next((idle for idle in processes if idle not in running), None) or start_worker()
                running[pipe] = waiting.popleft()
                with suppress(OSError):  # A dead worker is noticed below.
                    pipe.send((function, running[pipe]))
            ready: list[Any] = wait(list(running))
            for pipe in ready:
                try:
                    outcome = pipe.recv()
                except (EOFError, OSError):
                    outcome = ChildProcessError("its process died, perhaps for lack of memory")
                    end(pipe)
                yield running.pop(pipe), outcome
    finally:
        for pipe in list(processes):
            end(pipe)
