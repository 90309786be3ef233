"""`ehdd solve`."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

import solvers
from baselines.cli import options
from baselines.tables import text_table
from ehdd_gym.errors import InputError, check_choice
from ehdd_gym.files import check_writable
from ehdd_gym.scenario import stored_fields

_RESULTS = "error_bound", "multiplier", "bold_probability", "sweeps", "converged", "dual_value", "over_budget_share"
_DUAL_BOUND = "upper_bound is the dual bound, and not what this policy earns. `ehdd compare` gives that."


def solve(
    scenario: options.ScenarioArgument = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Save the policy here.")] = None,
    policy: Annotated[str, typer.Option(help="optimal, suboptimal or lookahead.")] = "optimal",
    method: Annotated[str, typer.Option(help="exact, or subgradient for the paper's algorithms.")] = "exact",
    mix: Annotated[bool, typer.Option("--mix", help="Mix the two suboptimal policies that tie.")] = False,
    overspend: Annotated[bool, typer.Option("--overspend", help="Let lookahead pay a weak penalty.")] = False,
    tolerance: Annotated[float, typer.Option(help="The optimum's largest error bound.")] = 1e-6,
    as_json: options.AsJson = False,
    **fields: Any,
) -> None:
    """Solve a scenario, and save the policy."""
    problem = options.named_env(scenario or options.DEFAULT_ID, **fields)
    check_choice("--policy", policy, ("optimal", "suboptimal", "lookahead"))
    if mix and policy != "suboptimal":
        raise InputError("--mix: applies only with --policy suboptimal.")
    if overspend and policy != "lookahead":
        raise InputError("--overspend: applies only with --policy lookahead.")
    if output is not None:
        check_writable(output)
    solved: Any
    how: Any = method  # The solvers check it.
    if policy == "optimal":
        solved = solvers.solve_optimal(problem, method=how, tolerance=tolerance)
        results = {"value": solved.value}
    elif policy == "suboptimal":
        solved = solvers.solve_suboptimal(problem, method=how, mix=mix)
        results = {"upper_bound": solved.upper_bound} if solved.scenario.objective == "divergence" else {}
    elif method == "exact":
        solved, results = solvers.solve_lookahead(problem, overspend=overspend), {}
    else:
        raise InputError("--method: lookahead has only the exact one.")
    details = {name: getattr(solved, name) for name in _RESULTS if hasattr(solved, name)}
    details = {name: value for name, value in details.items() if not math.isnan(value)}
    record = {"policy": policy, **results, **details}
    if output is not None:
        solved.save(output)
    table = text_table(list(record), [[_cell(name, value) for name, value in record.items()]])
    caution = _DUAL_BOUND if "upper_bound" in record else ""
    note = f"{solved.note} {caution}".strip()
    options.report(
        as_json, {"scenario": stored_fields(solved.scenario), **record, "note": note}, f"{table}\n{caution}".rstrip()
    )
    if solved.note and not as_json:
        options.tell(solved.note)
    options.tell("Add -o FILE to save the policy." if output is None else f"The policy is in {output}.")


def _cell(name: str, value: object) -> str:
    digits = 2 if name == "error_bound" else 9
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)
