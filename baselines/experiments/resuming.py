"""Stored runs of a user's function. We cannot tell whether it has changed, so only the user's word reuses them."""

import re
from pathlib import Path

from baselines.agents.recipes import Recipe, recipe_tables
from baselines.experiments.job import Job
from baselines.experiments.records import SCORE_FILE, json_in
from baselines.experiments.suite_plan import folder_prefix
from baselines.experiments.suite_report import REPORT_FILE
from baselines.policies.tuned_rule import RULE_ROW
from ehdd_gym.errors import InputError

_FOLDER_NAME = r"{}-(EHDD-[\w-]*v0)-([0-9a-f]{{12}})-seed(\d+)"


def _folders_of(algorithm: str, output: Path) -> dict[Path, str]:
    """Return those of its runs, each with the hash in its name."""
    pattern = re.compile(_FOLDER_NAME.format(folder_prefix(algorithm)))
    return {folder: found[2] for folder in output.glob("runs/*") if (found := pattern.fullmatch(folder.name))}


def _take_over_version_4(job: Job, folders: dict[Path, str], output: Path) -> None:
    """Rename its runs, whose hashes were of the function's code. That version's report tells which were the last."""
    records = {folder: json_in(folder / SCORE_FILE) for folder in folders}
    old = {folder: record for folder, record in records.items() if record.get("format_version") == 4}
    if report := json_in(output / REPORT_FILE):
        is_this_call = (report.get("format_version"), report.get("steps")) == (4, job.budget_steps)
        times = [run.get("seconds") for run in report.get("runs", [])] if is_this_call else []
        old = {folder: record for folder, record in old.items() if record.get("seconds") in times}
    if len(digests := {folders[folder] for folder in old}) != 1:
        return
    digest, new_digest = digests.pop(), job.folder_name.split("-")[-2]
    for folder in (folder for folder in folders if folders[folder] == digest):
        if not (renamed := folder.with_name(folder.name.replace(digest, new_digest))).exists():
            folder.rename(renamed)


def settle_stored_runs(jobs: list[Job], output: Path, resume: bool) -> None:
    functions = {job.algorithm: job for job in jobs if not isinstance(job.train, Recipe) and job.algorithm != RULE_ROW}
    for name, job in functions.items():
        folders = _folders_of(name, output)
        if folders and not resume:
            raise InputError(
                f"output: {output} holds runs of {name!r}, and we cannot tell whether your function has changed. "
                "If it has not, pass resume=True. Otherwise choose a new output or name."
            )
        if job.reward == "expected" and not job.wrappers and name not in recipe_tables():
            _take_over_version_4(job, folders, output)
