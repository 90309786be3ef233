"""`error_probability`: the fusion centre's long-run error rate, exactly where that is in reach."""

from dataclasses import dataclass

from ehdd_gym.progress import reporting
from solvers.core.hints import EnvLike, PolicyLike, ScoringMethod
from solvers.evaluation.long_run import LongRunResult, Samples, Watcher, in_the_long_run
from solvers.evaluation.plan import EvaluationPlan, Scoring
from solvers.evaluation.simulated_errors import simulate_errors
from solvers.evaluation.value import plan_with_warnings
from solvers.occupancy.chain import PolicyChain
from solvers.occupancy.long_run import LongRun, long_run_of


@dataclass(frozen=True)
class ErrorProbability(LongRunResult, LongRun):
    """The fusion centre's errors, and the sensors' spending, in the long run.

    Attributes:
        value: P_e, the share of the slots with a wrong decision.
        error_bound: Proven if `exact`, and otherwise a 95% half-width.
        false_alarm_rate: The chance of declaring an event when there is none.
        miss_rate: The chance of missing one.
        mean_power_mw: The mean planned power, in mW.
        consumed_power_mw: The mean power of the sensors that really transmit, in mW.
        violation_rate: The share of slots over budget.
        exact: Whether these were computed and not simulated. If not, `note` says why.
        rests_on_few: Whether a few of the simulated networks account for most of the errors.
    """

    rests_on_few: bool = False


@reporting("Scoring")
def error_probability(
    policy: PolicyLike,
    env: EnvLike,
    *,
    deterministic: bool = True,
    method: ScoringMethod = "auto",
    episodes: int | None = None,
    seed: int = 0,
) -> ErrorProbability:
    """Find P_e, the share of the slots in which the fusion centre decides wrongly, in the long run under a policy.

    It is exact wherever `evaluate` is, up to 1.2 million joint states, unless the batteries settle too slowly for a
    proof, and then it is refused. Otherwise it is simulated.

    Args:
        policy: As for `evaluate`.
        env: As for `evaluate`.
        deterministic: False scores an agent's sampled actions.
        method: `"auto"`; `"exact"`, which refuses where it cannot be; or `"simulate"`.
        episodes: The fewest independent networks to simulate. More are taken where the interval needs them.
        seed: Fixes a simulation.

    Returns:
        An `ErrorProbability`. Its `.value` is P_e, and `.exact` says whether that was computed or simulated.

    Example:
        >>> one_unit_each = lambda observations: observations[:, ::3].clip(0, 1)
        >>> result = error_probability(one_unit_each, "EHDD-v0")
        >>> round(result.value, 2), result.exact
        (0.32, True)
    """
    return measure_errors(plan_with_warnings(policy, env, Scoring(deterministic, method, episodes, seed)))


def measure_errors(plan: EvaluationPlan, options: Scoring | None = None) -> ErrorProbability:
    """`error_probability`, by a plan that is already made. `options` can change its method and its episodes."""
    chosen = options or plan.options

    def exactly(chain: PolicyChain) -> ErrorProbability:
        return ErrorProbability(**vars(long_run_of(chain)))

    def from_samples(watcher: Watcher) -> tuple[ErrorProbability, Samples]:
        figures, doubt, samples = simulate_errors(plan.model, watcher, chosen.seed)
        return ErrorProbability(**vars(figures), rests_on_few=bool(doubt)).with_note(doubt), samples

    return in_the_long_run("P_e", plan, chosen, exactly, from_samples)
