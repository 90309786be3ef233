"""The two ends of the score: the random policy, and the optimum or a bound on it."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import solvers
from baselines.heuristics import random_policy
from ehdd_gym.errors import TooLargeError
from ehdd_gym.model.arrays import build_model
from ehdd_gym.scenario import Scenario
from solvers.joint.bellman import most_useful_units, sweep_cost
from solvers.policy import Policy
from solvers.scoring.evaluation import Evaluation, combined_error
from solvers.targets import Target

# A comparison should take a minute or two at most; `ehdd solve` has no such limit.
_MOST_SWEEP_OPERATIONS = 6e10


@lru_cache(maxsize=2)
def optimum_in_reach(scenario: Scenario) -> Any:
    """The optimal policy, or None where solving would take too long or too much memory."""
    model = build_model(scenario)
    try:
        splits = scenario.constraint == "price"
        quick = splits or sweep_cost(model, model.kind, most_useful_units(model)) <= _MOST_SWEEP_OPERATIONS
        return solvers.solve_optimal(scenario) if quick else None
    except TooLargeError:
        return None


@dataclass(frozen=True)
class Yardstick:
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


def measure(target: Target, **simulation: Any) -> Yardstick:
    """`simulation` holds the `method`, `episodes` and `seed` of `evaluate`."""
    scenario = target.scenario
    random = solvers.evaluate(random_policy(scenario), target, **simulation)
    policy = optimum_in_reach(scenario)
    if policy is None and target.replay_options:
        policy = solvers.solve_lookahead(scenario)
    if policy is None:
        bound = solvers.upper_bound(scenario, seed=simulation.get("seed", 0))
        unknown = float("nan")
        return Yardstick(None, Evaluation(bound.value, bound.error_bound, False, unknown, unknown, unknown), random)
    best = solvers.evaluate(policy, target, **simulation)
    if not best.exact and not target.replay_options:
        # The solver knows the value; only the other figures are simulated.
        best = Evaluation(
            policy.value, policy.error_bound, True, best.divergence, best.violation_rate, best.mean_power_mw
        )
    return Yardstick(policy, best, random)


@lru_cache(maxsize=4)
def yardstick_for(scenario: Scenario) -> Yardstick:
    return measure(Target(scenario))
