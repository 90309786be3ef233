"""`evaluate`: a policy's value from the start."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ehdd_gym.errors import InputError, TooLargeError, check_choice, check_count
from ehdd_gym.model.arrays import Model, build_model
from ehdd_gym.resources import spell_count
from solvers.joint.occupancy import tally
from solvers.scoring.actor import Actor
from solvers.scoring.exact import visits
from solvers.scoring.simulated import simulate
from solvers.scoring.statistics import half_width


@dataclass(frozen=True)
class Evaluation:
    """`error_bound` is proven if `exact`, and otherwise a 95% half-width; `note` then says why it simulated.

    `divergence` is the value before penalties. `violation_rate` (the share of slots over budget) and
    `mean_power_mw` (planned) weigh slots as the value does.
    """

    value: float
    error_bound: float
    exact: bool
    divergence: float
    violation_rate: float
    mean_power_mw: float
    note: str = ""
    # Episodes with the same label met the same luck.
    _luck: Any = field(default=None, repr=False, compare=False)
    _samples: np.ndarray | None = field(default=None, repr=False, compare=False)

    def minus(self, other: "Evaluation") -> tuple[float, float]:
        """The difference in value and its error; episodes are paired where both were simulated alike."""
        return self.value - other.value, combined_error([(1.0, self), (-1.0, other)])


def combined_error(terms: list[tuple[float, Evaluation]]) -> float:
    """The error of a weighted sum of values."""
    by_luck: dict[Any, Any] = {}
    proven = 0.0
    for weight, result in terms:
        if result._samples is None:
            proven += abs(weight) * result.error_bound
        else:
            by_luck[result._luck] = by_luck.get(result._luck, 0.0) + weight * result._samples
    return proven + sum(half_width(samples) for samples in by_luck.values())


def evaluate(
    policy: Any,
    env: Any,
    *,
    deterministic: bool = True,
    method: str = "auto",
    episodes: int | None = None,
    seed: int = 0,
) -> Evaluation:
    """Score a policy on the scenario's own reward, through the wrappers that it was trained behind.

    `policy` has SB3's `predict`, or is a function of a batch, or is a list or dict of per-sensor policies.
    `deterministic=False` scores an agent's sampled actions. `method` is `"auto"`, `"exact"` or `"simulate"`.

    >>> spend_all = lambda observations: observations[:, ::3]
    >>> result = evaluate(spend_all, {"n_sensors": 2, "constraint": "hard"})
    >>> round(result.value, 5), result.exact
    (40.68601, True)
    """
    check_choice("method", method, ("auto", "exact", "simulate"))
    seed, episodes = check_count("seed", seed, 0), None if episodes is None else check_count("episodes", episodes, 2)
    actor = Actor(policy, env, deterministic, seed)
    model = build_model(actor.scenario)
    reason = "asked for" if method == "simulate" else None
    reason = reason or ("the harvest is replayed" if actor.target.replay_options else actor.obstacle())
    if reason and method == "exact":
        raise InputError(f'method: no exact value is possible, as {reason}. Use method="auto".')
    if reason is None:
        try:
            return _exactly(model, actor)
        except TooLargeError:
            if method == "exact":
                raise
            reason = f"{spell_count(model.scenario.n_states)} joint states"

    samples = simulate(model, actor, episodes, seed)
    value, divergence, violation_rate, mean_power_mw = samples.mean(axis=1).tolist()
    luck = object() if actor.target.unknown else (seed, samples.shape)
    note = f"simulated over {samples.shape[1]:,} episodes: {reason}"
    error = half_width(samples[0]) + 1e-12 * abs(value)
    return Evaluation(value, error, False, divergence, violation_rate, mean_power_mw, note, luck, samples[0])


def _exactly(model: Model, actor: Actor) -> Evaluation:
    layout, table, occupancy, error = visits(model, actor)
    by_action, divergence = tally(layout, table, occupancy)
    units, share = table.actions.sum(axis=1), by_action / by_action.sum()
    return Evaluation(
        value=divergence - float(by_action @ model.penalty(units)),
        error_bound=error,
        exact=True,
        divergence=divergence,
        violation_rate=float(share[units > model.spendable_units].sum()),
        mean_power_mw=float(share @ units) * model.scenario.unit_mw,
    )
