"""`ehdd solve`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import solvers
from baselines.cli import options
from baselines.tables import text_table
from ehdd_gym.errors import InputError, check_choice
from ehdd_gym.files import check_writable

_RESULTS = "error_bound", "multiplier", "sweeps", "converged", "dual_value", "over_budget_share"


def solve(
    scenario: options.ScenarioArgument = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Save the policy here.")] = None,
    policy: Annotated[str, typer.Option(help="optimal, suboptimal or lookahead.")] = "optimal",
    method: Annotated[str, typer.Option(help="exact, or subgradient for the paper's algorithms.")] = "exact",
    tolerance: Annotated[float, typer.Option(help="The optimum's largest error bound.")] = 1e-6,
    as_json: options.AsJson = False,
    **fields: Any,
) -> None:
    """Solve a scenario, and save the policy."""
    problem = options.named_env(scenario or options.DEFAULT_ID, **fields)
    check_choice("--policy", policy, ("optimal", "suboptimal", "lookahead"))
    if output is not None:
        check_writable(output)
    solved: Any
    if policy == "optimal":
        solved = solvers.solve_optimal(problem, method=method, tolerance=tolerance)
        results = {"value": solved.value}
    elif policy == "suboptimal":
        solved = solvers.solve_suboptimal(problem, method=method)
        results = {"upper_bound": solved.upper_bound}
    elif method == "exact":
        solved, results = solvers.solve_lookahead(problem), {}
    else:
        raise InputError("--method: lookahead has only the exact one.")
    results = {
        "policy": policy,
        **results,
        **{name: getattr(solved, name) for name in _RESULTS if hasattr(solved, name)},
    }
    if output is not None:
        solved.save(output)
    cells = [
        f"{value:.{2 if name == 'error_bound' else 9}g}" if isinstance(value, float) else str(value)
        for name, value in results.items()
    ]
    options.report(
        as_json,
        {"scenario": solved.scenario.to_dict(), **results, "note": solved.note},
        text_table(list(results), [cells]),
    )
    options.tell("Add -o FILE to save the policy." if output is None else f"The policy is in {output}.")
