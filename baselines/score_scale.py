"""The two ends of the score: the random policy, and the optimum or a bound on it."""

from dataclasses import dataclass, replace
from functools import lru_cache

import solvers
from baselines.heuristics import random_policy
from ehdd_gym.errors import UnplayableError
from ehdd_gym.scenario import Scenario
from solvers.toolkit import Evaluation, EvaluationPlan, Policy, Scoring, Target, optimum_in_reach, score

ON_SCENARIO_ALONE = "cannot be played through this env, so its figures are for the scenario alone"


@dataclass(frozen=True)
class ScoreScale:
    """`best` is the `top_policy`'s result, or the upper bound."""

    best: Evaluation
    random: Evaluation

    def score(self, result: Evaluation) -> tuple[float | None, float | None]:
        """(value − random) / (best − random) and its error; None where no policy beats random."""
        span, span_error = self.best.minus(self.random)
        if span <= span_error:
            return None, None
        score = (result.value - self.random.value) / span
        terms = [(1.0, result), (score - 1, self.random), (-score, self.best)]
        return score, 0.0 if result is self.best or result is self.random else Evaluation.error_of_sum(terms) / span


def has_ceiling(target: Target) -> bool:
    """Whether the scenario's optimum is the best that a policy can do on this env."""
    return target.replay is None and not target.may_play_differently


def score_reference(policy: Policy, target: Target, options: Scoring, plan: EvaluationPlan | None = None) -> Evaluation:
    """On the env; or, where our own policies cannot be played through it, on the scenario and marked as such."""
    try:
        return score(plan or EvaluationPlan(policy, target, options))
    except UnplayableError:
        alone = EvaluationPlan(policy, Target(target.scenario, replay=target.replay), options)
        return replace(score(alone), exact=False, note=ON_SCENARIO_ALONE)


def top_policy(target: Target) -> Policy | None:
    """The policy that scores 1. None where the upper bound stands in for it."""
    optimum = optimum_in_reach(target.scenario)
    return optimum if has_ceiling(target) else optimum or solvers.solve_lookahead(target.scenario)


def bound_as_result(scenario: Scenario, seed: int) -> Evaluation:
    bound, unknown = solvers.upper_bound(scenario, seed=seed), float("nan")
    return Evaluation(bound.value, bound.error_bound, False, unknown, unknown, unknown)


def with_solved_value(top: Evaluation, target: Target) -> Evaluation:
    """Where the optimal policy was simulated, the solver still knows its value. The other figures stay simulated."""
    if top.exact or not has_ceiling(target) or (optimum := optimum_in_reach(target.scenario)) is None:
        return top
    return Evaluation(optimum.value, optimum.error_bound, True, top.divergence, top.violation_rate, top.mean_power_mw)


def _measure(target: Target, options: Scoring) -> ScoreScale:
    random = score_reference(random_policy(target.scenario), target, options)
    if (policy := top_policy(target)) is None:
        return ScoreScale(bound_as_result(target.scenario, options.seed), random)
    return ScoreScale(with_solved_value(score_reference(policy, target, options), target), random)


@lru_cache(maxsize=4)
def _standard_scale(scenario: Scenario) -> ScoreScale:
    return _measure(Target(scenario), Scoring())


def scale_for(target: Target, options: Scoring) -> ScoreScale:
    options = replace(options, deterministic=True, copy=True)
    if has_ceiling(target) and options == Scoring():
        return _standard_scale(target.scenario)
    return _measure(target, options)
