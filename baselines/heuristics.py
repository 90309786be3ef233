"""The reference policies that need no joint solve."""

import numpy as np

from ehdd_gym.errors import check_count
from ehdd_gym.model import build_model, trimmed
from ehdd_gym.progress import reporting
from ehdd_gym.scenario import Scenario
from solvers.toolkit import (
    EnvLike,
    MixedPolicy,
    Policy,
    RandomPolicy,
    SolvedPolicy,
    cached_dual,
    inspect_env,
    myopic,
)


class _Greedy(Policy):
    ignores_levels = is_tabular = True

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario

    def act(self, states: np.ndarray) -> np.ndarray:
        return trimmed(self.physics.budget, self.physics.most_units(states))


class Trimmed(Policy):
    """Another policy, cut to the budget by the env's own rule."""

    def __init__(self, inner: Policy) -> None:
        self.scenario, self._inner, self.is_tabular = inner.scenario, inner, inner.is_tabular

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
    """Uniform over the joint actions that the batteries and the budget allow. It is the score's zero.

    Args:
        env: An env with any wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file.
        seed: Fixes the draws of `predict`. Scoring uses its own seed.

    Example:
        >>> units, _ = random_policy("EHDD-v0", seed=0).predict([5, 2, 1] * 3)
        >>> bool(units.sum() <= 5)
        True
    """
    return RandomPolicy(inspect_env(env).scenario, None if seed is None else check_count("seed", seed, 0))


def greedy_policy(env: EnvLike) -> Policy:
    """Asks for every whole battery, trimmed to the budget.

    Args:
        env: An env with any wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file.

    Example:
        >>> greedy_policy({"n_sensors": 2}).predict([5, 0, 1, 2, 2, 1])
        (array([3, 2]), None)
    """
    return _Greedy(inspect_env(env).scenario)


def myopic_policy(env: EnvLike) -> SolvedPolicy:
    """The most reward in this slot within the budget, with no thought for the next.

    Args:
        env: An env with any wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file.

    Example:
        >>> myopic_policy({"n_sensors": 2}).predict([5, 0, 1, 5, 2, 1])
        (array([0, 5]), None)
    """
    scenario, note = inspect_env(env).scenario_alone()
    return myopic(build_model(scenario)).with_note(note)


@reporting("Solving")
def trimmed_suboptimal_policy(env: EnvLike) -> Policy:
    """The paper's sub-optimal policy, trimmed to the budget in every slot.

    Args:
        env: An env with any wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file.

    Example:
        >>> trimmed_suboptimal_policy("EHDD-v0").predict([5, 2, 1] * 3)
        (array([1, 2, 2]), None)
    """
    scenario, note = inspect_env(env).scenario_alone()
    return Trimmed(cached_dual(build_model(scenario))).with_note(note)
