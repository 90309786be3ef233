"""`ehdd train`."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

import solvers
from baselines.agents import training
from baselines.agents.recipes import find_recipe, recipe_tables
from baselines.agents.runs import Run, check_new_folder
from baselines.cli import options
from baselines.comparison.rows import compare
from baselines.comparison.table import Comparison
from ehdd_gym.errors import TooLargeError
from ehdd_gym.progress import reporting
from solvers.adapters.target import inspect_env
from solvers.core.hints import ScoringMethod
from solvers.solve import optimum_in_reach


def train(
    scenario: options.ScenarioArgument = None,
    algo: Annotated[
        str | None,
        typer.Option(help=f"One of {', '.join(recipe_tables())}.", show_default="the PPO that suits the scenario"),
    ] = None,
    seed: options.Seed = 0,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A new folder.", show_default="runs/ALGO-seedSEED")
    ] = None,
    steps: options.Steps = None,
    reward: options.Reward = None,
    simulate: options.Simulate = False,
    style: options.PdfStyle = None,
    as_json: options.AsJson = False,
    **fields: Any,
) -> None:
    """Train an agent, save the run, and draw where it loses."""
    problem = options.named_env(scenario or options.DEFAULT_ID, **fields)
    target = inspect_env(problem)
    recipe = find_recipe(algo, target.scenario)
    folder = output or Path("runs") / f"{recipe.name}-seed{seed}"
    check_new_folder(folder)
    method: ScoringMethod = "simulate" if simulate else "auto"
    run = training.train(problem, recipe, seed=seed, steps=steps, method=method, **options.reward_change(reward))
    run.save(folder)
    comparison = compare(problem if target.replay else run.scenario, {recipe.name: run}, fusion=False, method=method)
    comparison.notes.extend(filter(None, [run.note]))
    options.report(as_json, {**comparison.to_dict(), "run": str(folder), **run.curve[-1]}, str(comparison))
    _draw(run, comparison, folder, style, with_regret=not simulate, on_chain=not target.replay)
    options.tell(f"The run and its pictures are in {folder}.")


@reporting("Drawing")
def _draw(run: Run, comparison: Comparison, folder: Path, style: str | None, with_regret: bool, on_chain: bool) -> None:
    from baselines import plots
    from baselines.plots.learning import training_plot
    from ehdd_gym.display.pictures import save_in_folder

    save_in_folder(training_plot(run.recipe.name, run.curve, comparison), folder, "curve", style)
    optimal = optimum_in_reach(run.scenario)
    reference = {"optimal": optimal} if optimal else {"lookahead": solvers.solve_lookahead(run.scenario)}
    # A large network gets the pictures that it has room for.
    with suppress(TooLargeError):
        save_in_folder(plots.power_map(run.scenario, {run.recipe.name: run, **reference}), folder, "power", style)
        if run.scenario.constraint == "mean":
            if optimal and on_chain:
                save_in_folder(plots.frontier(run.scenario, comparison), folder, "frontier", style)
        elif with_regret and on_chain:
            save_in_folder(plots.regret_map(run.scenario, run), folder, "regret", style)
