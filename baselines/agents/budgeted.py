"""A law over the joint actions that batteries and budget allow, with P(a) ∝ exp Σ_n score[n, a_n].

Dynamic programming over the budget left gives its normaliser, marginals, samples and mode in time linear in
the number of sensors.
"""

from typing import Any

import numpy as np
import torch

from ehdd_gym.compiling import compiled
from solvers.knapsack import best_within_budget

# Keeps every allowed action's odds above zero in a float.
_LOWEST_LOG_ODDS = -60.0


@compiled()
def _completions(scores: np.ndarray, most: np.ndarray, odds: np.ndarray, rest: np.ndarray, scales: np.ndarray) -> float:
    """Fill rest[n, c], the odds of all the ways for sensors n… to spend at most c, over scales[n…]. Return log Z."""
    n_sensors, budget, log_total = len(scores), rest.shape[1] - 1, 0.0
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
def _marginals(scores: np.ndarray, most: np.ndarray, budget: int) -> tuple[np.ndarray, np.ndarray]:
    batch, n_sensors, choices = scores.shape
    log_totals, marginals = np.empty(batch, np.float32), np.zeros(scores.shape, np.float32)
    odds, rest, scales = np.empty((n_sensors, choices)), np.ones((n_sensors + 1, budget + 1)), np.empty(n_sensors)
    reach, onward = np.empty(budget + 1), np.empty(budget + 1)
    for row in range(batch):
        log_totals[row] = _completions(scores[row], most[row], odds, rest, scales)
        reach[:] = 0.0
        reach[budget] = 1.0
        for sensor in range(n_sensors):
            onward[:] = 0.0
            for units in range(most[row, sensor] + 1):
                own, mass = odds[sensor, units] / scales[sensor], 0.0
                for left in range(units, budget + 1):
                    onward[left - units] += reach[left] * own
                    mass += reach[left] * own * rest[sensor + 1, left - units]
                marginals[row, sensor, units] = mass
            reach, onward = onward, reach
    return log_totals, marginals


@compiled()
def _samples(scores: np.ndarray, most: np.ndarray, budget: int, uniforms: np.ndarray) -> np.ndarray:
    batch, n_sensors, choices = scores.shape
    odds, rest, scales = np.empty((n_sensors, choices)), np.ones((n_sensors + 1, budget + 1)), np.empty(n_sensors)
    actions = np.zeros((batch, n_sensors), np.int64)
    for row in range(batch):
        _completions(scores[row], most[row], odds, rest, scales)
        left = budget
        for sensor in range(n_sensors):
            draw = uniforms[row, sensor] * rest[sensor, left] * scales[sensor]
            for units in range(min(most[row, sensor], left) + 1):
                actions[row, sensor] = units
                draw -= odds[sensor, units] * rest[sensor + 1, left - units]
                if draw < 0:
                    break
            left -= actions[row, sensor]
    return actions


@compiled()
def _modes(scores: np.ndarray, most: np.ndarray, budget: int) -> np.ndarray:
    actions, best = np.empty_like(most), np.zeros((most.shape[1] + 1, budget + 1))
    for row in range(len(scores)):
        best_within_budget(scores[row], most[row], 0.0, best, actions[row])
    return actions


class _LogNormaliser(torch.autograd.Function):
    """log Z, whose gradient is the marginals."""

    @staticmethod
    def forward(context: Any, scores: torch.Tensor, most: np.ndarray, budget: int) -> torch.Tensor:
        log_totals, marginals = _marginals(_as_array(scores), most, budget)
        context.marginals = torch.from_numpy(marginals).to(scores.device)
        return torch.from_numpy(log_totals).to(scores.device)

    @staticmethod
    def backward(context: Any, upstream: torch.Tensor) -> tuple[torch.Tensor, None, None]:  # type: ignore[override]
        return upstream[:, None, None] * context.marginals, None, None


def _as_array(scores: torch.Tensor) -> np.ndarray:
    return np.ascontiguousarray(scores.detach().cpu().numpy(), dtype=np.float64)


class BudgetedDistribution:
    """With the methods that Stable-Baselines3 asks of a distribution. `scores` is [batch, sensor, units]."""

    def __init__(self, scores: torch.Tensor, batteries: np.ndarray, budget: int) -> None:
        self._scores, self._budget = scores, budget
        self._most = np.ascontiguousarray(np.minimum(batteries, budget), dtype=np.int64)

    def log_prob(self, actions: torch.Tensor) -> torch.Tensor:
        chosen = self._scores.gather(2, actions.long()[..., None]).sum(dim=(1, 2))
        return chosen - _LogNormaliser.apply(self._scores, self._most, self._budget)

    def get_actions(self, deterministic: bool = False) -> torch.Tensor:
        problem = _as_array(self._scores), self._most, self._budget
        if deterministic:
            actions = _modes(*problem)
        else:
            actions = _samples(*problem, torch.rand(self._most.shape, dtype=torch.float64).numpy())
        return torch.from_numpy(actions).to(self._scores.device)
