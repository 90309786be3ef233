"""`error_probability`: the fusion centre's long-run error rate, exactly where that is in reach."""

from dataclasses import dataclass

from ehdd_gym.errors import InputError, TooLargeError
from ehdd_gym.resources import spell_count
from solvers.core.hints import EnvLike, PolicyLike, ScoringMethod
from solvers.core.notes import Noted, join_notes
from solvers.evaluation.evaluation import Scoring, match_with_warnings, reason_to_simulate
from solvers.evaluation.habits import watching
from solvers.evaluation.matchup import Matchup
from solvers.evaluation.simulated_errors import simulate_errors
from solvers.occupancy.long_run import LongRun, long_run_of

# The long run takes more sweeps than a discounted value does, so its limit is lower, unless it is asked for.
MOST_STATES = 1_200_000


@dataclass(frozen=True)
class ErrorProbability(LongRun, Noted):
    """The fusion centre's errors, and the sensors' spending, in the long run.

    Attributes:
        value: P_e.
        error_bound: How far off it can be if `exact`, and otherwise a 95% half-width.
        false_alarm_rate: The chance of declaring an event when there is none.
        miss_rate: The chance of missing one.
        mean_power_mw: The planned power.
        consumed_power_mw: The power spent by the sensors that transmit.
        violation_rate: The share of slots over budget.
        exact: Whether these were computed and not simulated. If not, `note` says why.
    """

    exact: bool = False


def error_probability(
    policy: PolicyLike,
    env: EnvLike,
    *,
    deterministic: bool = True,
    method: ScoringMethod = "auto",
    episodes: int | None = None,
    seed: int = 0,
) -> ErrorProbability:
    """The fusion centre's long-run error rate P_e under a policy.

    It is exact wherever `evaluate` is, up to 1.2 million joint states, and is otherwise simulated.

    Args:
        policy: As for `evaluate`.
        env: As for `evaluate`.
        deterministic: False scores an agent's sampled actions.
        method: `"auto"`; `"exact"`, which refuses where it cannot be; or `"simulate"`.
        episodes: The fewest independent networks to simulate. More are taken where the interval needs them.
        seed: Fixes a simulation.

    Example:
        >>> one_unit_each = lambda observations: observations[:, ::3].clip(0, 1)
        >>> result = error_probability(one_unit_each, "EHDD-v0")
        >>> round(result.value, 2), result.exact
        (0.32, True)
    """
    options = Scoring(deterministic, method, episodes, seed)
    return measure_errors(match_with_warnings(policy, env, options), options)


def measure_errors(matchup: Matchup, options: Scoring) -> ErrorProbability:
    """`error_probability`, once the env is inspected and the policy is matched to it."""
    n_states = matchup.target.scenario.n_states
    with watching(matchup, options.seed) as habits:
        reason = reason_to_simulate(matchup, habits, options)
        if reason and options.method == "exact":
            raise InputError(f'method: no exact P_e is possible, as {reason}. Use method="auto".')
        if reason is None and n_states > MOST_STATES and options.method == "auto":
            reason = f"{spell_count(n_states)} joint states"
        if reason is None:
            try:
                figures = long_run_of(matchup.chain)
                return ErrorProbability(**vars(figures), exact=True).with_note(matchup.note)
            except TooLargeError:
                if options.method == "exact":
                    raise
                reason = "the exact long run would take too long"
        notes = [f"P_e is simulated: {reason}.", matchup.note]
        figures = simulate_errors(matchup, habits, options, notes)
    return ErrorProbability(**vars(figures), exact=False).with_note(join_notes(*notes))
