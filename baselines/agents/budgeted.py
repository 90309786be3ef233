"""A distribution over the joint actions that batteries and budget allow, with P(a) ∝ exp Σ_n score[n, a_n].

Dynamic programming over the budget left gives its normaliser, marginals, samples and mode in time linear in
the number of sensors. The exponent may also have a score for the units of the budget that are left over, through
which the sensors can agree on how much to spend before they agree on who does.
"""

# The site is built without PyTorch, whose stand-in there cannot be joined with `| None`.
from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch

from ehdd_gym.compiling import compiled, kernel_step
from solvers.local.knapsack import best_within_budget

# Keeps every allowed action's odds above zero in a float.
_LOWEST_LOG_ODDS = -60.0


class _Scores(NamedTuple):
    own: np.ndarray  # [batch, sensor, units]
    leftover: np.ndarray  # [batch, units left over], or [batch, 0] where they count for nothing
    most: np.ndarray  # [batch, sensor]: the largest plans
    budget: int


class _Ways(NamedTuple):
    """One state's odds."""

    odds: np.ndarray  # [sensor, units]
    rest: np.ndarray  # [n, c]: the odds of all the ways for sensors n… to spend from c units, over scales[n…]
    scales: np.ndarray  # [sensor]


def _blank_ways(scores: _Scores) -> _Ways:
    (_, n_sensors, choices), budget = scores.own.shape, scores.budget
    return _Ways(np.empty((n_sensors, choices)), np.ones((n_sensors + 1, budget + 1)), np.empty(n_sensors))


@kernel_step
def _count_ways(all_scores: _Scores, row: int, ways: _Ways) -> float:
    """Fill `ways` for one state, and return log Z."""
    odds, rest, scales = ways
    scores, most, leftover = all_scores.own[row], all_scores.most[row], all_scores.leftover[row]
    n_sensors, budget, log_total = len(scores), all_scores.budget, 0.0
    if len(leftover):
        log_total = leftover.max()
        for left in range(budget + 1):
            rest[n_sensors, left] = np.exp(max(leftover[left] - log_total, _LOWEST_LOG_ODDS))
    for sensor in range(n_sensors - 1, -1, -1):
        top = scores[sensor, 0]
        for units in range(most[sensor] + 1):
            top = max(top, scores[sensor, units])
        for left in range(budget + 1):
            rest[sensor, left] = 0.0
        for units in range(most[sensor] + 1):
            odds[sensor, units] = own = np.exp(max(scores[sensor, units] - top, _LOWEST_LOG_ODDS))
            for left in range(units, budget + 1):
                rest[sensor, left] += own * rest[sensor + 1, left - units]
        scales[sensor] = rest[sensor, budget]
        for left in range(budget + 1):
            rest[sensor, left] /= scales[sensor]
        log_total += top + np.log(scales[sensor])
    return log_total


@compiled()
def _marginals(scores: _Scores, ways: _Ways) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """log Z, and the distributions of each sensor's units and of the leftover."""
    (batch, n_sensors, _), most, budget = scores.own.shape, scores.most, scores.budget
    log_totals, marginals = np.empty(batch, np.float32), np.zeros(scores.own.shape, np.float32)
    n_leftovers = scores.leftover.shape[1]
    leftover_distribution = np.empty((batch, n_leftovers), np.float32)
    # The odds of coming to a sensor, and to the next, with each number of units left.
    reach, onward = np.empty(budget + 1), np.empty(budget + 1)
    for row in range(batch):
        log_totals[row] = _count_ways(scores, row, ways)
        reach[:] = 0.0
        reach[budget] = 1.0
        for sensor in range(n_sensors):
            onward[:] = 0.0
            for units in range(most[row, sensor] + 1):
                own, mass = ways.odds[sensor, units] / ways.scales[sensor], 0.0
                for left in range(units, budget + 1):
                    onward[left - units] += reach[left] * own
                    mass += reach[left] * own * ways.rest[sensor + 1, left - units]
                marginals[row, sensor, units] = mass
            reach, onward = onward, reach
        for left in range(n_leftovers):
            leftover_distribution[row, left] = reach[left] * ways.rest[n_sensors, left]
    return log_totals, marginals, leftover_distribution


@compiled()
def _samples(scores: _Scores, ways: _Ways, uniforms: np.ndarray) -> np.ndarray:
    (batch, n_sensors, _), most = scores.own.shape, scores.most
    actions = np.zeros((batch, n_sensors), np.int64)
    for row in range(batch):
        _count_ways(scores, row, ways)
        left = scores.budget
        for sensor in range(n_sensors):
            draw = uniforms[row, sensor] * ways.rest[sensor, left] * ways.scales[sensor]
            for units in range(min(most[row, sensor], left) + 1):
                actions[row, sensor] = units
                draw -= ways.odds[sensor, units] * ways.rest[sensor + 1, left - units]
                if draw < 0:
                    break
            left -= actions[row, sensor]
    return actions


@compiled()
def _modes(scores: _Scores) -> np.ndarray:
    actions, best = np.empty_like(scores.most), np.zeros((scores.most.shape[1] + 1, scores.budget + 1))
    for row in range(len(actions)):
        best_within_budget(scores.own[row], scores.most[row], 0.0, best, actions[row])
    return actions


@compiled()
def _modes_with_leftover(scores: _Scores) -> np.ndarray:
    """Here a sensor may have to take more than it wants, which the quicker knapsack rules out."""
    actions, n_sensors = np.empty_like(scores.most), scores.most.shape[1]
    best, chosen = np.empty((n_sensors + 1, scores.budget + 1)), np.zeros((n_sensors, scores.budget + 1), np.int64)
    for row in range(len(actions)):
        for left in range(scores.budget + 1):
            best[n_sensors, left] = scores.leftover[row, left]
        for sensor in range(n_sensors - 1, -1, -1):
            for left in range(scores.budget + 1):
                best[sensor, left] = -np.inf
                for units in range(min(scores.most[row, sensor], left) + 1):
                    total = scores.own[row, sensor, units] + best[sensor + 1, left - units]
                    if total > best[sensor, left]:
                        best[sensor, left], chosen[sensor, left] = total, units
        left = scores.budget
        for sensor in range(n_sensors):
            actions[row, sensor] = chosen[sensor, left]
            left -= chosen[sensor, left]
    return actions


class _LogNormaliser(torch.autograd.Function):
    """log Z, whose gradients are the marginals. `scores` holds the two tensors as arrays."""

    @staticmethod
    def forward(context: Any, own: torch.Tensor, leftover: torch.Tensor, scores: _Scores) -> torch.Tensor:
        log_totals, *context.distributions = (
            torch.from_numpy(array).to(own.device) for array in _marginals(scores, _blank_ways(scores))
        )
        return log_totals

    @staticmethod
    def backward(context: Any, upstream: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, None]:  # type: ignore[override]
        marginals, leftover_distribution = context.distributions
        return upstream[:, None, None] * marginals, upstream[:, None] * leftover_distribution, None


def _as_array(scores: torch.Tensor) -> np.ndarray:
    return np.ascontiguousarray(scores.detach().cpu().numpy(), dtype=np.float64)


def _as_probabilities(scores: np.ndarray) -> np.ndarray:
    """Return the softmax over the last axis, with the floor of `_count_ways` under every finite score."""
    odds = np.exp(np.maximum(scores - scores.max(axis=-1, keepdims=True), _LOWEST_LOG_ODDS)) * np.isfinite(scores)
    return odds / odds.sum(axis=-1, keepdims=True)


class BudgetedDistribution:
    """With the methods that Stable-Baselines3 asks of a distribution.

    `scores` is [batch, sensor, units], and `leftover_scores` is [batch, units of the budget left over].
    """

    def __init__(
        self, scores: torch.Tensor, most_units: np.ndarray, budget: int, leftover_scores: torch.Tensor | None = None
    ) -> None:
        self._own = scores
        self._leftover = scores.new_zeros(len(scores), 0) if leftover_scores is None else leftover_scores
        most = np.ascontiguousarray(np.minimum(most_units, budget), dtype=np.int64)
        self._scores = _Scores(_as_array(self._own), _as_array(self._leftover), most, budget)

    @property
    def _counts_leftover(self) -> bool:
        return self._leftover.shape[1] > 0

    def log_prob(self, actions: torch.Tensor) -> torch.Tensor:
        units = actions.long()
        chosen = self._own.gather(2, units[..., None]).sum(dim=(1, 2))
        if self._counts_leftover:
            chosen = chosen + self._leftover.gather(1, self._scores.budget - units.sum(dim=1, keepdim=True))[:, 0]
        return chosen - _LogNormaliser.apply(self._own, self._leftover, self._scores)

    def get_actions(self, deterministic: bool = False) -> torch.Tensor:
        scores = self._scores
        if deterministic:
            actions = _modes_with_leftover(scores) if self._counts_leftover else _modes(scores)
        else:
            actions = self.drawn_by(torch.rand(scores.most.shape, dtype=torch.float64).numpy())
        return torch.from_numpy(actions).to(self._own.device)

    def drawn_by(self, uniforms: np.ndarray) -> np.ndarray:
        """Return the actions that these uniform numbers pick. Both are [batch, sensor]."""
        return _samples(self._scores, _blank_ways(self._scores), uniforms)

    def mean_total_units(self) -> np.ndarray:
        _, marginals, _ = _marginals(self._scores, _blank_ways(self._scores))
        return marginals.sum(axis=1, dtype=float) @ np.arange(marginals.shape[-1])

    def own_probabilities(self) -> np.ndarray:
        """Return the chance of each sensor's units as if there were no budget, as [batch, sensor, units]."""
        is_allowed = np.arange(self._scores.own.shape[-1]) <= self._scores.most[..., None]
        return _as_probabilities(np.where(is_allowed, self._scores.own, -np.inf))

    def probabilities_of(self, actions: np.ndarray) -> np.ndarray:
        """Return the chance of each of these, which are all the joint actions within the budget, as [batch, action]."""
        own, odds = self.own_probabilities(), np.ones((len(self._scores.own), len(actions)))
        for sensor, units in enumerate(actions.T):
            odds *= own[:, sensor, units]
        if self._counts_leftover:
            odds *= _as_probabilities(self._scores.leftover)[:, self._scores.budget - actions.sum(axis=1)]
        return odds / odds.sum(axis=1, keepdims=True)
