"""The results of many runs, as rows, a table and files. A sweep's report is this, and the suite's adds to it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

from baselines.agents.curve import FIGURES
from baselines.agents.recipes import Recipe
from baselines.comparison.table import problem_columns
from baselines.experiments import statistics
from baselines.experiments.executors import Failure
from baselines.experiments.job import Job
from baselines.experiments.report_files import check_report_files
from baselines.experiments.rules import counted, over_budget
from ehdd_gym.display.tables import as_frame, html_table, noted_table, with_error, write_csv
from ehdd_gym.files import FORMAT_VERSION
from ehdd_gym.paths import PathLike

if TYPE_CHECKING:
    import pandas

    from baselines.plots import Plot

Row = dict[str, Any]
Results = Mapping[str, list[Row] | Failure]  # by the name of a job's folder

BROKEN_MARK, TOLD_MARK = "*", "†"
_OF_A_POINT = ("steps", "seconds", "cpu_seconds", *FIGURES)


def grouped(rows: Iterable[Row], *columns: str) -> dict[tuple[Any, ...], list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[name] for name in columns), []).append(row)
    return groups


def runs_and_curves(jobs: Sequence[Job], results: Results) -> tuple[list[Row], list[Row]]:
    """Return a row for each job, and one for each point of a learning curve."""
    runs, curves = [], []
    for job in jobs:
        curve = results[job.folder_name]
        names = {"scenario": job.scenario_name, "algorithm": job.algorithm, "seed": job.seed}
        names |= problem_columns(job.scenario)
        told = {"told_structure": isinstance(job.train, Recipe) and job.train.is_told_structure}
        if failure := curve.reason if isinstance(curve, Failure) else over_budget(curve[-1]["steps"], job.budget_steps):
            runs.append({**names, "status": "failed", "failure": failure, "counted_score": None, **told})
        elif not isinstance(curve, Failure):
            last = curve[-1] | counted(curve[-1], job.scenario)
            is_over = last["steps"] > (job.budget_steps or last["steps"])
            folder = f"runs/{job.folder_name}"
            runs.append({**names, "status": "done", **last, "over_budget": is_over, "run": folder, **told})
            curves += [names | {name: own[name] for name in _OF_A_POINT} | counted(own, job.scenario) for own in curve]
    return runs, curves


def scores_by_scenario(runs: list[Row]) -> dict[str, list[float]]:
    """It is empty if a run has no score, since a figure that left that run out could flatter the algorithm."""
    scores = {name: [run["counted_score"] for run in own] for (name,), own in grouped(runs, "scenario").items()}
    return {} if any(None in own for own in scores.values()) else scores


def summary_of(runs: list[Row]) -> Row:
    done, scores = [run for run in runs if run["status"] == "done"], list(scores_by_scenario(runs).values())
    # The runs are simulated on the same draws, so their errors need not cancel.
    interval = scores and statistics.mean_interval(scores, fmean(run["score_error"] or 0 for run in done))
    # Runs that differ, but all count as 0, show nothing of how often one would count for more.
    hides_spread = not any(map(any, scores)) and len({run["score"] for run in done}) > len(scores)
    low, high = interval if interval and not hides_spread else (None, None)
    return {
        "runs": len(done),
        "score": statistics.mean_score(scores) if scores else None,
        "low": low,
        "high": high,
        "iqm_score": statistics.interquartile_mean(scores) if scores else None,
        "runs_over_limit": sum(run["kept_limit"] is False for run in done),
        "runs_far_over_limit": sum(run["far_over_limit"] for run in done),
        "cpu_seconds": fmean(run["cpu_seconds"] for run in done) if done else None,
        "told_structure": runs[0]["told_structure"],
    }


def marked_name(row: Row) -> str:
    return row["algorithm"] + f" {TOLD_MARK}" * row["told_structure"]


def score_cells(row: Row) -> dict[str, str]:
    return {
        "score": with_error(row["score"], None, 3) + BROKEN_MARK * bool(row["runs_far_over_limit"]),
        "95% interval": "-" if row["low"] is None else f"{row['low']:.3f} to {row['high']:.3f}",
        "IQM": with_error(row["iqm_score"], None, 3),
    }


def notes_on(name: str, row: Row, runs: list[Row]) -> list[str]:
    """Return what is to be said of the runs behind a row of the summary."""
    notes = [f"It is told the structure of the problem ({TOLD_MARK}), so rank it apart."] * row["told_structure"]
    if row["runs_over_limit"]:
        far = row["runs_far_over_limit"]
        notes.append(f"{row['runs_over_limit']} of {row['runs']} runs broke the limit on the mean power")
        notes[-1] += f". The {far} over it by more than 1% count as 0 ({BROKEN_MARK})." if far else ", by under 1%."
    if simulated := [run for run in runs if run.get("exact") is False]:
        example = f" One was {simulated[0]['note'].rstrip('.')}." if simulated[0].get("note") else ""
        notes.append(f"{len(simulated)} of its scores are not exact.{example}")
    failed = [run for run in runs if run["status"] == "failed"]
    notes += [f"FAILED on {run['scenario']}, seed {run['seed']}: {run['failure']}" for run in failed]
    return [f"{name}: {note}" for note in notes]


@dataclass(frozen=True, repr=False)
class Report:
    runs: list[Row]
    summary: list[Row]
    curves: list[Row]
    notes: list[str]

    @staticmethod
    def file_names(pdf_style: str | None = None) -> list[str]:
        return ["results.csv", "summary.csv", "curves.csv", "curves.png", *["curves.pdf"] * bool(pdf_style)]

    @property
    def failures(self) -> list[Row]:
        return [run for run in self.runs if run["status"] == "failed"]

    def to_dict(self) -> dict[str, Any]:
        """Return what the command prints with `--json`."""
        return {"format_version": FORMAT_VERSION, **vars(self)}

    def to_frame(self) -> "pandas.DataFrame":
        """Return a pandas frame with a row for each run."""
        return as_frame(self.runs)

    def plot_curves(self) -> "Plot":
        """Return a picture of each algorithm's mean score against its steps, shaded from its worst seed to its best."""
        from baselines.plots.learning import curves_plot

        return curves_plot(self.curves)

    def _pictures(self) -> dict[str, "Plot | None"]:
        return {"curves": self.plot_curves() if self.curves else None}

    def save(self, folder: PathLike, style: str | None = None) -> None:
        """Write the report's tables and pictures, each whole or not at all.

        Args:
            folder: Where to write them. It is made if need be. A file of your own with such a name is not replaced.
            style: `"one-column"` or `"two-column"` adds a PDF of each picture, for print.
        """
        check_report_files(folder, self.file_names(style))
        for name, rows in {"results": self.runs, "summary": self.summary, "curves": self.curves}.items():
            write_csv(Path(folder, f"{name}.csv"), rows)
        for name, plot in self._pictures().items():
            for suffix, own_style in {"png": None, **({"pdf": style} if style else {})}.items():
                if plot is None:  # An earlier report's would be stale.
                    Path(folder, f"{name}.{suffix}").unlink(missing_ok=True)
                else:
                    plot.save(Path(folder, f"{name}.{suffix}"), csv=False, style=own_style)

    def _cells(self, row: Row) -> dict[str, str]:
        cost = {"steps": f"{row['steps']:,}", "CPU s": with_error(row["cpu_seconds"], None, 0)}
        return (
            {"scenario, algorithm": f"{row['scenario']}, {marked_name(row)}", "runs": str(row["runs"])}
            | score_cells(row)
            | cost
        )

    def _table(self) -> tuple[list[str], list[list[str]], list[str]]:
        lines = list(map(self._cells, self.summary))
        return list(lines[0]), [list(line.values()) for line in lines], self.notes

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        return html_table(*self._table())

    def __str__(self) -> str:
        return noted_table(*self._table())

    __repr__ = __str__


def sweep_report(jobs: Sequence[Job], results: Results) -> Report:
    """Its summary has a row for each scenario and algorithm."""
    (runs, curves), summary, notes = runs_and_curves(jobs, results), [], []
    columns = "scenario", "algorithm", "criterion", "constraint"
    for names, own in grouped(runs, *columns).items():
        steps = max(run.get("steps", 0) for run in own)
        summary.append(dict(zip(columns, names, strict=True)) | summary_of(own) | {"steps": steps})
        notes += notes_on(", ".join(names[:2]), summary[-1], own)
    return Report(runs, summary, curves, notes)
