"""`score_suite`: from algorithms to their report."""

import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from baselines.experiments import suite_plan
from baselines.experiments.job import Train, Wrapper
from baselines.experiments.report_files import check_report_files
from baselines.experiments.resuming import settle_stored_runs
from baselines.experiments.store import run_missing
from baselines.experiments.suite_report import SuiteReport, suite_report
from ehdd_gym.errors import InputError, check_count, check_flag, warn
from ehdd_gym.paths import PathLike
from ehdd_gym.registry import SUITE, ScenarioLike

DEFAULT_STEPS, DEFAULT_SEEDS = 100_000, 5

Scenarios = ScenarioLike | Iterable[ScenarioLike] | Mapping[str, ScenarioLike]


def score_suite(
    train: Train | str | Mapping[str, Train | str],
    steps: int = DEFAULT_STEPS,
    seeds: int | Iterable[int] = DEFAULT_SEEDS,
    *,
    name: str | None = None,
    ids: Scenarios = SUITE,
    reward: str = "expected",
    wrappers: Sequence[Wrapper] | None = None,
    deterministic: bool = True,
    output: PathLike | None = None,
    resume: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> SuiteReport:
    """Train an algorithm on each id of `ehdd_gym.SUITE` with each seed, and score what it has learnt.

    Args:
        train: A function that takes a new Gymnasium env and returns a trained policy, the name of a recipe, or a dict
            of names and those. A function with parameters called `steps` or `seed` is given those too. If it yields
            policies, each is scored at its step count. A policy is whatever `solvers.evaluate` takes, on the
            observations of the env that was given.
        steps: The budget of env steps for each run. The standard ones are 10,000, 100,000 and 1,000,000. The steps are
            counted, and a run that takes over 5% more fails.
        seeds: The seeds, or how many to take from 1 up.
        name: What the report calls the algorithm. By default it is the function's name.
        ids: Other problems than the suite's: a list of ids, scenario files, scenarios or dicts of fields, or a dict
            of names and those.
        reward: `"sampled"` trains on the noisy reward that a real network sees. Scores are of the expected one.
        wrappers: Functions from an env to an env, as in `gym.make_vec`. They apply to training and to scoring.
        deterministic: False scores the policy's sampled actions.
        output: A folder for each run as it ends, and for the report. A recipe's stored runs are reused.
        resume: True says that your function has not changed, and reuses its stored runs too. Otherwise an `output`
            that holds runs of that name is refused.
        workers: How many local processes to train in. By default the runs take turns in this process. Each worker
            imports your script, so put the call under `if __name__ == "__main__":`.
        scheduler: The address of a Dask scheduler, whose workers then do the training.

    Returns:
        A report with `.score`, `.interval`, `.runs`, `.curves` and `.plot()`, which prints as a table.

    Example:
        >>> import baselines
        >>> report = score_suite(lambda env: baselines.random_policy(env), seeds=1, ids=["EHDD-Wake-v0"])
        >>> round(report.score, 3), report.runs[0]["steps"]
        (0.0, 0)
    """
    if check_flag("resume", resume) and output is None:
        raise InputError("resume: needs the folder of the stored runs. Give it as output.")
    if not (wrappers is None or (isinstance(wrappers, Sequence) and all(map(callable, wrappers)))):
        raise InputError("wrappers: give a list of functions from an env to an env, such as [OneHotObservations].")
    options = {"wrappers": tuple(wrappers or ()), "deterministic": check_flag("deterministic", deterministic)}
    algorithms = suite_plan.checked_algorithms(train, name)
    report = run_suite(algorithms, steps, seeds, ids, reward, output, workers, scheduler, resume, **options)
    if output is not None:
        report.save(output)
    if not any(row["runs"] for row in report.summary[:-1]):
        env_id, failure = report.runs[0]["scenario"], report.runs[0]["failure"].rstrip(".")
        advice = ' With workers, put the call under `if __name__ == "__main__":`.' * bool(workers and "died" in failure)
        raise InputError(f"train: every run failed. On {env_id}: {failure}.{advice}")
    for run in report.failures:
        warn(f"{run['algorithm']}: FAILED on {run['scenario']}, seed {run['seed']}: {run['failure']}")
    return report


def run_suite(
    algorithms: dict,
    steps: int,
    seeds: int | Iterable[int],
    ids: Scenarios,
    reward: str,
    output: PathLike | None,
    workers: int | None,
    scheduler: str | None,
    resume: bool = False,
    **options: object,
) -> SuiteReport:
    """The runs are stored in `output`, and the report is not."""
    steps, scenarios = check_count("steps", steps), suite_plan.checked_scenarios(ids, reward)
    workers = None if workers is None else check_count("workers", workers)
    jobs = suite_plan.suite_jobs(
        algorithms, scenarios, suite_plan.checked_seeds(seeds), steps, reward=reward, **options
    )
    if workers or scheduler:
        suite_plan.check_sendable(jobs)
    if output is not None:
        check_report_files(output, SuiteReport.file_names())
        settle_stored_runs(jobs, Path(output), resume)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary if output is None else output)
        results = run_missing(jobs, folder, workers, scheduler, is_kept=output is not None)
    return suite_report(jobs, results, steps, reward)
