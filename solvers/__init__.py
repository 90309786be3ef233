"""Exact answers for EHDD. Wherever an env is taken, so is a wrapped or vector env, a Scenario or an id."""

from solvers.evaluation.energy import energy_report
from solvers.evaluation.fusion_error import error_probability
from solvers.evaluation.policy_values import policy_values
from solvers.evaluation.roc_curve import roc
from solvers.evaluation.value import evaluate
from solvers.solve import export_mdp, frontier, solve_lookahead, solve_optimal, solve_suboptimal, upper_bound
from solvers.storage import load_policy
from solvers.subgradient import NotConvergedWarning
from solvers.team.search import solve_team

__all__ = [
    "NotConvergedWarning",
    "energy_report",
    "error_probability",
    "evaluate",
    "export_mdp",
    "frontier",
    "load_policy",
    "policy_values",
    "roc",
    "solve_lookahead",
    "solve_optimal",
    "solve_suboptimal",
    "solve_team",
    "upper_bound",
]
