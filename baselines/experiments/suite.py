"""`score_suite`: from an algorithm to its report."""

import numbers
import tempfile
import uuid
from collections.abc import Callable, Iterable, Sequence
from itertools import product
from pathlib import Path

import cloudpickle

from baselines.agents.recipes import find_recipe
from baselines.experiments.fingerprint import fingerprint
from baselines.experiments.report_files import check_report_files
from baselines.experiments.store import run_missing
from baselines.experiments.suite_jobs import TUNED_RULE, Algorithm, SuiteJob, keywords_for, recipe_algorithm
from baselines.experiments.suite_report import ENOUGH_SEEDS, REPORT_FILES, SuiteReport, doubts_about, make_report
from baselines.experiments.sweep_plan import MAX_JOBS
from ehdd_gym.errors import InputError, check_choice, check_count, check_flag, warn
from ehdd_gym.paths import PathLike
from ehdd_gym.registry import SUITE
from solvers.core.hints import PolicyLike

DEFAULT_STEPS = 100_000


def score_suite(
    train: Callable[..., PolicyLike] | str,
    steps: int = DEFAULT_STEPS,
    seeds: int | Iterable[int] = ENOUGH_SEEDS,
    *,
    name: str | None = None,
    ids: Iterable[str] = SUITE,
    deterministic: bool = True,
    output: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> SuiteReport:
    """Train an algorithm on each id of `ehdd_gym.SUITE` with each seed, and score what it has learnt.

    Args:
        train: A function that takes a new Gymnasium env and returns a trained policy, or the name of a recipe. If it
            has parameters called `steps` or `seed`, it is given those too. A policy is whatever `solvers.evaluate`
            takes, on the observations of the env that was given.
        steps: The budget of env steps for each run. The standard ones are 100,000 and 1,000,000. The steps that are
            really taken are counted, and a run that takes over 5% more fails.
        seeds: The seeds, or how many to take from 1 up.
        name: What the report calls the algorithm. By default it is the function's name.
        ids: Some of the suite's ids, for a quick trial.
        deterministic: False scores the policy's sampled actions.
        output: A folder for each run as it ends, and for the report. The same call then resumes.
        workers: How many local processes to train in. By default the runs take turns in this process. Each worker
            imports your script, so put the call under `if __name__ == "__main__":`.
        scheduler: The address of a Dask scheduler, whose workers then do the training.

    Returns:
        A report with `.score`, `.interval`, `.runs`, `.plot()` and `.save(folder)`, which prints as a table.

    Example:
        >>> import baselines
        >>> report = score_suite(lambda env: baselines.random_policy(env), seeds=1, ids=["EHDD-Wake-v0"])
        >>> round(report.score, 3), report.runs[0]["steps"]
        (0.0, 0)
    """
    is_sent = workers is not None or bool(scheduler)
    algorithm = _algorithm(train, name, check_flag("deterministic", deterministic), output is not None, is_sent)
    report = run_suite([algorithm], steps, seeds, ids, output, workers, scheduler)
    own_runs = [run for run in report.runs if run["algorithm"] == algorithm.name]
    if not report.summary[0]["runs"]:
        env_id, failure = own_runs[0]["scenario"], own_runs[0]["failure"].rstrip(".")
        advice = ' With workers, put the call under `if __name__ == "__main__":`.' if workers else ""
        raise InputError(f"train: every run failed. On {env_id}: {failure}.{advice}")
    for doubt in doubts_about(report.summary[0], own_runs, steps):
        warn(f"{algorithm.name}: {doubt}")
    return report


def run_suite(
    algorithms: Sequence[Algorithm],
    steps: int,
    seeds: int | Iterable[int],
    ids: Iterable[str],
    output: PathLike | None,
    workers: int | None,
    scheduler: str | None,
) -> SuiteReport:
    """The same for several algorithms, in one report."""
    steps, seeds, ids = check_count("steps", steps), _checked_seeds(seeds), _checked_ids(ids)
    workers = None if workers is None else check_count("workers", workers)
    if output is not None:
        check_report_files(output, REPORT_FILES)
    # Every id gets its first seed before any gets a second, so a fault on one id shows early.
    jobs = [SuiteJob(own, env_id, steps, seed) for own, seed, env_id in product(algorithms, seeds, ids)]
    jobs += [SuiteJob(TUNED_RULE, env_id, steps, 0) for env_id in ids]
    with tempfile.TemporaryDirectory() as temporary:
        outcomes = run_missing(jobs, Path(output or temporary), workers, scheduler, is_kept=output is not None)
    report = make_report(jobs, outcomes)
    if output is not None:
        report.save(output)
    return report


def _algorithm(
    train: Callable[..., PolicyLike] | str, name: str | None, deterministic: bool, is_stored: bool, is_sent: bool
) -> Algorithm:
    if name == TUNED_RULE.name:
        raise InputError(f"name: {name!r} is the name of the report's reference row. Choose another.")
    if isinstance(train, str):
        recipe = recipe_algorithm(find_recipe(train))
        return Algorithm(str(name or recipe.name), recipe.train, recipe.version, deterministic)
    if not callable(train) or hasattr(train, "predict"):
        raise InputError(
            f"train: give a function from an env to a trained policy, or a recipe's name, not {type(train).__name__}. "
            "To score a policy that is trained already, use baselines.compare."
        )
    keywords_for(train, steps=0, seed=0)
    if is_sent:
        try:
            cloudpickle.dumps(train)
        except Exception as error:  # An object can refuse to be pickled in too many ways to list.
            raise InputError(f"train: cannot be sent to a worker ({error}). Leave out workers and scheduler.") from None
    version = fingerprint(train) if is_stored else ""
    if version is None:
        warn("train: uses an object that cannot be pickled, so an edit to it would not show. No stored run is reused.")
    own_name = getattr(getattr(train, "func", train), "__name__", type(train).__name__).strip("<>")
    return Algorithm(str(name or own_name), train, uuid.uuid4().hex if version is None else version, deterministic)


def _checked_seeds(seeds: int | Iterable[int]) -> list[int]:
    if isinstance(seeds, numbers.Number | str) or not isinstance(seeds, Iterable):
        seeds = range(1, check_count("seeds", seeds) + 1)
    checked: list[int] = []
    for seed in seeds:
        checked.append(check_count("seeds", seed, 0))
        if len(checked) * len(SUITE) > MAX_JOBS:
            raise InputError(f"seeds: would make over {MAX_JOBS:,} runs. Give fewer.")
    if not checked or len(set(checked)) < len(checked) or max(checked) >= 2**32:
        raise InputError("seeds: give one or more different seeds, each below 2**32.")
    return checked


def _checked_ids(ids: Iterable[str]) -> list[str]:
    checked = list(dict.fromkeys([ids] if isinstance(ids, str) else ids))
    if not checked:
        raise InputError("ids: give one or more of ehdd_gym.SUITE, or leave it out for all of them.")
    for env_id in checked:
        check_choice("ids", env_id, SUITE)
    return checked
