"""The result of `score_suite`: each algorithm's figures over all the scenarios, and how the algorithms compare."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from baselines.experiments import statistics
from baselines.experiments.job import Job
from baselines.experiments.report import (
    BROKEN_MARK,
    Report,
    Results,
    Row,
    grouped,
    marked_name,
    notes_on,
    runs_and_curves,
    score_cells,
    scores_by_scenario,
    summary_of,
)
from baselines.policies.tuned_rule import RULE_ROW
from ehdd_gym.display.tables import with_error
from ehdd_gym.errors import InputError, check_choice
from ehdd_gym.files import FORMAT_VERSION, write_text
from ehdd_gym.paths import PathLike
from ehdd_gym.registry import SUITE

if TYPE_CHECKING:
    from baselines.plots import Plot

REPORT_FILE = "suite.json"


@dataclass(frozen=True, repr=False)
class SuiteReport(Report):
    """What `score_suite` returns. It prints as a table, with the mean score on each id.

    Its figures are of each run's `counted_score`. That is its `score`, or 0 if that is negative or if the run is over a
    limit on the mean power by more than 1%. An algorithm has no figures if one of its runs failed.

    Attributes:
        runs: A row for each run, the failed ones too.
        summary: A row for each algorithm, with the tuned rule last.
        curves: A row for each policy that was scored in training, with its run's names, its `steps` and its `score`.
        notes: What the figures mean, and what is wrong with any of them.
        steps: The budget of env steps for each run.
        reward: The reward that the algorithms learnt from.
        improvements: A row for each pair of algorithms, with the `probability` that `algorithm` beats `rival`.
    """

    steps: int
    reward: str
    improvements: list[Row]

    @staticmethod
    def file_names(pdf_style: str | None = None) -> list[str]:
        pictures = [f"{name}.{kind}" for name in ("suite", "profiles") for kind in ["png", *["pdf"] * bool(pdf_style)]]
        return [REPORT_FILE, *Report.file_names(pdf_style), *pictures]

    @property
    def score(self) -> float | None:
        """The mean over all the first algorithm's runs. `summary` has this and the next three for every algorithm."""
        return self.summary[0]["score"]

    @property
    def interval(self) -> tuple[float, float] | None:
        """The 95% interval of that score. It needs two seeds, and is None if they differ but all count as 0."""
        first = self.summary[0]
        return None if first["low"] is None else (first["low"], first["high"])

    @property
    def iqm(self) -> float | None:
        """The mean of the middle half of those runs."""
        return self.summary[0]["iqm_score"]

    @property
    def worst_id(self) -> str | None:
        """The id on which their mean is least."""
        return self.summary[0]["worst_id"]

    def to_rliable(self) -> dict[str, np.ndarray]:
        """Return each algorithm's counted scores as an array of [seed, id], which is what rliable takes."""
        names = [row["algorithm"] for row in self.summary[:-1] if row["score"] is not None]
        return {name: np.transpose(self._scores_of(name)) for name in names}

    def probability_of_improvement(self, algorithm: str, rival: str) -> float:
        """Give the chance that a run of one algorithm beats a run of another on the same id. A tie counts as a half.

        Args:
            algorithm: An algorithm's name.
            rival: Another's, or `"tuned rule"`.

        Returns:
            The probability, as a mean over the ids.
        """
        return statistics.probability_of_improvement(self._scores_of(algorithm), self._scores_of(rival))

    def profiles(self, thresholds: ArrayLike) -> dict[str, np.ndarray]:
        """Give each algorithm's performance profile.

        Args:
            thresholds: The scores to take it at.

        Returns:
            For each algorithm, the share of its runs that score above each threshold.
        """
        return {name: statistics.profile(scores.tolist(), thresholds) for name, scores in self.to_rliable().items()}

    def _scores_of(self, algorithm: str) -> list[list[float]]:
        check_choice("algorithm", algorithm, [row["algorithm"] for row in self.summary])
        if not (scores := scores_by_scenario(grouped(self.runs, "algorithm")[algorithm,])):
            raise InputError(f"algorithm: {algorithm!r} has no scores, since a run of it failed. Run it again.")
        return list(scores.values())

    def to_dict(self) -> dict[str, Any]:
        """Return what `ehdd suite --json` prints."""
        return {"format_version": FORMAT_VERSION, "steps": self.steps} | super().to_dict()

    def plot(self) -> "Plot":
        """Return a picture of each run's score, and of their mean with its interval."""
        from baselines.plots.suite import suite_plot

        return suite_plot(self.steps, self.runs, self.summary, list(map(marked_name, self.summary[:-1])))

    def plot_curves(self) -> "Plot":
        """Return the learning curves, over all the ids and on each, shaded from the worst seed to the best."""
        from baselines.plots.learning import curves_plot

        return curves_plot(self.curves, [run for run in self.runs if run["algorithm"] == RULE_ROW])

    def plot_profiles(self) -> "Plot":
        """Return a picture of the performance profiles."""
        from baselines.plots.suite import profiles_plot

        # A profile steps down at each run's score.
        thresholds = np.unique([0, 1, *(run["counted_score"] or 0 for run in self.runs)])
        return profiles_plot(thresholds, self.profiles(thresholds))

    def _pictures(self) -> dict[str, "Plot | None"]:
        has_curves = len(self.curves) > len(grouped(self.curves, "scenario", "algorithm", "seed"))
        curves = self.plot_curves() if has_curves else None
        return {"suite": self.plot(), "curves": curves, "profiles": self.plot_profiles() if self.improvements else None}

    def save(self, folder: PathLike, style: str | None = None) -> None:
        """Write suite.json, the tables results.csv, summary.csv and curves.csv, and the pictures.

        Args:
            folder: Where to write them. It is made if need be. A file of your own with such a name is not replaced.
            style: `"one-column"` or `"two-column"` adds a PDF of each picture, for print.
        """
        super().save(folder, style)
        write_text(Path(folder, REPORT_FILE), json.dumps(self.to_dict(), indent=1))

    def _cells(self, row: Row) -> dict[str, str]:
        own = grouped(grouped(self.runs, "algorithm")[row["algorithm"],], "scenario")
        # Two ids may have one short name, and a user's may be another column's. A space keeps the columns apart.
        by_id = {f" {_short_name(name)}": _mean_cell(runs) for (name,), runs in own.items()}
        worst, steps = _short_name(row["worst_id"] or "-"), f"{row['most_steps']:,}"
        return {"algorithm": marked_name(row), **score_cells(row), "worst id": worst, **by_id, "most steps": steps}


def _short_name(name: str) -> str:
    return name.removeprefix("EHDD-").removesuffix("-v0") if name in SUITE else name


def _mean_cell(runs: list[Row]) -> str:
    if any(run["status"] == "failed" for run in runs):
        return "failed"
    mark = BROKEN_MARK * any(run["far_over_limit"] for run in runs)
    return with_error(fmean(run["counted_score"] for run in runs), None, 3) + mark


def _summary_row(name: str, runs: list[Row]) -> Row:
    means = {scenario: fmean(scores) for scenario, scores in scores_by_scenario(runs).items()}
    return {
        "algorithm": name,
        **summary_of(runs),
        "worst_id": min(means, key=means.__getitem__, default=None),
        "worst_score": min(means.values(), default=None),
        "runs_over_budget": sum(run.get("over_budget", 0) for run in runs),
        "most_steps": max(run.get("steps", 0) for run in runs),
    }


def _algorithm_notes(row: Row, runs: list[Row], budget_steps: int) -> list[str]:
    name, notes = row["algorithm"], []
    if row["runs_over_budget"]:
        notes.append(
            f"{name}: {row['runs_over_budget']} of {len(runs)} runs passed the budget of {budget_steps:,} steps, and "
            f"took up to {row['most_steps']:,}."
        )
    are_alike = all(len({run.get("score") for run in own}) == 1 for own in grouped(runs, "scenario").values())
    if row["low"] is not None and row["most_steps"] and are_alike:
        notes.append(f"{name}: Every seed gave the same scores. If its function fixes a seed, let it take `seed`.")
    return notes + notes_on(name, row, runs)


def suite_report(jobs: Sequence[Job], results: Results, budget_steps: int, reward: str) -> SuiteReport:
    runs, curves = runs_and_curves(jobs, results)
    by_algorithm = {name: own for (name,), own in grouped(runs, "algorithm").items()}
    summary = [_summary_row(name, own) for name, own in by_algorithm.items()]
    scores = {name: list(scores_by_scenario(own).values()) for name, own in by_algorithm.items() if name != RULE_ROW}
    improvements = [
        {"algorithm": name, "rival": rival, "probability": statistics.probability_of_improvement(own, other)}
        for (name, own), (rival, other) in combinations(scores.items(), 2)
        if own and other
    ]
    seeds = len({job.seed for job in jobs if job.algorithm != RULE_ROW})
    notes = [
        f"A run scores 0 if it is no better than random, and 1 if it is optimal. The figures are over {seeds} "
        f"seed{'s' * (seeds > 1)}, with the {reward} reward and a budget of {budget_steps:,} steps.",
        "The suite cannot see steps in other processes, or the use of a solver.",
    ]
    if {job.scenario_name for job in jobs} != set(SUITE):
        notes.append(
            "These are not the six ids of the suite, so this is not the suite's score. On a scenario that is too large "
            "to solve, 1 is an upper bound on the optimum."
        )
    notes += [
        "A run of {algorithm} beats one of {rival} with probability {probability:.2f}.".format(**own)
        for own in improvements
    ]
    notes += [note for row in summary for note in _algorithm_notes(row, by_algorithm[row["algorithm"]], budget_steps)]
    learnt = [point for point in curves if point["algorithm"] != RULE_ROW]
    return SuiteReport(runs, summary, learnt, notes, budget_steps, reward, improvements)
