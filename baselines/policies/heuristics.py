"""The reference policies that need no joint solve.

Each keeps a budget in every slot. Under a limit on the mean power, that budget is drawn so that its mean is the limit.
"""

from typing import NamedTuple

import numpy as np

from ehdd_gym import spaces
from ehdd_gym.compiling import compiled, kernel_step
from ehdd_gym.errors import TooLargeError, check_count
from ehdd_gym.model import build_model, trimmed
from ehdd_gym.progress import reporting
from ehdd_gym.scenario import Scenario
from solvers.adapters.target import inspect_env
from solvers.core.hints import EnvLike
from solvers.core.policy import MixedPolicy, Policy, SolvedPolicy
from solvers.core.slot_budgets import SlotBudgetPolicy, keeping_the_limit
from solvers.local.dual import cached_suboptimal
from solvers.local.myopic import myopic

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


class _RandomPolicy(MixedPolicy):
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

    def chances_of(self, states: np.ndarray, units: np.ndarray) -> np.ndarray:
        """The allowed actions are counted a sensor at a time, since a large network has too many to list."""
        most_units, budget = self.physics.most_units(states), self.physics.spendable_units
        chances = 1.0 * (((units >= 0) & (units <= most_units)).all(axis=1) & (units.sum(axis=1) <= budget))
        shares = np.eye(1, budget + 1).repeat(len(states), axis=0)  # of the actions so far, by their total
        for most in most_units.T:
            before, shares = shares, shares.copy()
            for added in range(1, min(most.max(initial=0), budget) + 1):
                shares[:, added:] += before[:, :-added] * (added <= most[:, None])
            growth = shares.sum(axis=1)
            shares, chances = shares / growth[:, None], chances / growth
        return chances


class _GreedyPolicy(Policy):
    ignores_levels = is_tabular = True

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario

    def act(self, states: np.ndarray) -> np.ndarray:
        return trimmed(self.physics.budget, self.physics.most_units(states))


class Trimmed(Policy):
    """Another policy, cut by the env's own rule to the budget of its own scenario, or of the one that is given."""

    def __init__(self, inner: Policy, scenario: Scenario | None = None) -> None:
        self.scenario, self._inner, self.is_tabular = scenario or inner.scenario, inner, inner.is_tabular

    def act(self, states: np.ndarray) -> np.ndarray:
        return trimmed(self.physics.budget, self._inner.act(states))


class TrimmedMix(Trimmed, MixedPolicy):
    """The same for a policy that draws its actions, and lists them for each state."""

    _inner: MixedPolicy

    def distribution(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        actions, probabilities = self._inner.distribution(states)
        in_rows = trimmed(self.physics.budget, actions.reshape(-1, self.scenario.n_sensors))
        return in_rows.reshape(actions.shape), probabilities


def random_policy(env: EnvLike, seed: int | None = None) -> Policy:
    """Make the policy that draws evenly among the joint actions that the batteries and the budget allow.

    It has a score of 0.

    Args:
        env: An env with any wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file.
        seed: Fixes the draws of `predict`. Scoring uses its own seed.

    Returns:
        A policy with `.predict`.

    Example:
        >>> units, _ = random_policy("EHDD-v0", seed=0).predict([5, 2, 1] * 3)
        >>> bool(units.sum() <= 5)
        True
    """
    seed = None if seed is None else check_count("seed", seed, 0)
    return keeping_the_limit(inspect_env(env).scenario, lambda own: _RandomPolicy(own, seed), seed)


def greedy_policy(env: EnvLike) -> Policy:
    """Make the policy in which every sensor asks for its whole battery, and is trimmed to the budget.

    Args:
        env: An env with any wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file.

    Returns:
        A policy with `.predict`.

    Example:
        >>> greedy_policy({"n_sensors": 2}).predict([5, 0, 1, 2, 2, 1])
        (array([3, 2]), None)
    """
    return keeping_the_limit(inspect_env(env).scenario, _GreedyPolicy)


def myopic_policy(env: EnvLike) -> SolvedPolicy | SlotBudgetPolicy:
    """Make the policy that earns the most in this slot within the budget, and saves nothing for later.

    Args:
        env: An env with any wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file.

    Returns:
        A policy with `.predict`.

    Example:
        >>> myopic_policy({"n_sensors": 2}).predict([5, 0, 1, 5, 2, 1])
        (array([0, 5]), None)
    """
    scenario, note = inspect_env(env).scenario_alone()
    return keeping_the_limit(scenario, lambda own: myopic(build_model(own))).with_note(note)


@reporting("Solving")
def trimmed_suboptimal_policy(env: EnvLike) -> Policy:
    """Make the paper's sub-optimal policy, with its actions trimmed to the budget in every slot.

    Args:
        env: An env with any wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file.

    Returns:
        A policy with `.predict`.

    Example:
        >>> trimmed_suboptimal_policy("EHDD-v0").predict([5, 2, 1] * 3)
        (array([1, 2, 2]), None)
    """
    scenario, note = inspect_env(env).scenario_alone()
    untrimmed = cached_suboptimal(build_model(scenario))
    return keeping_the_limit(scenario, lambda own: Trimmed(untrimmed, own)).with_note(note)
