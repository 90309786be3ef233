"""Exact answers for EHDD. Wherever an env is taken, so is a wrapped or vector env, a Scenario or an id."""

from solvers.bounds import upper_bound
from solvers.export import export_mdp
from solvers.lookahead import solve_lookahead
from solvers.optimal import solve_optimal
from solvers.scoring.evaluation import evaluate
from solvers.scoring.fusion_error import error_probability
from solvers.storage import load_policy
from solvers.subgradient import NotConvergedWarning
from solvers.suboptimal import solve_suboptimal

__all__ = [
    "NotConvergedWarning",
    "error_probability",
    "evaluate",
    "export_mdp",
    "load_policy",
    "solve_lookahead",
    "solve_optimal",
    "solve_suboptimal",
    "upper_bound",
]
