"""`evaluate`: a policy's value from the start."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ehdd_gym.errors import InputError, TooLargeError, check_choice, check_count
from ehdd_gym.resources import spell_count
from solvers.adapters.target import Target, inspect_env
from solvers.core.hints import EnvLike, PolicyLike, ScoringMethod
from solvers.core.notes import join_notes
from solvers.core.statistics import group_means, half_width
from solvers.evaluation.habits import Habits, watching
from solvers.evaluation.matchup import ON_OWN_REWARD, Matchup, match
from solvers.evaluation.simulated import Figures, simulate_env, simulate_model
from solvers.occupancy.value import value_of

_ROUNDING = 1e-12


class _Samples(NamedTuple):
    values: np.ndarray
    luck: Hashable  # Results with the same label met the same luck, sample by sample.
    are_grouped: bool  # Only the groups of `statistics.in_groups` are independent.
    reward_error: float = 0.0  # what the reward's own error can add to their mean


@dataclass(frozen=True)
class Evaluation:
    """A policy's value, and how it spends.

    Attributes:
        value: The expected discounted reward from the start.
        error_bound: Proven if `exact`, and otherwise a 95% half-width.
        exact: Whether the value was computed and not simulated.
        divergence: The value before penalties.
        violation_rate: The share of slots over budget, weighing slots as the value does.
        mean_power_mw: The planned power, weighed likewise.
        note: Why it was simulated, and what the value leaves out of the env.
    """

    value: float
    error_bound: float
    exact: bool
    divergence: float
    violation_rate: float
    mean_power_mw: float
    note: str = field(default="", compare=False)
    _samples: _Samples | None = field(default=None, repr=False, compare=False)

    def minus(self, other: "Evaluation") -> tuple[float, float]:
        """The difference in value, and its error. Episodes are paired where both were simulated alike.

        Args:
            other: The result to subtract.

        Example:
            >>> idle = evaluate(lambda observations: 0 * observations[:, ::3], {"n_sensors": 1})
            >>> spend_all = evaluate(lambda observations: observations[:, ::3], {"n_sensors": 1})
            >>> difference, error = spend_all.minus(idle)
            >>> round(difference, 3)
            7.962
        """
        return self.value - other.value, combined_error([(1.0, self), (-1.0, other)])


def _sampling_error(samples: _Samples) -> float:
    return half_width(group_means(samples.values) if samples.are_grouped else samples.values)


def combined_error(terms: list[tuple[float, Evaluation]]) -> float:
    """The error of a weighted sum of values."""
    by_luck: dict[Hashable, _Samples] = {}
    proven = 0.0
    for weight, result in terms:
        if (own := result._samples) is None:
            proven += abs(weight) * result.error_bound
            continue
        proven += abs(weight) * own.reward_error
        total = by_luck.get(own.luck, _Samples(np.zeros_like(own.values), own.luck, False))
        by_luck[own.luck] = _Samples(total.values + weight * own.values, own.luck, total.are_grouped or own.are_grouped)
    return proven + sum(map(_sampling_error, by_luck.values()))


@dataclass(frozen=True)
class Scoring:
    """The options of `evaluate`, checked."""

    deterministic: bool = True
    method: ScoringMethod = "auto"
    episodes: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("auto", "exact", "simulate"))
        check_count("seed", self.seed, 0)
        if self.episodes is not None:
            check_count("episodes", self.episodes, 2)


def evaluate(
    policy: PolicyLike,
    env: EnvLike,
    *,
    deterministic: bool = True,
    method: ScoringMethod = "auto",
    episodes: int | None = None,
    seed: int = 0,
) -> Evaluation:
    """A policy's value on an env, counted in the scenario's own reward.

    It is exact if every layer of the env is known and the problem is small enough. Any other env is played for
    real and then put back as it was. A layer that may change the problem gives a `ChangedProblemWarning`.

    Args:
        policy: An object with SB3's `predict`, a function from a batch of observations to a batch of actions, or
            a list or dict with one of those for each sensor.
        env: An env with any wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file.
        deterministic: False scores an agent's sampled actions.
        method: `"auto"`; `"exact"`, which refuses where it cannot be; or `"simulate"`.
        episodes: The fewest to simulate. More are taken where an interval needs them.
        seed: Fixes a simulation, the agent's own draws included.

    Example:
        >>> spend_all = lambda observations: observations[:, ::3]
        >>> result = evaluate(spend_all, {"n_sensors": 2, "constraint": "hard"})
        >>> round(result.value, 5), result.exact
        (40.68601, True)
    """
    options = Scoring(deterministic, method, episodes, seed)
    return score(match_with_warnings(policy, env, options), options)


def match_with_warnings(policy: PolicyLike, env: EnvLike, options: Scoring) -> Matchup:
    target = inspect_env(env)
    matchup = match(policy, target, options.deterministic, options.seed)
    warn_of_scoring(target)
    matchup.warn()
    return matchup


def warn_of_scoring(target: Target) -> str:
    return target.warn_of_changes(ON_OWN_REWARD)


def score(matchup: Matchup, options: Scoring) -> Evaluation:
    """`evaluate`, once the env is inspected and the policy is matched to it."""
    with watching(matchup, options.seed) as habits:
        reason = reason_to_simulate(matchup, habits, options)
        if reason and options.method == "exact":
            raise InputError(f'method: no exact value is possible, as {reason}. Use method="auto".')
        if reason is None:
            try:
                figures = value_of(matchup.chain)
                return Evaluation(**figures._asdict(), exact=True, note=matchup.note)
            except TooLargeError:
                if options.method == "exact":
                    raise
                reason = f"{spell_count(matchup.target.scenario.n_states)} joint states"
        return _by_simulation(matchup, habits, options, reason)


def reason_to_simulate(matchup: Matchup, habits: Habits, options: Scoring) -> str | None:
    if matchup.is_played:
        return matchup.reason_played
    if options.method == "simulate":
        return "asked for"
    return "the harvest is replayed" if matchup.target.replay else habits.obstacle


def _by_simulation(matchup: Matchup, habits: Habits, options: Scoring, reason: str) -> Evaluation:
    notes = [matchup.note]
    if matchup.is_played:
        figures, episodes = simulate_env(matchup, options.episodes, options.seed, notes)
    else:
        figures = simulate_model(matchup, habits, options.episodes, options.seed)
        episodes = len(figures.value)
    luck = (options.seed, matchup.is_played, episodes, len(figures.value))
    are_grouped = not matchup.is_played and habits.may_share_draws
    samples = _Samples(figures.value, luck, are_grouped, matchup.model.value_error_bound)
    means = {name: float(own.mean()) for name, own in zip(Figures._fields, figures, strict=True)}
    error = _sampling_error(samples) + _ROUNDING * abs(means["value"]) + matchup.model.value_error_bound
    headline, details = f"simulated over {episodes:,} episodes: {reason}", join_notes(*notes)
    note = f"{headline}. {details}" if details else headline
    return Evaluation(**means, error_bound=error, exact=False, note=note, _samples=samples)
