"""Jobs that are trained at once: the seeds of one scenario, for a recipe that can. Any other job is a batch of one."""

from collections.abc import Iterable
from typing import NamedTuple

from baselines.agents import training
from baselines.agents.curve import Curve
from baselines.agents.recipes import Recipe
from baselines.experiments.job import Job
from ehdd_gym.dynamics import StepCount

# It bounds the memory, and the work that an interruption loses.
_MOST_SEEDS = 64


class Batch(NamedTuple):
    jobs: list[Job]  # They differ in their seeds alone.

    def run(self) -> list[dict[str, bytes]]:
        """Train, and return each run's files."""
        first, seeds = self.jobs[0], [job.seed for job in self.jobs]
        if not isinstance(first.train, Recipe):
            return [first.call_function(first.train)]
        curve = Curve(first.method, first.deterministic)
        with StepCount() as count:
            runs = training.run_recipe(first.scenario, first.train, seeds, first.evaluations, curve, progress=False)
        # A budget also counts the steps that a recipe takes before it starts to learn.
        early_steps = count.steps // len(seeds) - curve.points[-1]["steps"]
        return [
            job.files_of(run, [point | {"steps": point["steps"] + early_steps} for point in run.curve], curve.last_note)
            for job, run in zip(self.jobs, runs, strict=True)
        ]


def in_batches(jobs: Iterable[Job]) -> list[Batch]:
    groups: dict[str, list[Job]] = {}
    for job in jobs:
        is_together = isinstance(job.train, Recipe) and job.train.trains_seeds_together
        # But for the seed, a folder's name holds all that decides a run.
        groups.setdefault(job.folder_name.removesuffix(f"-seed{job.seed}" * is_together), []).append(job)
    return [
        Batch(own[first : first + _MOST_SEEDS]) for own in groups.values() for first in range(0, len(own), _MOST_SEEDS)
    ]
