"""Where jobs run. Each executor yields a job with its files, or with why it failed, as soon as it ends."""

import threading
from collections.abc import Generator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, Protocol

from baselines.experiments.processes import in_processes
from ehdd_gym.errors import InputError, require


class Runnable(Protocol):
    """One run of a sweep or of the suite."""

    @property
    def folder_name(self) -> str:
        """It changes with anything that would change the result."""

    def run(self) -> dict[str, bytes]:
        """Train, and return the files of the run's folder. They travel as bytes, so workers need no shared disk."""

    def read(self, folder: Path) -> Any:
        """Return what a report needs from those files. It raises `InputError` if they are damaged."""


Outcomes = Generator[tuple[Runnable, dict[str, bytes] | str], None, None]

_CONNECT_TIMEOUT_S = 15
# torch's seed is global, so a worker with several threads still trains one job at a time.
_one_at_a_time = threading.Lock()


def run_job(job: Runnable) -> dict[str, bytes] | str:
    try:
        with _one_at_a_time:
            return job.run()
    except Exception as error:  # One run's failure must not stop the rest.
        return _describe(error)


def _describe(error: BaseException) -> str:
    is_ours = isinstance(error, InputError | ChildProcessError)
    return " ".join((str(error) if is_ours else f"{type(error).__name__}: {error}").split())[:500]


def in_this_process(jobs: Sequence[Runnable]) -> Outcomes:
    for job in jobs:
        yield job, run_job(job)


def on_processes(jobs: Sequence[Runnable], workers: int) -> Outcomes:
    with closing(in_processes(run_job, jobs, workers)) as finished:
        for job, outcome in finished:
            yield job, _describe(outcome) if isinstance(outcome, Exception) else outcome


def on_cluster(jobs: Sequence[Runnable], address: str) -> Outcomes:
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
