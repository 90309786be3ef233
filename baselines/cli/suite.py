"""`ehdd suite`."""

from pathlib import Path
from typing import Annotated

import typer

from baselines.agents.recipes import find_recipe
from baselines.cli import options
from baselines.experiments.report_files import check_report_files
from baselines.experiments.suite import DEFAULT_STEPS, run_suite
from baselines.experiments.suite_jobs import recipe_algorithm
from baselines.experiments.suite_report import ENOUGH_SEEDS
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
    steps: Annotated[int, typer.Option(help="Env steps for each run: 100000 or 1000000, as a rule.")] = DEFAULT_STEPS,
    seeds: Annotated[str, typer.Option(help="How many seeds, from 1 up; or a list, as 7,8,9.")] = str(ENOUGH_SEEDS),
    env_id: Annotated[
        list[str] | None, typer.Option("--id", help="Only this id of the suite. May be repeated.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The results' folder.", show_default="sweeps/suite-ALGO-STEPS")
    ] = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    style: options.PdfStyle = None,
    as_json: options.AsJson = False,
) -> None:
    """Train a recipe on each hard id, and give one score. Run it again to resume; it exits with 1 if any run failed."""
    recipes = {recipe.name: recipe for recipe in map(find_recipe, algo)}
    folder = output or Path("sweeps") / f"suite-{'+'.join(recipes)}-{steps}"
    algorithms, workers = list(map(recipe_algorithm, recipes.values())), core_count() if workers is None else workers
    check_report_files(folder, ["suite.pdf"] * bool(style))
    result = run_suite(algorithms, steps, _parse_seeds(seeds), env_id or SUITE, folder, workers, scheduler)
    if style:
        result.plot().save(folder / "suite.pdf", csv=False, style=style)
    options.report(as_json, result.to_dict(), str(result))
    options.tell(f"The report is in {folder}.")
    if result.failures:
        raise typer.Exit(1)
