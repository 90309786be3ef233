"""Exact answers for EHDD. Wherever an env is taken, so is a wrapped or vector env, a Scenario or an id."""

from solvers.bounds.relaxation import UpperBound
from solvers.core.policy import Policy, SolvedPolicy
from solvers.evaluation.energy import energy_report
from solvers.evaluation.energy_table import EnergyReport
from solvers.evaluation.fusion_error import ErrorProbability, error_probability
from solvers.evaluation.policy_values import PolicyValues, policy_values
from solvers.evaluation.roc_curve import RocCurve, roc
from solvers.evaluation.value import Evaluation, evaluate
from solvers.joint.export import ExportedMDP
from solvers.joint.policy import JointPolicy
from solvers.local.priced import PricedPolicy
from solvers.local.team_policy import TeamPolicy
from solvers.mean_limit.frontier import Frontier
from solvers.solve import export_mdp, frontier, solve_lookahead, solve_optimal, solve_suboptimal, upper_bound
from solvers.storage import load_policy
from solvers.subgradient import NotConvergedWarning
from solvers.team.search import solve_team

__all__ = [
    "EnergyReport",
    "ErrorProbability",
    "Evaluation",
    "ExportedMDP",
    "Frontier",
    "JointPolicy",
    "NotConvergedWarning",
    "Policy",
    "PolicyValues",
    "PricedPolicy",
    "RocCurve",
    "SolvedPolicy",
    "TeamPolicy",
    "UpperBound",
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
