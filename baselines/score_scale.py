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
