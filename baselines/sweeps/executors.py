"""Where jobs run. Each executor yields a job with its files, or with why it failed, as soon as it ends."""

import multiprocessing
import os
import threading
from collections import deque
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ProcessPoolExecutor, wait
from typing import Any

from baselines.agents.training import train
from baselines.sweeps.plan import Job
from ehdd_gym.errors import InputError, require

Outcomes = Generator[tuple[Job, dict[str, bytes] | str], None, None]

_CONNECT_TIMEOUT_S = 15
# torch's seed is global, so a worker with several threads still trains one job at a time.
_one_at_a_time = threading.Lock()


def run_job(job: Job) -> dict[str, bytes] | str:
    """The run's files travel back as bytes, so workers need no shared disk."""
    try:
        with _one_at_a_time:
            run = train(
                job.scenario, job.recipe, seed=job.seed, evaluations=job.evaluations, method=job.method, progress=False
            )
            return run.files()
    except Exception as error:  # One run's failure must not stop the rest.
        return _describe(error)


def _describe(error: BaseException) -> str:
    return " ".join((str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}").split())[:500]


def _exit_with_parent() -> None:
    def watch(parent: Any) -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, args=(multiprocessing.parent_process(),), daemon=True).start()


def on_processes(jobs: list[Job], workers: int) -> Outcomes:
    """A pool of one for each worker, so that a process that dies takes only its own job with it."""
    waiting, running = deque(jobs), dict[Future, tuple[Job, ProcessPoolExecutor]]()

    def start(pool: ProcessPoolExecutor | None) -> None:
        pool = pool or ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _exit_with_parent)
        job = waiting.popleft()
        running[pool.submit(run_job, job)] = job, pool

    try:
        while waiting and len(running) < workers:
            start(None)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job, pool = running.pop(future)
                broken = isinstance(future.exception(), BrokenExecutor)
                yield job, "its process died, perhaps for lack of memory" if broken else future.result()
                if broken or not waiting:
                    pool.shutdown(wait=False)
                if waiting:
                    start(None if broken else pool)
    finally:
        for _, pool in running.values():
            for process in list(pool._processes.values()):
                process.kill()


def on_cluster(jobs: list[Job], address: str) -> Outcomes:
    """The scheduler gives a dead worker's job to another."""
    distributed = require("distributed", "cluster")
    try:
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"scheduler: cannot reach {address!r} ({error}). Give a running scheduler's address."
        ) from None
    with client:
        futures = {client.submit(run_job, job, pure=False): job for job in jobs}
        for future in distributed.as_completed(list(futures), loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:  # Such as a job that killed several workers, or a lost scheduler.
                outcome = _describe(error)
            yield futures.pop(future), outcome
            future.release()
