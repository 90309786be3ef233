"""`ehdd compare`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import solvers
from baselines.agents import training
from baselines.agents.recipes import find_recipe
from baselines.cli import options
from baselines.comparison import rows
from baselines.policies.tuned_rule import RULE_ROW
from ehdd_gym.display.tables import csv_text, printable
from ehdd_gym.envs.single import EHDDEnv
from ehdd_gym.errors import InputError
from ehdd_gym.paths import check_outputs
from ehdd_gym.scenario import Scenario
from ehdd_gym.traces import read_trace
from solvers.adapters.target import inspect_env
from solvers.core.hints import ScoringMethod
from solvers.evaluation.plan import EvaluationPlan, Scoring

_TRACE_OPTIONS = ("column", "time", "sheet", "decimal", "step_s", "day_first", "missing", "missing_is_dark")


def compare(
    context: typer.Context,
    scenario: options.ScenarioArgument = None,
    train: Annotated[str | None, typer.Option(help="Also train this recipe, such as ppo.")] = None,
    steps: options.Steps = None,
    reward: options.Reward = None,
    plot: Annotated[Path, typer.Option(help="Where --train draws its curve.")] = Path("ehdd-training.png"),
    agent: options.Agents = None,
    replay: Annotated[Path | None, typer.Option(help="Drive the harvest from this trace.")] = None,
    fusion: Annotated[bool, typer.Option(help="Give the fusion centre's error rate.")] = True,
    team: Annotated[
        bool | None, typer.Option(help="Add the best team we find. By default, if an agent is one.")
    ] = None,
    rule: Annotated[bool, typer.Option("--rule", help="Add a simple rule that is tuned on the scenario.")] = False,
    frontier: Annotated[
        Path | None, typer.Option(help="Draw the best value at each mean power here, with every policy beside it.")
    ] = None,
    style: options.PictureStyle = None,
    energy: Annotated[bool, typer.Option("--energy", help="Add a table of where the harvest goes.")] = False,
    simulate: options.Simulate = False,
    episodes: Annotated[int | None, typer.Option(help="Episodes, where values are simulated.")] = None,
    seed: options.Seed = 0,
    as_json: options.AsJson = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV instead of a table.")] = False,
    column: options.Column = None,
    time: options.Time = None,
    sheet: options.Sheet = None,
    decimal: options.Decimal = None,
    step_s: options.StepSeconds = None,
    day_first: options.DayFirst = None,
    missing: options.Missing = None,
    missing_is_dark: options.MissingIsDark = False,
    **fields: Any,
) -> None:
    """Score the reference policies, and any agents, against the optimum."""
    if as_json and as_csv:
        raise InputError("--csv: cannot be printed with --json. Give one of them.")
    recipe = None if train is None else find_recipe(train)
    options.check_applies(context, ["steps", "reward", "plot"], recipe is not None, "with --train")
    options.check_applies(context, _TRACE_OPTIONS, replay is not None, "with --replay")
    options.check_applies(context, ["style"], bool(recipe or frontier), "to the pictures of --train and --frontier")
    agents = options.load_agents(agent, taken=[recipe.name if recipe else None, RULE_ROW if rule else None])
    # Without a scenario, an agent is scored on its own.
    own = next((policy.scenario for policy in agents.values()), options.DEFAULT_ID)
    source = scenario or own
    env = on_chain = options.named_env(source, **fields)
    if replay is not None:
        trace = read_trace(
            replay,
            column,
            time=time or None,
            step_s=step_s,
            decimal=decimal,
            day_first=day_first,
            sheet=sheet,
            missing=missing or (),
            missing_is_dark=missing_is_dark,
        )
        if isinstance(on_chain, Scenario):
            env = EHDDEnv(on_chain, replay=trace)
        else:
            env = options.named_env(source, replay=trace, **fields)
    method: ScoringMethod = "simulate" if simulate else "auto"
    check_outputs({"--frontier": frontier, "--plot": plot if recipe else None})
    if frontier is not None:
        from baselines import plots
        from ehdd_gym.display.pictures import check_picture_path

        check_picture_path(frontier)
        if replay is not None:
            raise InputError("--frontier: is for the scenario's chain, and says nothing of --replay. Give one of them.")
        solvers.frontier(on_chain)  # One that is too large fails before any training, and the result is kept.
    if recipe:
        from baselines.plots.learning import training_plot

        options.check_plot(plot, options.is_given(context, "plot"))
        for policy in agents.values():
            EvaluationPlan(policy, inspect_env(env), Scoring())  # One that does not fit fails before the training.
        learnt_on = env if recipe.is_told_structure else on_chain
        run = training.train(learnt_on, recipe, seed=seed, steps=steps, method=method, **options.reward_change(reward))
        agents[recipe.name] = run
    table = rows.compare(
        env, agents, fusion=fusion, method=method, episodes=episodes, seed=seed, team=team, rule=rule, energy=energy
    )
    record = table.to_dict()
    # `print` ends the lines as the platform does.
    options.report(as_json, record, csv_text(record["rows"]).replace("\r\n", "\n")[:-1] if as_csv else str(table))
    for note in table.notes if as_csv else ():
        options.tell(printable(note))
    if frontier is not None:
        plots.frontier(env, table).save(frontier, csv=False, style=style)
        options.tell(f"The frontier is in {frontier}.")
    if recipe:
        # The reference lines are scored as the curve was: on the scenario alone, or on the trace that it learnt from.
        is_alike = isinstance(env, Scenario) or (recipe.is_told_structure and inspect_env(env).replay)
        lines = table if is_alike else rows.compare(run.scenario, fusion=False, method=method)
        training_plot(recipe.name, run.curve, lines).save(plot, csv=False, style=style)
        options.tell(f"The learning curve is in {plot}.")
