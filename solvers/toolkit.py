"""The front door for `baselines`: all that it may use of this package beyond the public names.

These are not public. They can change together with `baselines`.
"""

from solvers.adapters.target import Target, inspect_env, is_readable
from solvers.core.criterion import criterion_of
from solvers.core.hints import EnvLike, PolicyLike, ScoringMethod
from solvers.core.notes import join_notes
from solvers.core.policy import MixedPolicy, Policy, SensorPlans, SolvedPolicy
from solvers.core.rollouts import started_networks
from solvers.core.slot_budgets import SlotBudgetPolicy, keeping_the_limit
from solvers.core.threads import side_by_side
from solvers.evaluation.energy import measure_energy
from solvers.evaluation.energy_table import EnergyReport, energy_table
from solvers.evaluation.fusion_error import ErrorProbability, measure_errors
from solvers.evaluation.plan import EvaluationPlan, Scoring
from solvers.evaluation.regret import regret_by_state
from solvers.evaluation.roc_curve import RocCurve
from solvers.evaluation.value import Evaluation, power_error_mw, score, with_power_charged
from solvers.local.dual import cached_suboptimal
from solvers.local.knapsack import best_within_budget
from solvers.local.mixed import cached_mixed
from solvers.local.myopic import myopic
from solvers.local.team_policy import SensorPolicies, TeamPolicy
from solvers.solve import optimum_in_reach
from solvers.subgradient import inner_sweeps
from solvers.team.search import NO_TEAM_UNDER_MEAN

__all__ = [
    "NO_TEAM_UNDER_MEAN",
    "EnergyReport",
    "EnvLike",
    "ErrorProbability",
    "Evaluation",
    "EvaluationPlan",
    "MixedPolicy",
    "Policy",
    "PolicyLike",
    "RocCurve",
    "Scoring",
    "ScoringMethod",
    "SensorPlans",
    "SensorPolicies",
    "SlotBudgetPolicy",
    "SolvedPolicy",
    "Target",
    "TeamPolicy",
    "best_within_budget",
    "cached_mixed",
    "cached_suboptimal",
    "criterion_of",
    "energy_table",
    "inner_sweeps",
    "inspect_env",
    "is_readable",
    "join_notes",
    "keeping_the_limit",
    "measure_energy",
    "measure_errors",
    "myopic",
    "optimum_in_reach",
    "power_error_mw",
    "regret_by_state",
    "score",
    "side_by_side",
    "started_networks",
    "with_power_charged",
]
