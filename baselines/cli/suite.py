"""`ehdd suite`."""

from pathlib import Path
from typing import Annotated

import typer

from baselines.agents.recipes import find_recipe
from baselines.cli import options
from baselines.experiments.report_files import check_report_files
from baselines.experiments.suite import DEFAULT_SEEDS, DEFAULT_STEPS, run_suite
from baselines.experiments.suite_plan import checked_algorithms
from baselines.experiments.suite_report import SuiteReport
from ehdd_gym.errors import InputError
from ehdd_gym.registry import SUITE
from ehdd_gym.resources import core_count


def _parse_seeds(text: str) -> int | list[int]:
    try:
        return [int(word) for word in text.split(",") if word] if "," in text else int(text)
    except ValueError:
        raise InputError(f"--seeds: give how many, such as 5, or a list, such as 1,2,3; not {text!r}.") from None


def suite(
    algo: Annotated[list[str], typer.Option(help="A recipe, such as ppo. May be repeated.")],
    steps: Annotated[int, typer.Option(help="Env steps for each run: 10000, 100000 or 1000000.")] = DEFAULT_STEPS,
    seeds: Annotated[str, typer.Option(help="How many seeds, from 1 up; or a list, as 7,8,9.")] = str(DEFAULT_SEEDS),
    env_id: Annotated[
        list[str] | None,
        typer.Option("--id", help="An id or a scenario file, in place of the suite's. May be repeated."),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The results' folder.", show_default="sweeps/suite-ALGO-STEPS")
    ] = None,
    reward: options.Reward = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    style: options.PdfStyle = None,
    as_json: options.AsJson = False,
) -> None:
    """Train a recipe on each hard id, and give one score. Run it again to resume; it exits with 1 if any run failed."""
    recipes = checked_algorithms({recipe.name: recipe for recipe in map(find_recipe, algo)}, None)
    folder = output or Path("sweeps") / f"suite-{'+'.join(recipes)}-{steps}{'-sampled' * (reward == 'sampled')}"
    check_report_files(folder, SuiteReport.file_names(style))
    where = folder, core_count() if workers is None else workers, scheduler
    result = run_suite(recipes, steps, _parse_seeds(seeds), env_id or SUITE, reward or "expected", *where)
    result.save(folder, style)
    options.report(as_json, result.to_dict(), str(result))
    options.tell(f"The report is in {folder}.")
    if result.failures:
        raise typer.Exit(1)
