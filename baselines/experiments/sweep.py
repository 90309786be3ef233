"""A sweep, from its file to its report."""

from pathlib import Path
from typing import Any

from baselines.experiments.report import Report, sweep_report
from baselines.experiments.report_files import check_report_files
from baselines.experiments.store import run_missing
from baselines.experiments.sweep_plan import read_plan
from ehdd_gym.errors import check_count
from ehdd_gym.paths import PathLike
from ehdd_gym.resources import core_count


def run_sweep(
    path: PathLike,
    output: PathLike,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    style: str | None = None,
    **fields: Any,
) -> Report:
    jobs, output = read_plan(path, **fields), Path(output)
    workers = core_count() if workers is None else check_count("workers", workers)
    check_report_files(output, Report.file_names(style))
    report = sweep_report(jobs, run_missing(jobs, output, workers, scheduler))
    report.save(output, style)
    return report
