"""A sweep's results: CSV files, learning curves, and the interquartile mean score."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from baselines.comparison.table import problem_columns
from baselines.experiments.statistics import interquartile_mean
from baselines.experiments.sweep_plan import Job
from baselines.plots.learning import sweep_plot
from ehdd_gym.display.pictures import save_in_folder
from ehdd_gym.display.tables import printable, text_table, with_error, write_csv
from ehdd_gym.files import FORMAT_VERSION

REPORT_FILES = ("results.csv", "summary.csv", "curves.csv", "curves.png")


@dataclass(frozen=True)
class Report:
    """`runs` has a row for each job, failed ones too, and `summary` one for each scenario and algorithm."""

    runs: list[dict[str, Any]]
    summary: list[dict[str, Any]]

    @property
    def failures(self) -> list[dict[str, Any]]:
        return [run for run in self.runs if run["status"] == "failed"]

    def to_dict(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "runs": self.runs, "summary": self.summary}

    def __str__(self) -> str:
        header = ["scenario", "algorithm", "runs", "IQM score", "95% interval", "steps", "CPU s"]
        table = text_table(header, map(_summary_cells, self.summary), text_columns=2)
        failed = [
            f"FAILED {run['scenario']}, {run['algorithm']}, seed {run['seed']}: {run['failure']}"
            for run in self.failures
        ]
        over_limit = [
            f"{row['scenario']}, {row['algorithm']}: {count} of {row['runs']} runs broke the limit on the mean power."
            for row in self.summary
            if (count := row["runs_over_limit"])
        ]
        return "\n".join([table, *map(printable, [*over_limit, *failed])])


def _summary_cells(row: dict[str, Any]) -> list[str]:
    return [
        row["scenario"],
        row["algorithm"],
        str(row["runs"]),
        with_error(row["iqm_score"], None, 3),
        "-" if row["low"] is None else f"{row['low']:.3f} to {row['high']:.3f}",
        f"{row['steps']:,}",
        f"{row['cpu_seconds']:.0f}",
    ]


def write_report(folder: Path, jobs: list[Job], outcomes: dict[str, Any], pdf_style: str | None) -> Report:
    """`outcomes` maps a job's folder name to its curve, or to why it failed."""
    runs, points, groups = [], [], dict[tuple[str, str], list[dict[str, Any]]]()
    for job in jobs:
        outcome = outcomes[job.folder_name]
        names = {"scenario": job.scenario_name, "algorithm": job.recipe.name, "seed": job.seed}
        names |= problem_columns(job.scenario)
        if isinstance(outcome, str):
            runs.append({**names, "status": "failed", "failure": outcome})
            continue
        runs.append({**names, "status": "done", **outcome[-1], "run": f"runs/{job.folder_name}"})
        points += [names | point for point in outcome]
        groups.setdefault((job.scenario_name, job.recipe.name), []).append(runs[-1])
    summary = []
    for (scenario, algorithm), own in groups.items():
        middle, low, high = interquartile_mean([run["score"] for run in own if run["score"] is not None])
        cost = {"steps": own[0]["steps"], "cpu_seconds": float(np.mean([run["cpu_seconds"] for run in own]))}
        scores: dict[str, Any] = {"runs": len(own), "iqm_score": middle, "low": low, "high": high}
        scores["runs_over_limit"] = sum(run["kept_limit"] is False for run in own)
        problem: dict[str, Any] = {name: own[0][name] for name in ("criterion", "constraint")}
        summary.append({"scenario": scenario, "algorithm": algorithm, **problem, **scores, **cost})
    write_csv(folder / "results.csv", runs)
    write_csv(folder / "summary.csv", summary)
    if points:
        save_in_folder(sweep_plot(points), folder, "curves", pdf_style)
    else:
        for stale in ("curves.png", "curves.csv"):
            (folder / stale).unlink(missing_ok=True)
    return Report(runs, summary)
