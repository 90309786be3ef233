"""The front door for `baselines`: all that it may use of this package beyond the public names.

These are not public. They can change together with `baselines`.
"""

from solvers.adapters.target import Target, differing_fields, inspect_env, names_of, scenario_alone, scenario_of
from solvers.core.hints import EnvLike, PolicyLike, Predictor, ScoringMethod, SolvingMethod
from solvers.core.policy import ActionDistribution, MixedPolicy, Policy, SolvedPolicy
from solvers.core.progress import Progress, announce
from solvers.core.threads import side_by_side
from solvers.evaluation.duration import exact_seconds
from solvers.evaluation.evaluation import (
    Evaluation,
    Scoring,
    combined_error,
    match_with_warnings,
    score,
    warn_of_scoring,
)
from solvers.evaluation.exact import MAX_STATES
from solvers.evaluation.fusion_error import ErrorProbability, measure_errors
from solvers.evaluation.matchup import Matchup, match
from solvers.evaluation.playing import UnplayableError
from solvers.evaluation.regret import regret_by_state
from solvers.evaluation.simulated_errors import TOO_RARE
from solvers.joint.policy import JointPolicy
from solvers.joint.sizing import optimum_sweep_cost
from solvers.local.dual import cached_dual
from solvers.local.knapsack import best_within_budget
from solvers.local.mixed import cached_mixed, unused_budget_share
from solvers.local.myopic import myopic
from solvers.local.priced import PricedPolicy
from solvers.local.tables import local_shape, sensor_lookup
from solvers.subgradient import inner_sweeps

__all__ = [
    "MAX_STATES",
    "TOO_RARE",
    "ActionDistribution",
    "EnvLike",
    "ErrorProbability",
    "Evaluation",
    "JointPolicy",
    "Matchup",
    "MixedPolicy",
    "Policy",
    "PolicyLike",
    "Predictor",
    "PricedPolicy",
    "Progress",
    "Scoring",
    "ScoringMethod",
    "SolvedPolicy",
    "SolvingMethod",
    "Target",
    "UnplayableError",
    "announce",
    "best_within_budget",
    "cached_dual",
    "cached_mixed",
    "combined_error",
    "differing_fields",
    "exact_seconds",
    "inner_sweeps",
    "inspect_env",
    "local_shape",
    "match",
    "match_with_warnings",
    "measure_errors",
    "myopic",
    "names_of",
    "optimum_sweep_cost",
    "regret_by_state",
    "scenario_alone",
    "scenario_of",
    "score",
    "sensor_lookup",
    "side_by_side",
    "unused_budget_share",
    "warn_of_scoring",
]
