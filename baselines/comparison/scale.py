"""The two ends of the score: the random policy, and the optimum or a bound on it."""

from dataclasses import dataclass, replace
from functools import lru_cache

import solvers
from baselines.policies.heuristics import random_policy
from ehdd_gym.errors import UnplayableError
from ehdd_gym.model import build_model
from ehdd_gym.scenario import Scenario
from solvers.adapters.target import Target
from solvers.core.criterion import criterion_of
from solvers.core.policy import Policy
from solvers.evaluation.plan import EvaluationPlan, Scoring
from solvers.evaluation.value import Evaluation, power_error_mw, score, with_power_charged
from solvers.solve import optimum_in_reach

ON_SCENARIO_ALONE = "cannot be run through this env, so its figures are for the scenario alone"


# A mean power is known to a millionth of the limit, or of one unit's power if that is more.
_POWER_TOLERANCE = 1e-6
# A policy that may pass its limit by more than this share is never said to have kept it.
_MOST_EXCESS = 1e-3
# Many policies spend just their limit, so a simulation has to be this sure of either verdict.
_CONFIDENCE = 0.999


@dataclass(frozen=True)
class MeanLimit:
    """A limit on the mean power, and the price at which a score charges any excess.

    The best value is concave in the limit. So at a price of λ* or more, no charged value is above the optimum.
    """

    limit_mw: float
    multiplier: float  # per mW
    value_per_mw: float  # that price, added up as a value is
    unit_mw: float

    def is_kept(self, result: Evaluation) -> bool | None:
        """None where the error of the mean power leaves that undecided."""
        excess_mw, error_mw = result.mean_power_mw - self.limit_mw, power_error_mw(result, _CONFIDENCE)
        rounding_mw = _POWER_TOLERANCE * max(self.limit_mw, self.unit_mw)
        if excess_mw + error_mw <= min(rounding_mw, _MOST_EXCESS * self.limit_mw):
            return True
        return False if excess_mw - error_mw > rounding_mw else None

    def charged(self, result: Evaluation) -> Evaluation:
        if not result.mean_power_mw > self.limit_mw:
            return result
        return with_power_charged(result, self.value_per_mw, self.limit_mw)


def mean_limit_of(scenario: Scenario) -> MeanLimit | None:
    """Where the optimum is out of reach, the price is the safe multiplier, which is at least λ*."""
    if scenario.constraint != "mean":
        return None
    multiplier = getattr(optimum_in_reach(scenario), "multiplier", build_model(scenario).safe_multiplier)
    return MeanLimit(
        scenario.power_budget_mw, multiplier, criterion_of(scenario).value_of(multiplier), scenario.unit_mw
    )


@dataclass(frozen=True)
class ScoreScale:
    """`best` is the `top_policy`'s result, or the upper bound."""

    best: Evaluation
    random: Evaluation
    limit: MeanLimit | None = None

    def charged(self, result: Evaluation) -> Evaluation:
        """Return the result as a score counts it."""
        return result if self.limit is None else self.limit.charged(result)

    def score(self, result: Evaluation) -> tuple[float | None, float | None]:
        """(value − random) / (best − random) and its error; None where no policy beats random."""
        is_an_end = result is self.best or result is self.random
        result, best, random = map(self.charged, (result, self.best, self.random))
        span, span_error = best.minus(random)
        if span <= span_error:
            return None, None
        score = (result.value - random.value) / span
        terms = [(1.0, result), (score - 1, random), (-score, best)]
        return score, 0.0 if is_an_end else Evaluation.error_of_sum(terms) / span


def has_ceiling(target: Target) -> bool:
    """Whether the scenario's optimum is the best that a policy can do on this env."""
    return target.replay is None and not target.may_play_differently


def score_reference(policy: Policy, target: Target, options: Scoring) -> tuple[Evaluation, EvaluationPlan | None]:
    """Return the result on the env, and its plan; or, where the policy cannot be played there, that on the scenario."""
    try:
        result = score(plan := EvaluationPlan(policy, target, options))
    except UnplayableError:
        alone = EvaluationPlan(policy, Target(target.scenario, replay=target.replay), options)
        return replace(score(alone), exact=False, note=ON_SCENARIO_ALONE), None
    if target.scenario.constraint == "mean" and has_ceiling(target) and not result.exact:
        # Our own policies keep the limit, so any excess is the simulation's noise.
        result = replace(result, mean_power_mw=min(result.mean_power_mw, target.scenario.power_budget_mw))
    return result, plan


def top_policy(target: Target) -> Policy | None:
    """The policy that scores 1. None where the upper bound stands in for it."""
    optimum = optimum_in_reach(target.scenario)
    return optimum if has_ceiling(target) else optimum or solvers.solve_lookahead(target.scenario)


def bound_as_result(scenario: Scenario, seed: int) -> Evaluation:
    bound, unknown = solvers.upper_bound(scenario, seed=seed), float("nan")
    return Evaluation(bound.value, bound.error_bound, False, unknown, unknown, unknown, bound.note)


def with_solved_value(top: Evaluation, target: Target) -> Evaluation:
    """Where the optimal policy was simulated, the solver still knows its value. The other figures stay simulated."""
    if top.exact or not has_ceiling(target) or (optimum := optimum_in_reach(target.scenario)) is None:
        return top
    return Evaluation(optimum.value, optimum.error_bound, True, top.divergence, top.violation_rate, top.mean_power_mw)


def _measure(target: Target, options: Scoring) -> ScoreScale:
    random, _ = score_reference(random_policy(target.scenario), target, options)
    if (policy := top_policy(target)) is None:
        best = bound_as_result(target.scenario, options.seed)
    else:
        best = with_solved_value(score_reference(policy, target, options)[0], target)
    return ScoreScale(best, random, mean_limit_of(target.scenario))


@lru_cache(maxsize=16)  # It holds every id of the suite, whose runs take them in turn.
def _standard_scale(scenario: Scenario, options: Scoring) -> ScoreScale:
    return _measure(Target(scenario), options)


def scale_for(target: Target, options: Scoring) -> ScoreScale:
    options = replace(options, deterministic=True)
    if has_ceiling(target):
        return _standard_scale(target.scenario, options)
    return _measure(target.as_yardstick(), options)
