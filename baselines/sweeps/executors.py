"""Where jobs run. Each executor yields a job with its files, or with why it failed, as soon as it ends."""

import threading
from collections.abc import Generator
from contextlib import closing

from baselines.agents.training import train
from baselines.processes import in_processes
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
    is_ours = isinstance(error, InputError | ChildProcessError)
    return " ".join((str(error) if is_ours else f"{type(error).__name__}: {error}").split())[:500]


def on_processes(jobs: list[Job], workers: int) -> Outcomes:
    with closing(in_processes(run_job, jobs, workers)) as finished:
        for job, outcome in finished:
            yield job, _describe(outcome) if isinstance(outcome, Exception) else outcome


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
