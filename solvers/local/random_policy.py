"""The random policy, which is the score's zero: uniform over the joint actions that batteries and budget allow."""

from typing import NamedTuple

import numpy as np

from ehdd_gym import spaces
from ehdd_gym.compiling import compiled, kernel_step
from ehdd_gym.errors import TooLargeError
from ehdd_gym.scenario import Scenario
from solvers.core.policy import MixedPolicy

_MOST_LISTED_ACTIONS = 2e6
_BISECTIONS = 16


class _Proposal(NamedTuple):
    """Each is [units]."""

    cumulative: np.ndarray  # Σ tilt^a, up to these units
    sensors_with_most: np.ndarray  # how many sensors can pay for just these units


@kernel_step
def _apply_tilt(proposal: _Proposal, tilt: float) -> float:
    """Returns the mean total that is then proposed."""
    weight, total, moment, mean = 1.0, 0.0, 0.0, 0.0
    for units in range(len(proposal.cumulative)):
        total += weight
        moment += units * weight
        proposal.cumulative[units] = total
        mean += proposal.sensors_with_most[units] * moment / total
        weight *= tilt
    return mean


@kernel_step
def _tilt_to_budget(proposal: _Proposal, budget: int) -> float:
    """By bisection, the tilt of at most 1 that puts the mean total near the budget."""
    tilt = 1.0
    mean = _apply_tilt(proposal, tilt)
    if mean < budget:
        return tilt
    for bisection in range(1, _BISECTIONS):
        if abs(mean - budget) < 0.3 * budget**0.5:
            break
        tilt += 0.5**bisection if mean < budget else -(0.5**bisection)
        mean = _apply_tilt(proposal, tilt)
    return tilt


@kernel_step
def _propose(proposal: _Proposal, most_units: np.ndarray, action: np.ndarray, generator: np.random.Generator) -> int:
    """Fills `action`, and returns its total."""
    total = 0
    for sensor, most in enumerate(most_units):
        draw, units = generator.random() * proposal.cumulative[most], 0
        for below in range(most):
            units += draw >= proposal.cumulative[below]
        action[sensor] = units
        total += units
    return total


@compiled(nogil=True)
def _draw_uniformly(
    most_units: np.ndarray, largest: int, budget: int, generator: np.random.Generator, actions: np.ndarray
) -> None:
    """Uniform over 0 ≤ a ≤ most_units with Σa ≤ budget, by rejection.

    Each a_n is proposed with odds ∝ tilt^a_n, and the vector accepted with probability tilt^(budget − Σa). That
    is uniform for any tilt; the one that puts the mean at the budget is accepted often at any size.
    """
    proposal = _Proposal(np.empty(largest + 1), np.empty(largest + 1))
    for row in range(len(most_units)):
        proposal.sensors_with_most[:] = 0
        for most in most_units[row]:
            proposal.sensors_with_most[most] += 1
        tilt = _tilt_to_budget(proposal, budget)
        while True:
            unspent = budget - _propose(proposal, most_units[row], actions[row], generator)
            if unspent >= 0 and generator.random() < tilt**unspent:
                break


class RandomPolicy(MixedPolicy):
    ignores_levels = True

    def __init__(self, scenario: Scenario, seed: int | None) -> None:
        self.scenario, self._generator = scenario, np.random.default_rng(seed)

    def act(self, states: np.ndarray) -> np.ndarray:
        model = self.physics
        most_units = np.ascontiguousarray(model.most_units(states))
        actions = np.zeros_like(most_units)
        if len(states) and model.spendable_units:
            _draw_uniformly(most_units, int(most_units.max()), model.spendable_units, self._generator, actions)
        return actions

    def distribution(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sizes = self.scenario.n_sensors, self.scenario.battery_capacity, self.physics.spendable_units
        if spaces.count_joint_actions(*sizes) > _MOST_LISTED_ACTIONS:
            raise TooLargeError("The random policy has too many joint actions to list. Simulate it instead.")
        actions = spaces.joint_actions(*sizes)
        allowed = spaces.affordable(self.physics.most_units(states), actions)
        return actions, allowed / allowed.sum(axis=1, keepdims=True)
