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

# Windows can wait for only 63 handles at once, and each worker has two.
_MOST_WINDOWS_WORKERS = 30
# A worker's own child can hold its sentinel open too, so the workers are also asked whether they are alive.
_CHECK_EVERY_S = 1.0


def _exit_with(parent: Any) -> None:
    parent.join()
    os._exit(1)


def _serve(pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is left to the parent, which ends its workers.
    threading.Thread(target=_exit_with, args=(multiprocessing.parent_process(),), daemon=True).start()
    multiprocessing.set_start_method(None, force=True)  # A job starts its own processes as it would in the parent.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Or one worker's JAX would take the whole GPU.
    with suppress(EOFError), Progress("Working", shown=False):
        pipe.send(None)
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
    # A new worker gets its job once it has said that it is up, since a large job would block until it is read.
    starting: set[Any] = set()

    def send_job(pipe: Any) -> None:
        with suppress(OSError):  # A dead worker is noticed when it is waited for.
            pipe.send((function, running[pipe]))

    def end(pipe: Any) -> None:
        process = processes.pop(pipe)
        process.kill()
        process.join()
        pipe.close()

    def start_worker() -> Any:
        pipe, far_end = spawn.Pipe()
        with far_end:  # Only the worker may keep its end open, so that its death closes the pipe.
            process = spawn.Process(target=_serve, args=(far_end,))
            process.start()
        processes[pipe] = process
        starting.add(pipe)
        return pipe

    try:
        while waiting or running:
            while waiting and len(running) < workers:
                pipe = next((idle for idle in processes if idle not in running), None) or start_worker()
                running[pipe] = waiting.popleft()
                if pipe not in starting:
                    send_job(pipe)
            # A dead worker's pipe stays open if it died before taking over its end, or if a child of its own has it.
            ready = wait([*running, *(processes[pipe].sentinel for pipe in running)], _CHECK_EVERY_S)
            for pipe in [pipe for pipe in running if pipe in ready or not processes[pipe].is_alive()]:
                try:
                    if not pipe.poll():
                        raise EOFError
                    outcome = pipe.recv()
                except (EOFError, OSError):
                    outcome = ChildProcessError("its process died, perhaps for lack of memory")
                    end(pipe)
                if pipe in starting and pipe in processes:
                    starting.remove(pipe)
                    send_job(pipe)
                else:
                    yield running.pop(pipe), outcome
    finally:
        for pipe in list(processes):
            end(pipe)
