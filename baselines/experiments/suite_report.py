"""The result of `score_suite`: every run's score, and their interquartile mean, as a table, files and a picture."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

from baselines.experiments.report_files import check_report_files
from baselines.experiments.statistics import interquartile_mean
from baselines.experiments.suite_jobs import TUNED_RULE, SuiteJob
from ehdd_gym.display.tables import as_frame, html_table, noted_table, with_error, write_csv
from ehdd_gym.files import FORMAT_VERSION, write_text
from ehdd_gym.paths import PathLike
from ehdd_gym.registry import SUITE

if TYPE_CHECKING:
    import pandas

    from baselines.plots import Plot

Row = dict[str, Any]
# With fewer seeds than this, the bootstrap's interval is far too narrow.
ENOUGH_SEEDS = 5
BROKEN_MARK = "*"
# A learner may finish its last rollout, and so pass the budget a little.
_MOST_OF_BUDGET = 1.05
REPORT_FILES = ("suite.json", "results.csv", "summary.csv", "suite.png")


@dataclass(frozen=True, repr=False)
class SuiteReport:
    """What `score_suite` returns. It prints as a table, with the mean score on each id.

    Attributes:
        steps: The budget of env steps for each run.
        runs: A row for each run, the failed ones too.
        summary: A row for each algorithm, with the tuned rule last.
        notes: What the figures mean, and what is wrong with any of them.
    """

    steps: int
    runs: list[Row]
    summary: list[Row]
    notes: list[str]

    @property
    def score(self) -> float | None:
        """The interquartile mean of all the first algorithm's runs. It is None if one of them failed."""
        return self.summary[0]["iqm_score"]

    @property
    def interval(self) -> tuple[float, float] | None:
        """The 95% interval of that score. It needs two seeds."""
        first = self.summary[0]
        return None if first["low"] is None else (first["low"], first["high"])

    @property
    def failures(self) -> list[Row]:
        return [run for run in self.runs if run["status"] == "failed"]

    def to_dict(self) -> dict[str, Any]:
        """Return what `ehdd suite --json` prints."""
        return {"format_version": FORMAT_VERSION, **vars(self)}

    def to_frame(self) -> "pandas.DataFrame":
        """Return a pandas frame with a row for each run."""
        return as_frame(self.runs)

    def plot(self) -> "Plot":
        """Return a picture of each run's score, and of their interquartile mean."""
        from baselines.plots.suite import suite_plot

        return suite_plot(self.steps, self.runs, self.summary)

    def save(self, folder: PathLike) -> None:
        """Write suite.json, results.csv (the runs), summary.csv and suite.png, each whole or not at all.

        Args:
            folder: Where to write them. It is made if need be. A file of your own with such a name is not replaced.
        """
        check_report_files(folder, REPORT_FILES)
        write_text(Path(folder, "suite.json"), json.dumps(self.to_dict(), indent=1))
        write_csv(Path(folder, "results.csv"), self.runs)
        write_csv(Path(folder, "summary.csv"), self.summary)
        self.plot().save(Path(folder, "suite.png"), csv=False)

    def _header_and_cells(self) -> tuple[list[str], list[list[str]]]:
        ids = list(dict.fromkeys(run["scenario"] for run in self.runs))
        header = ["algorithm", "IQM score", "95% interval", *map(short_name, ids), "most steps"]
        lines = []
        for row in self.summary:
            own = [run for run in self.runs if run["algorithm"] == row["algorithm"]]
            middle = with_error(row["iqm_score"], None, 3) + BROKEN_MARK * bool(row["runs_over_limit"])
            interval = "-" if row["low"] is None else f"{row['low']:.3f} to {row['high']:.3f}"
            by_id = [_mean_cell([run for run in own if run["scenario"] == env_id]) for env_id in ids]
            lines.append([row["algorithm"], middle, interval, *by_id, f"{row['most_steps']:,}"])
        return header, lines

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        return html_table(*self._header_and_cells(), self.notes)

    def __str__(self) -> str:
        return noted_table(*self._header_and_cells(), self.notes)

    __repr__ = __str__


def short_name(env_id: str) -> str:
    return env_id.removeprefix("EHDD-").removesuffix("-v0")


def _mean_cell(runs: list[Row]) -> str:
    if any(run["status"] == "failed" for run in runs):
        return "failed"
    mark = BROKEN_MARK if any(run.get("kept_limit") is False for run in runs) else ""
    return with_error(fmean(run["score"] for run in runs), None, 3) + mark


def _run_row(job: SuiteJob, outcome: Row | str) -> Row:
    names = {"scenario": job.env_id, "algorithm": job.algorithm.name, "seed": job.seed}
    if not isinstance(outcome, str) and outcome["steps"] > _MOST_OF_BUDGET * job.budget_steps:
        outcome = (
            f"it took {outcome['steps']:,} steps, which is over 5% more than the budget of {job.budget_steps:,}. "
            "Train for the `steps` that are given, in whole rollouts that fit, or raise the budget"
        )
    if isinstance(outcome, str):
        return {**names, "status": "failed", "failure": outcome}
    return {**names, "status": "done", **outcome, "over_budget": outcome["steps"] > job.budget_steps}


def _scores_by_id(runs: list[Row]) -> list[list[float]]:
    ids = dict.fromkeys(run["scenario"] for run in runs)
    return [[run["score"] for run in runs if run["scenario"] == env_id] for env_id in ids]


def _summary_row(name: str, runs: list[Row]) -> Row:
    done = [run for run in runs if run["status"] == "done"]
    # A score that left out the failed runs could flatter the algorithm.
    middle, low, high = interquartile_mean(*_scores_by_id(done)) if done == runs else (None, None, None)
    return {
        "algorithm": name,
        "runs": len(done),
        "iqm_score": middle,
        "low": low,
        "high": high,
        "runs_over_limit": sum(run.get("kept_limit") is False for run in done),
        "runs_over_budget": sum(run["over_budget"] for run in done),
        "most_steps": max((run["steps"] for run in done), default=0),
        "cpu_seconds": fmean(run["cpu_seconds"] for run in done) if done else None,
    }


def doubts_about(row: Row, runs: list[Row], budget_steps: int) -> list[str]:
    """Return the reasons why an algorithm's score is not what the budget and the seeds would lead one to think."""
    done, doubts = [run for run in runs if run["status"] == "done"], []
    if row["runs_over_budget"]:
        doubts.append(
            f"{row['runs_over_budget']} of {len(runs)} runs passed the budget of {budget_steps:,} steps, and took up "
            f"to {row['most_steps']:,}."
        )
    if not all(run["all_steps_counted"] for run in done):
        doubts.append(
            "It started other processes. Steps there are counted only if it returns a Stable-Baselines3 model."
        )
    return doubts + [
        f"FAILED on {run['scenario']}, seed {run['seed']}: {run['failure']}" for run in runs if run not in done
    ]


def _algorithm_notes(row: Row, runs: list[Row], budget_steps: int) -> list[str]:
    notes = []
    if row["runs_over_limit"]:
        notes.append(f"{row['runs_over_limit']} of its runs broke the limit on the mean power ({BROKEN_MARK}).")
    if simulated := [run for run in runs if run.get("exact") is False]:
        notes.append(f"{len(simulated)} of its scores are not exact. One was {simulated[0]['note'].rstrip('.')}.")
    if row["low"] is not None and row["most_steps"] and all(len(set(own)) == 1 for own in _scores_by_id(runs)):
        notes.append("Every seed gave the same scores. If its function fixes a seed, let it take `seed` instead.")
    return [f"{row['algorithm']}: {note}" for note in [*notes, *doubts_about(row, runs, budget_steps)]]


def make_report(jobs: Sequence[SuiteJob], outcomes: Mapping[str, Row | str]) -> SuiteReport:
    """`outcomes` maps the name of a job's folder to its figures, or to why it failed."""
    runs, budget_steps = [_run_row(job, outcomes[job.folder_name]) for job in jobs], jobs[0].budget_steps
    ids, seeds = {job.env_id for job in jobs}, {job.seed for job in jobs if job.algorithm is not TUNED_RULE}
    notes = [
        f"A score is 0 for the random policy and 1 for the optimum. An id's column has the mean over {len(seeds)} "
        f"seed{'s' * (len(seeds) > 1)}, and IQM is the mean of the middle half of all the runs. The budget is "
        f"{budget_steps:,} steps."
    ]
    if ids != set(SUITE):
        notes.append("These are not all the ids of the suite, so the IQM is not the suite's score.")
    if 1 < len(seeds) < ENOUGH_SEEDS:
        notes.append(f"With under {ENOUGH_SEEDS} seeds, the interval is too narrow.")
    if any(run.get("kept_limit") is False for run in runs):
        notes.append(f"{BROKEN_MARK} A run that breaks its limit is no solution. Its score is charged for the excess.")
    summary = []
    for name in dict.fromkeys(run["algorithm"] for run in runs):
        own = [run for run in runs if run["algorithm"] == name]
        summary.append(_summary_row(name, own))
        notes += _algorithm_notes(summary[-1], own, budget_steps)
    return SuiteReport(budget_steps, runs, summary, notes)
