"""The two ends of the score: the random policy, and the optimum or a bound on it."""

from dataclasses import dataclass, replace
from functools import lru_cache

import solvers
from baselines.heuristics import random_policy
from ehdd_gym.errors import TooLargeError
from ehdd_gym.model import build_model
from ehdd_gym.scenario import Scenario
from solvers.toolkit import (
    Evaluation,
    JointPolicy,
    Matchup,
    Policy,
    PricedPolicy,
    Scoring,
    Target,
    UnplayableError,
    combined_error,
    match,
    optimum_sweep_cost,
    score,
)

# A comparison should take a minute or two at most; `ehdd solve` has no such limit.
_MOST_SWEEP_OPERATIONS = 6e10
_SOLVING_S_PER_OPERATION = 7e-11
ON_SCENARIO_ALONE = "cannot be played through this env, so its figures are for the scenario alone"


@lru_cache(maxsize=2)
def optimum_in_reach(scenario: Scenario) -> JointPolicy | PricedPolicy | None:
    """The optimal policy, or None where solving would take too long or too much memory."""
    try:
        model = build_model(scenario)
        quick = model.splits_by_sensor or optimum_sweep_cost(model) <= _MOST_SWEEP_OPERATIONS
        return solvers.solve_optimal(scenario) if quick else None
    except TooLargeError:
        return None


def solving_seconds(scenario: Scenario) -> float:
    """Roughly how long `optimum_in_reach` takes."""
    model = build_model(scenario)
    try:
        operations = 0.0 if model.splits_by_sensor else optimum_sweep_cost(model)
    except TooLargeError:
        return 0.0
    sweeps = min(8 / (1 - scenario.discount) ** 0.7, 200)
    return operations * sweeps * _SOLVING_S_PER_OPERATION if operations <= _MOST_SWEEP_OPERATIONS else 0.0


@dataclass(frozen=True)
class ScoreScale:
    """`best` is the optimal policy's result or, where `policy` is None, the upper bound."""

    policy: Policy | None
    best: Evaluation
    random: Evaluation

    def score(self, result: Evaluation) -> tuple[float | None, float | None]:
        """(value − random) / (best − random) and its error; None where no policy beats random."""
        span, span_error = self.best.minus(self.random)
        if span <= span_error:
            return None, None
        score = (result.value - self.random.value) / span
        terms = [(1.0, result), (score - 1, self.random), (-score, self.best)]
        return score, 0.0 if result is self.best or result is self.random else combined_error(terms) / span


def has_ceiling(target: Target) -> bool:
    """Whether the scenario's optimum is the best that a policy can do on this env."""
    return target.replay is None and not target.may_play_differently


def score_reference(policy: Policy, target: Target, options: Scoring, matchup: Matchup | None = None) -> Evaluation:
    """On the env; or, where our own policies cannot be played through it, on the scenario and marked as such."""
    try:
        return score(matchup or match(policy, target, seed=options.seed), options)
    except UnplayableError:
        alone = Target(target.scenario, replay=target.replay)
        return replace(score(match(policy, alone, seed=options.seed), options), exact=False, note=ON_SCENARIO_ALONE)


def _measure(target: Target, options: Scoring) -> ScoreScale:
    scenario = target.scenario
    random = score_reference(random_policy(scenario), target, options)
    policy = optimum_in_reach(scenario)
    if not has_ceiling(target):
        stand_in = policy or solvers.solve_lookahead(scenario)
        return ScoreScale(stand_in, score_reference(stand_in, target, options), random)
    if policy is None:
        bound = solvers.upper_bound(scenario, seed=options.seed)
        unknown = float("nan")
        return ScoreScale(None, Evaluation(bound.value, bound.error_bound, False, unknown, unknown, unknown), random)
    best = score_reference(policy, target, options)
    if not best.exact:
        # The solver knows the value; only the other figures are simulated.
        best = Evaluation(
            policy.value, policy.error_bound, True, best.divergence, best.violation_rate, best.mean_power_mw
        )
    return ScoreScale(policy, best, random)


@lru_cache(maxsize=4)
def _standard_scale(scenario: Scenario) -> ScoreScale:
    return _measure(Target(scenario), Scoring())


def scale_for(target: Target, options: Scoring) -> ScoreScale:
    options = replace(options, deterministic=True)
    if has_ceiling(target) and options == Scoring():
        return _standard_scale(target.scenario)
    return _measure(target, options)
