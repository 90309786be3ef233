"""The front door for `baselines`: all that it may use of this package beyond the public names.

These are not public. They can change together with `baselines`.
"""

from solvers.adapters.target import Target, inspect_env
from solvers.core.criterion import criterion_of
from solvers.core.hints import EnvLike, PolicyLike, ScoringMethod
from solvers.core.policy import MixedPolicy, Policy, SolvedPolicy
from solvers.core.threads import side_by_side
from solvers.evaluation.fusion_error import ErrorProbability, measure_errors
from solvers.evaluation.plan import EvaluationPlan, Scoring
from solvers.evaluation.regret import regret_by_state
from solvers.evaluation.simulated import STILL_DRIFTING
from solvers.evaluation.value import Evaluation, score
from solvers.local.dual import cached_dual
from solvers.local.knapsack import best_within_budget
from solvers.local.mixed import cached_mixed
from solvers.local.myopic import myopic
from solvers.local.team_policy import SensorPolicies, TeamPolicy
from solvers.solve import optimum_in_reach
from solvers.subgradient import inner_sweeps

__all__ = [
    "STILL_DRIFTING",
    "EnvLike",
    "ErrorProbability",
    "Evaluation",
    "EvaluationPlan",
    "MixedPolicy",
    "Policy",
    "PolicyLike",
    "Scoring",
    "ScoringMethod",
    "SensorPolicies",
    "SolvedPolicy",
    "Target",
    "TeamPolicy",
    "best_within_budget",
    "cached_dual",
    "cached_mixed",
    "criterion_of",
    "inner_sweeps",
    "inspect_env",
    "measure_errors",
    "myopic",
    "optimum_in_reach",
    "regret_by_state",
    "score",
    "side_by_side",
]
