"""`evaluate`: a policy's value from the start."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ehdd_gym.progress import reporting
from solvers.adapters.target import inspect_env
from solvers.core.criterion import criterion_of, reward_error_bound
from solvers.core.hints import EnvLike, PolicyLike, ScoringMethod
from solvers.core.notes import join_notes
from solvers.core.statistics import group_means, half_width
from solvers.evaluation.plan import EvaluationPlan, Scoring
from solvers.evaluation.playing import Player
from solvers.evaluation.simulated import Figures, simulate_env, simulate_model
from solvers.evaluation.table import MAX_STATES
from solvers.local.evaluation import evaluate_sensors
from solvers.occupancy.chain import PolicyChain
from solvers.occupancy.long_run import MOST_STATES
from solvers.occupancy.value import value_of

_ROUNDING = 1e-12


class _Samples(NamedTuple):
    values: np.ndarray
    draws: Hashable  # Results with the same label met the same random numbers, sample by sample.
    are_grouped: bool  # Only the groups of `statistics.in_groups` are independent.
    reward_error: float = 0.0  # what the reward's own error can add to their mean
    power_mw: np.ndarray | None = None


@dataclass(frozen=True)
class Evaluation:
    """A policy's value, and how it spends.

    Attributes:
        value: The expected discounted reward from the start or, under `criterion="average"`, the long-run
            average reward a slot.
        error_bound: Proven if `exact`, and otherwise a 95% half-width.
        exact: Whether the value was computed and not simulated.
        divergence: The value before penalties.
        violation_rate: The share of slots over budget, weighing slots as the value does.
        mean_power_mw: The mean planned power in mW, with the slots weighed in the same way.
        note: Why it was simulated, and what the value leaves out of the env.
    """

    value: float
    error_bound: float
    exact: bool
    divergence: float
    violation_rate: float
    mean_power_mw: float
    note: str = field(default="", compare=False)
    # The part of the note that is about this policy, and not about the env.
    own_notes: tuple[str, ...] = field(default=(), repr=False, compare=False)
    _samples: _Samples | None = field(default=None, repr=False, compare=False)

    def minus(self, other: "Evaluation") -> tuple[float, float]:
        """Subtract another policy's value from this one. Episodes are paired where both were simulated alike.

        Args:
            other: The result to subtract.

        Returns:
            The difference, and its error bound.

        Example:
            >>> idle = evaluate(lambda observations: 0 * observations[:, ::3], {"n_sensors": 1})
            >>> spend_all = evaluate(lambda observations: observations[:, ::3], {"n_sensors": 1})
            >>> difference, error = spend_all.minus(idle)
            >>> round(difference, 3)
            7.962
        """
        return self.value - other.value, self.error_of_sum([(1.0, self), (-1.0, other)])

    @staticmethod
    def error_of_sum(terms: list[tuple[float, "Evaluation"]]) -> float:
        """The error of a weighted sum of values."""
        by_draws: dict[Hashable, _Samples] = {}
        proven = 0.0
        for weight, result in terms:
            if (own := result._samples) is None:
                proven += abs(weight) * result.error_bound
                continue
            proven += abs(weight) * own.reward_error
            total = by_draws.get(own.draws, _Samples(np.zeros_like(own.values), own.draws, False))
            by_draws[own.draws] = _Samples(
                total.values + weight * own.values, own.draws, total.are_grouped or own.are_grouped
            )
        return proven + sum(map(_sampling_error, by_draws.values()))


def _sampling_error(samples: _Samples, confidence: float = 0.95) -> float:
    return half_width(group_means(samples.values) if samples.are_grouped else samples.values, confidence)


def power_error_mw(result: Evaluation, confidence: float) -> float:
    """Return the half-width of a simulated `mean_power_mw`, and 0 for an exact one."""
    samples = result._samples
    if samples is None or samples.power_mw is None:
        return 0.0
    return _sampling_error(samples._replace(values=samples.power_mw), confidence)


def with_power_charged(result: Evaluation, value_per_mw: float, free_mw: float) -> Evaluation:
    """Return the result with so much taken from its value for each mW of its mean power above `free_mw`."""
    charged, samples = result.value - value_per_mw * (result.mean_power_mw - free_mw), result._samples
    if samples is None or samples.power_mw is None:
        return replace(result, value=charged)
    samples = samples._replace(values=samples.values - value_per_mw * (samples.power_mw - free_mw))
    return replace(result, value=charged, error_bound=_sampling_error(samples) + samples.reward_error, _samples=samples)


@reporting("Scoring")
def evaluate(
    policy: PolicyLike,
    env: EnvLike,
    *,
    deterministic: bool = True,
    method: ScoringMethod = "auto",
    episodes: int | None = None,
    seed: int = 0,
) -> Evaluation:
    """Find a policy's value on an env, counted in the scenario's own reward.

    It is what a plain loop over many episodes would measure, and it is your own object that is called. It is exact if
    the policy is a fixed rule on the state, each wrapper is known or only maps observations or actions, and the
    problem is small enough. Otherwise it is simulated, which behind any other wrapper resets and steps your env. A
    policy whose answers change as it is used is refused. Under `criterion="average"` the value is the average reward,
    which is exact where `error_probability` is.

    Args:
        policy: An object with `predict`, or a function, from a batch of observations to a batch of actions or from
            one to one; or a list or dict with one of those for each sensor.
        env: An env with any wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file.
        deterministic: False scores an agent's sampled actions.
        method: `"auto"`; `"exact"`, which refuses where it cannot be, and takes a policy that only logs for a fixed
            rule; or `"simulate"`, which also plays a policy that changes as it is used.
        episodes: The fewest episodes to simulate. More are taken where an interval needs them.
        seed: Fixes a simulation, with any draws from the global generators of Python, NumPy and PyTorch.

    Returns:
        An `Evaluation`, with the `.value`, its `.error_bound`, and whether it is `.exact`.

    Example:
        >>> spend_all = lambda observations: observations[:, ::3]
        >>> result = evaluate(spend_all, {"n_sensors": 2, "constraint": "hard"})
        >>> round(result.value, 5), result.exact
        (40.68601, True)
    """
    return score(plan_with_warnings(policy, env, Scoring(deterministic, method, episodes, seed)))


def plan_with_warnings(policy: PolicyLike, env: EnvLike, options: Scoring) -> EvaluationPlan:
    target = inspect_env(env)
    plan = EvaluationPlan(policy, target, options)
    target.warn_of_changes()
    return plan


def score(plan: EvaluationPlan) -> Evaluation:
    """`evaluate`, by a plan that is already made."""

    def exactly(chain: PolicyChain) -> Evaluation:
        before_long_run = plan.options.errors_follow and plan.target.scenario.n_states <= MOST_STATES
        return Evaluation(**value_of(chain, before_long_run)._asdict(), exact=True)

    def simulated(reason: str, player: Player | None) -> Evaluation:
        figures, notes = simulate_env(plan, player) if player else simulate_model(plan)
        return _from_samples(plan, figures, player, ". ".join([reason, *notes]))

    most_states = MOST_STATES if criterion_of(plan.target.scenario).is_long_run else MAX_STATES
    if (plans := plan.sensor_plans()) and (own := evaluate_sensors(plan.model, plans)):
        result = Evaluation(own.value, own.error_bound, True, own.value, 0.0, own.mean_power_mw)
    else:
        result = plan.run("value", plan.options.method, exactly, simulated, most_states)
    return replace(result, note=join_notes(*result.own_notes, plan.note), own_notes=result.own_notes + plan.own_notes)


def _from_samples(plan: EvaluationPlan, figures: Figures, player: Player | None, reason: str) -> Evaluation:
    episodes = len(figures.value) * (player.copies if player else 1)
    are_grouped = not player and plan.probe.may_share_draws
    draws = (plan.options.seed, bool(player), bool(plan.probe.reason_to_play), episodes, len(figures.value))
    samples = _Samples(figures.value, draws, are_grouped, reward_error_bound(plan.model), figures.mean_power_mw)
    means = {name: float(own.mean()) for name, own in zip(Figures._fields, figures, strict=True)}
    error = _sampling_error(samples) + _ROUNDING * abs(means["value"]) + reward_error_bound(plan.model)
    note = f"simulated over {episodes:,} episodes: {reason}."
    return Evaluation(**means, error_bound=error, exact=False, note="", own_notes=(note,), _samples=samples)
