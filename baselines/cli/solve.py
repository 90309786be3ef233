"""`ehdd solve`."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

import solvers
from baselines.cli import options
from baselines.comparison.notes import ON_THE_LONG_RUN
from baselines.comparison.table import value_name
from ehdd_gym.display.tables import text_table, write_csv
from ehdd_gym.errors import InputError, check_choice, warn
from ehdd_gym.files import FORMAT_VERSION
from ehdd_gym.paths import check_outputs
from solvers.adapters.target import inspect_env

_RESULTS = "error_bound", "multiplier", "bold_probability", "sweeps", "converged", "dual_value", "over_budget_share"
_DUAL_BOUND = "upper_bound is the dual bound, and not what this policy earns. `ehdd compare` gives that."


def solve(
    context: typer.Context,
    scenario: options.ScenarioArgument = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Save the policy here.")] = None,
    policy: Annotated[str, typer.Option(help="optimal, suboptimal, lookahead or team.")] = "optimal",
    table: Annotated[
        Path | None, typer.Option(help="A CSV file for each sensor's plans; by default the team's.")
    ] = None,
    method: Annotated[str, typer.Option(help="exact, or subgradient for the paper's algorithms.")] = "exact",
    mix: Annotated[bool, typer.Option("--mix", help="Mix the two suboptimal policies that tie.")] = False,
    overspend: Annotated[bool, typer.Option("--overspend", help="Let lookahead pay a weak penalty.")] = False,
    tolerance: Annotated[
        float | None, typer.Option(help="The optimum's largest error bound.", show_default="1e-6 for most rewards")
    ] = None,
    as_json: options.AsJson = False,
    **fields: Any,
) -> None:
    """Solve a scenario, and save the policy."""
    problem = options.named_env(scenario or options.DEFAULT_ID, **fields)
    own = inspect_env(problem).scenario
    # The sensors of this optimum act alone.
    optimum_has_table = own.constraint == "mean" and own.objective == "divergence"
    if table is not None and not options.is_given(context, "policy") and not optimum_has_table:
        policy = "team"
    check_choice("--policy", policy, ("optimal", "suboptimal", "lookahead", "team"))
    has_table = policy in ("team", "suboptimal") or (policy == "optimal" and optimum_has_table)
    if table is not None and not has_table:
        raise InputError("--table: needs a policy in which each sensor acts alone. Use --policy team or suboptimal.")
    options.check_applies(context, ["mix"], policy == "suboptimal", "with --policy suboptimal")
    options.check_applies(context, ["overspend"], policy == "lookahead", "with --policy lookahead")
    options.check_applies(context, ["tolerance"], policy == "optimal", "with --policy optimal")
    check_outputs({"--table": table, "--output": output})
    if output is not None and output.suffix.lower() in (".csv", ".tsv", ".txt", ".xlsx", ".json"):
        warn(f"{output} will be a policy file, which is a zip archive whatever its name. For a CSV, use --table.")
    solved: Any
    how: Any = method  # The solvers check it.
    if policy == "optimal":
        solved = solvers.solve_optimal(problem, method=how, tolerance=tolerance)
        results = {"value": solved.value}
    elif policy == "suboptimal":
        solved = solvers.solve_suboptimal(problem, method=how, mix=mix)
        results = {name: getattr(solved, name) for name in ("value", "upper_bound") if hasattr(solved, name)}
    elif method != "exact":
        raise InputError(f"--method: {policy} has only the exact one.")
    elif policy == "team":
        solved = solvers.solve_team(problem)
        results = {"value": solved.value, "exact": solved.exact}
    else:
        solved, results = solvers.solve_lookahead(problem, overspend=overspend), {}
    details = {name: getattr(solved, name) for name in _RESULTS if hasattr(solved, name)}
    details = {name: value for name, value in details.items() if not math.isnan(value)}
    record = {"policy": policy, **results, **details}
    if output is not None:
        solved.save(output)
    if table is not None:
        write_csv(table, solved.table())
    text = text_table(
        [value_name(solved.scenario) if name == "value" else name for name in record],
        [[_cell(name, value) for name, value in record.items()]],
    )
    caution = _DUAL_BOUND if "upper_bound" in record and "value" not in record else ""
    if solved.scenario.criterion == "average" and results:
        caution = f"{ON_THE_LONG_RUN} {caution}"
    note, about = f"{solved.note} {caution}".strip(), {"format_version": FORMAT_VERSION, "scenario": own.to_dict()}
    options.report(as_json, {**about, **record, "note": note}, f"{text}\n{caution}".rstrip())
    if solved.note and not as_json:
        options.tell(solved.note)
    options.tell("Add -o FILE to save the policy." if output is None else f"The policy is in {output}.")
    if table is not None:
        options.tell(f"The table is in {table}.")


def _cell(name: str, value: object) -> str:
    digits = 2 if name == "error_bound" else 9
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)
