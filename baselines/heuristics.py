"""The reference policies that need no joint solve."""

from typing import Any

import numpy as np

from ehdd_gym import spaces
from ehdd_gym.compiling import compiled
from ehdd_gym.dynamics import trimmed
from ehdd_gym.errors import TooLargeError, check_count
from ehdd_gym.model.arrays import build_model
from ehdd_gym.scenario import Scenario
from solvers.core.policy import ActionLaw, MixedPolicy, Policy
from solvers.envs.target import scenario_alone, scenario_of
from solvers.lookahead import KnapsackPolicy
from solvers.suboptimal import cached_dual

_MOST_LISTED_ACTIONS = 2e6


@compiled()
def _draw_uniformly(batteries: np.ndarray, budget: int, seed: int) -> np.ndarray:
    """Uniform over 0 ≤ a ≤ b with Σa ≤ budget, by rejection.

    Each a_n is proposed with odds ∝ tilt^a_n, and the vector accepted with probability tilt^(budget − Σa). That
    is uniform for any tilt; the one that puts the mean at the budget is accepted often at any size.
    """
    np.random.seed(seed)
    actions = np.zeros_like(batteries)
    if budget == 0:
        return actions
    largest = batteries.max()
    cumulative, holding = np.empty(largest + 1), np.empty(largest + 1)
    for row in range(len(batteries)):
        holding[:] = 0
        for battery in batteries[row]:
            holding[battery] += 1
        tilt, step = 1.0, 0.5
        for _ in range(16):
            weight, total, moment, mean = 1.0, 0.0, 0.0, 0.0
            for units in range(largest + 1):
                total, moment = total + weight, moment + units * weight
                cumulative[units], weight = total, weight * tilt
                mean += holding[units] * moment / total
            used = tilt
            if abs(mean - budget) < 0.3 * budget**0.5 or (tilt == 1.0 and mean < budget):
                break
            tilt, step = tilt + (step if mean < budget else -step), step / 2
        left = -1
        while left < 0 or np.random.random() >= used**left:
            left = budget
            for sensor, battery in enumerate(batteries[row]):
                draw, units = np.random.random() * cumulative[battery], 0
                for below in range(battery):
                    units += draw >= cumulative[below]
                actions[row, sensor] = units
                left -= units
    return actions


class _Random(MixedPolicy):
    ignores_levels = True

    def __init__(self, scenario: Scenario, seed: int | None) -> None:
        self.scenario, self._generator = scenario, np.random.default_rng(seed)

    def reseeded(self, seed: int) -> MixedPolicy:
        return _Random(self.scenario, int(np.random.default_rng([seed, 3]).integers(2**63)))

    def act(self, states: np.ndarray) -> np.ndarray:
        batteries, seed = np.ascontiguousarray(states[:, ::3]), int(self._generator.integers(2**32))
        return _draw_uniformly(batteries, self.physics.spendable_units, seed) if len(states) else batteries

    def law(self, states: np.ndarray) -> ActionLaw:
        sizes = self.scenario.n_sensors, self.scenario.battery_capacity, self.physics.spendable_units
        if spaces.count_joint_actions(*sizes) > _MOST_LISTED_ACTIONS:
            raise TooLargeError("The random policy has too many joint actions to list. Simulate it instead.")
        actions = spaces.joint_actions(*sizes)
        allowed = spaces.affordable(states, actions)
        return ActionLaw(actions, allowed / allowed.sum(axis=1, keepdims=True))


class _Greedy(Policy):
    ignores_levels = True

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario

    def act(self, states: np.ndarray) -> np.ndarray:
        return trimmed(self.physics, states[:, ::3])


class Trimmed(Policy):
    """Another policy, cut to the budget by the env's own rule."""

    def __init__(self, inner: Policy) -> None:
        self.scenario, self._inner = inner.scenario, inner

    def act(self, states: np.ndarray) -> np.ndarray:
        return trimmed(self.physics, self._inner.act(states))


def random_policy(env: Any, seed: int | None = None) -> Policy:
    """Uniform over the joint actions that the batteries and the budget allow."""
    return _Random(scenario_of(env), None if seed is None else check_count("seed", seed, 0))


def greedy_policy(env: Any) -> Policy:
    """Asks for every whole battery, trimmed to the budget."""
    return _Greedy(scenario_of(env))


def myopic_policy(env: Any) -> Policy:
    """The most reward in this slot within the budget, with no thought for the next."""
    scenario, note = scenario_alone(env)
    nothing_kept = np.zeros((len(build_model(scenario).reward), *scenario.sensor_shape))
    return KnapsackPolicy(scenario, nothing_kept).with_note(note)


def trimmed_suboptimal_policy(env: Any) -> Policy:
    """The paper's sub-optimal policy, trimmed to the budget in every slot."""
    scenario, note = scenario_alone(env)
    return Trimmed(cached_dual(build_model(scenario))).with_note(note)
