"""Runs what a sweep still lacks, and stores each run as it ends."""

import sys
import uuid
from contextlib import closing
from pathlib import Path
from typing import Any

from baselines.agents.runs import read_record, write_run
from baselines.sweeps.executors import on_cluster, on_processes
from baselines.sweeps.plan import read_plan
from baselines.sweeps.report import Report, write_report
from baselines.tables import printable
from ehdd_gym.errors import InputError, NewerFormatError, check_count
from ehdd_gym.files import PathLike, check_writable
from ehdd_gym.progress import Progress
from ehdd_gym.resources import core_count


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def _stored_curve(folder: Path) -> list[dict[str, Any]] | None:
    if not folder.exists():
        return None
    try:
        return read_record(folder)["curve"]
    except NewerFormatError:
        raise
    except InputError:
        aside = folder.rename(folder.with_name(f"{folder.name}.damaged-{uuid.uuid4().hex[:6]}"))
        _say(f"{folder} is damaged. It is kept as {aside.name}, and will be run again.")
        return None


def run_sweep(
    path: PathLike, output: PathLike, *, workers: int | None = None, scheduler: str | None = None, **fields: Any
) -> Report:
    jobs, output = read_plan(path, **fields), Path(output)
    workers = core_count() if workers is None else check_count("workers", workers)
    check_writable(output / "results.csv")
    distinct = {job.folder_name: job for job in jobs}
    outcomes: dict[str, Any] = {name: _stored_curve(output / "runs" / name) for name in distinct}
    missing = [job for name, job in distinct.items() if outcomes[name] is None]
    _say(f"{len(distinct) - len(missing)} of {len(distinct)} runs are stored in {output}; {len(missing)} to do.")
    if missing:
        started = on_cluster(missing, scheduler) if scheduler else on_processes(missing, workers)
        with closing(started) as finished, Progress("Training the runs") as progress:
            for done, (job, result) in enumerate(finished, 1):
                progress.update(done / len(missing), f"{done:,} of {len(missing):,} have ended")
                folder = output / "runs" / job.folder_name
                # Another sweep into the same folder may have got there first.
                if not (isinstance(result, str) or folder.exists()):
                    write_run(folder, result)
                outcomes[job.folder_name] = result if isinstance(result, str) else _stored_curve(folder)
                _say(f"[{done}/{len(missing)}] {job}: {f'FAILED: {result}' if isinstance(result, str) else 'stored'}")
    return write_report(output, jobs, outcomes)
