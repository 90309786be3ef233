"""A law over the joint actions that batteries and budget allow, with P(a) ∝ exp Σ_n score[n, a_n].

Dynamic programming over the budget left gives its normaliser, marginals, samples and mode in time linear in
the number of sensors.
"""

from typing import Any, NamedTuple

import numpy as np
import torch

from ehdd_gym.compiling import compiled, kernel_step
from solvers.toolkit import best_within_budget

# Keeps every allowed action's odds above zero in a float.
_LOWEST_LOG_ODDS = -60.0


class _Ways(NamedTuple):
    """One state's odds."""

    odds: np.ndarray  # [sensor, units]
    rest: np.ndarray  # [n, c]: the odds of all the ways for sensors n… to spend at most c, over scales[n…]
    scales: np.ndarray  # [sensor]


def _blank_ways(scores: np.ndarray, budget: int) -> _Ways:
    _, n_sensors, choices = scores.shape
    return _Ways(np.empty((n_sensors, choices)), np.ones((n_sensors + 1, budget + 1)), np.empty(n_sensors))


@kernel_step
def _count_ways(scores: np.ndarray, most: np.ndarray, ways: _Ways) -> float:
    """Fill `ways` for one state, and return log Z."""
    odds, rest, scales = ways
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
def _marginals(scores: np.ndarray, most: np.ndarray, ways: _Ways) -> tuple[np.ndarray, np.ndarray]:
    batch, n_sensors, _ = scores.shape
    log_totals, marginals = np.empty(batch, np.float32), np.zeros(scores.shape, np.float32)
    budget = ways.rest.shape[1] - 1
    # The odds of coming to a sensor, and to the next, with each number of units left.
    reach, onward = np.empty(budget + 1), np.empty(budget + 1)
    for row in range(batch):
        log_totals[row] = _count_ways(scores[row], most[row], ways)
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
    return log_totals, marginals


@compiled()
def _samples(scores: np.ndarray, most: np.ndarray, ways: _Ways, uniforms: np.ndarray) -> np.ndarray:
    batch, n_sensors, _ = scores.shape
    actions = np.zeros((batch, n_sensors), np.int64)
    for row in range(batch):
        _count_ways(scores[row], most[row], ways)
        left = ways.rest.shape[1] - 1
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
def _modes(scores: np.ndarray, most: np.ndarray, budget: int) -> np.ndarray:
    actions, best = np.empty_like(most), np.zeros((most.shape[1] + 1, budget + 1))
    for row in range(len(scores)):
        best_within_budget(scores[row], most[row], 0.0, best, actions[row])
    return actions


class _LogNormaliser(torch.autograd.Function):
    """log Z, whose gradient is the marginals."""

    @staticmethod
    def forward(context: Any, scores: torch.Tensor, most: np.ndarray, budget: int) -> torch.Tensor:
        array = _as_array(scores)
        log_totals, marginals = _marginals(array, most, _blank_ways(array, budget))
        context.marginals = torch.from_numpy(marginals).to(scores.device)
        return torch.from_numpy(log_totals).to(scores.device)

    @staticmethod
    def backward(context: Any, upstream: torch.Tensor) -> tuple[torch.Tensor, None, None]:  # type: ignore[override]
        return upstream[:, None, None] * context.marginals, None, None


def _as_array(scores: torch.Tensor) -> np.ndarray:
    return np.ascontiguousarray(scores.detach().cpu().numpy(), dtype=np.float64)


class BudgetedDistribution:
    """With the methods that Stable-Baselines3 asks of a distribution. `scores` is [batch, sensor, units]."""

    def __init__(self, scores: torch.Tensor, most_units: np.ndarray, budget: int) -> None:
        self._scores, self._budget = scores, budget
        self._most = np.ascontiguousarray(np.minimum(most_units, budget), dtype=np.int64)

    def log_prob(self, actions: torch.Tensor) -> torch.Tensor:
        chosen = self._scores.gather(2, actions.long()[..., None]).sum(dim=(1, 2))
        return chosen - _LogNormaliser.apply(self._scores, self._most, self._budget)

    def get_actions(self, deterministic: bool = False) -> torch.Tensor:
        scores = _as_array(self._scores)
        if deterministic:
            actions = _modes(scores, self._most, self._budget)
        else:
            uniforms = torch.rand(self._most.shape, dtype=torch.float64).numpy()
            actions = _samples(scores, self._most, _blank_ways(scores, self._budget), uniforms)
        return torch.from_numpy(actions).to(self._scores.device)
