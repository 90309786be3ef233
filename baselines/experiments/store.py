"""Runs the jobs that a folder still lacks, and stores each as it ends. Sweeps and the suite both resume in this way."""

import sys
import uuid
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from baselines.agents.runs import write_run
from baselines.experiments.batch import in_batches
from baselines.experiments.executors import Failure, Outcomes, in_this_process, on_cluster, on_processes
from baselines.experiments.job import Job
from ehdd_gym.display.tables import printable
from ehdd_gym.errors import InputError, NewerFormatError
from ehdd_gym.progress import Progress

_UNREADABLE = Failure("its record could not be read back. If it has very many points, yield fewer policies")


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def _stored(job: Job, folder: Path) -> Any:
    """Return the job's learning curve, or None if it has none yet."""
    if not folder.exists():
        return None
    try:
        return job.read(folder)
    except NewerFormatError:
        raise
    except InputError:
        aside = folder.rename(folder.with_name(f"{folder.name}.damaged-{uuid.uuid4().hex[:6]}"))
        _say(f"{folder} is damaged. It is kept as {aside.name}, and will be run again.")
        return None


def _by_job(finished: Outcomes) -> Iterator[tuple[Job, dict[str, bytes] | Failure]]:
    for batch, outcome in finished:
        yield from zip(
            batch.jobs, [outcome] * len(batch.jobs) if isinstance(outcome, Failure) else outcome, strict=True
        )


def run_missing(
    jobs: Sequence[Job], output: Path, workers: int | None, scheduler: str | None, *, is_kept: bool = True
) -> dict[str, Any]:
    """Return each job's learning curve, or its `Failure`, under its folder's name.

    With neither `workers` nor a `scheduler`, the jobs run in this process. `is_kept` is False for a temporary folder.
    """
    distinct = {job.folder_name: job for job in jobs}
    outcomes = {name: _stored(job, output / "runs" / name) for name, job in distinct.items()}
    missing = [job for name, job in distinct.items() if outcomes[name] is None]
    if is_kept:
        _say(f"{len(distinct) - len(missing)} of {len(distinct)} runs are stored in {output}; {len(missing)} to do.")
    if not missing:
        return outcomes
    batches = in_batches(missing)
    if scheduler:
        started = on_cluster(batches, scheduler)
    else:
        started = in_this_process(batches) if workers is None else on_processes(batches, workers)
    told: set[str] = set()
    with closing(started) as finished, Progress("Training the runs") as progress:
        for done, (job, result) in enumerate(_by_job(finished), 1):
            progress.update(done / len(missing), f"{done:,} of {len(missing):,} have ended")
            folder = output / "runs" / job.folder_name
            # Another sweep into the same folder may have got there first.
            if not (isinstance(result, Failure) or folder.exists()):
                write_run(folder, result)
            outcome = result if isinstance(result, Failure) else _stored(job, folder) or _UNREADABLE
            outcomes[job.folder_name] = outcome
            status = f"FAILED: {outcome.reason}" if isinstance(outcome, Failure) else "stored" if is_kept else "done"
            _say(f"[{done}/{len(missing)}] {job}: {status}")
            if isinstance(result, Failure) and result.traceback not in told:
                told.add(result.traceback)
                for line in result.traceback.splitlines():
                    _say(line)
    return outcomes
