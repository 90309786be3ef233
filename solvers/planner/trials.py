"""Short simulations, on common random numbers, that say which policy is best and whether it is near the upper bound."""

import math
from collections.abc import Sequence

import numpy as np

from ehdd_gym.dynamics import stream_keys
from ehdd_gym.model import Model
from ehdd_gym.progress import stop_if_unwanted
from solvers.bounds.relaxation import dual_is_exact, path_gaps, path_operations
from solvers.core.criterion import criterion_of, idle_value
from solvers.core.policy import Policy
from solvers.core.rollouts import started_networks
from solvers.local.control import PricedControl
from solvers.local.knapsack_policy import KnapsackPolicy
from solvers.local.lagrangian import scenario_lagrangian
from solvers.planner.policy import FittedPolicy

Planner = KnapsackPolicy | FittedPolicy

_TIME_CONSTANTS, _MOST_SLOTS = 3, 600
_FEWEST_EPISODES, _FIRST_EPISODES = 8, 64
_MOST_PATHS, _MOST_PATH_OPERATIONS = 64, 1e9
_STANDARD_ERRORS, _STEP_OPERATIONS = 2.5, 2000
# Both are on the score's scale. A smaller difference between two policies is not worth finding.
_NEGLIGIBLE, _NEAR_BOUND = 0.001, 0.025
_ROUNDING = 1e-9
# The rough series for P_e tells nothing apart below this.
_NEGLIGIBLE_ERROR = 2e-5


def _mean_and_error(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return samples.mean(axis=-1), samples.std(axis=-1, ddof=1) / math.sqrt(samples.shape[-1])


class _RoughlyRandom(Policy):
    """It stands in for the score's zero, which only sets a scale here and whose exact sampler is slow to load."""

    def __init__(self, model: Model, generator: np.random.Generator) -> None:
        self._model, self._generator = model, generator

    def act(self, states: np.ndarray) -> np.ndarray:
        generator, most_units = self._generator, self._model.most_units(states)
        # This is uniform over the ways to divide the budget, with a last share that is left unspent.
        odds = generator.exponential(size=(len(states), most_units.shape[1] + 1))
        odds[:, :-1] *= most_units > 0
        units = generator.multinomial(self._model.spendable_units, odds / odds.sum(axis=1, keepdims=True))[:, :-1]
        return np.where(units <= most_units, units, generator.integers(most_units + 1))


class Trials:
    """`judge` gives the rewards, which under "detection" are far quicker to find than the model's own."""

    def __init__(self, model: Model, judge: FittedPolicy, generator: np.random.Generator, most_episodes: int) -> None:
        self._model, self._judge, self._generator, self._most_episodes = model, judge, generator, most_episodes
        self._control = PricedControl(model) if model.has_summed_reward else None
        self._random = _RoughlyRandom(model, generator)
        self._criterion = criterion_of(model.scenario)
        self._slots = self._criterion.rollout_slots(_TIME_CONSTANTS, _MOST_SLOTS)

    def _rewards(self, policies: Sequence[Policy], keys: np.ndarray) -> np.ndarray:
        """Return the rewards of rollouts as [policy, episode, slot], with the control variate's terms."""
        networks = started_networks(self._model.scenario, np.tile(keys, len(policies)))
        states, rewards = networks.states, np.empty((len(networks.states), self._slots))
        by_policy = np.split(states, len(policies))
        for slot in range(self._slots):
            stop_if_unwanted()
            plans = np.vstack([policy.act(own) for policy, own in zip(policies, by_policy, strict=True)])
            rewards[:, slot] = self._judge.rewards(states, plans)
            if self._control:
                rewards[:, slot] += self._control.slot_terms(states, plans)
            networks.step(plans)
        return rewards.reshape(len(policies), len(keys), -1)

    def _returns(self, policies: Sequence[Policy], episodes: int) -> np.ndarray:
        """Return the values of new rollouts as [policy, episode], up to a constant."""
        rewards = self._rewards(policies, stream_keys(self._generator, episodes))
        return rewards @ self._criterion.slot_weights(self._slots, tail_from=self._slots // 2)

    def least_operations(self, policies: Sequence[Planner]) -> float:
        """Return the operations of the shortest trial of these policies."""
        slot_operations = sum(own.operations_per_state + _STEP_OPERATIONS for own in policies)
        return _FEWEST_EPISODES * self._slots * slot_operations

    def best_of(self, policies: Sequence[Planner], operations: float) -> Planner:
        """Episodes are doubled until the rivals are out, or the operations are spent. A near tie goes to the first."""

        def affordable(rivals: Sequence[Planner]) -> float:
            return _FEWEST_EPISODES * operations / self.least_operations(rivals)

        episodes = int(np.clip(affordable(policies) / 4, _FEWEST_EPISODES, _FIRST_EPISODES))
        random_returns, *first_returns = self._returns([self._random, *policies], episodes)
        rivals, returns = list(policies), np.array(first_returns)
        # Where energy is rare a trial may see none, and rounding must not then choose.
        rounding = _ROUNDING * self._criterion.value_of(self._model.slot_reward.largest_gain)
        negligible = _NEGLIGIBLE * abs(returns.mean(axis=1).max() - random_returns.mean()) + rounding
        while True:
            operations -= self.least_operations(rivals) * episodes / _FEWEST_EPISODES
            means = returns.mean(axis=1)
            leader = int(np.argmax(means >= means.max() - negligible / 2))
            leads, errors = _mean_and_error(returns - returns[leader])
            may_be_better = leads + _STANDARD_ERRORS * errors > negligible
            kept = [place for place in range(len(rivals)) if place == leader or may_be_better[place]]
            winner, rivals, returns = rivals[leader], [rivals[place] for place in kept], returns[kept]
            episodes = int(min(2 * returns.shape[1], affordable(rivals), self._most_episodes - returns.shape[1]))
            if len(rivals) == 1 or episodes < _FEWEST_EPISODES:
                return winner
            returns = np.hstack([returns, self._returns(rivals, episodes)])

    def is_near_bound(self, policy: Planner) -> bool:
        """It is an estimate from the first slots of a few episodes, and proves nothing."""
        model, slots, weights = self._model, self._slots, self._criterion.slot_weights(self._slots)
        if not self._control:
            return self._hardly_errs(policy)
        if path_operations(model, slots) > _MOST_PATH_OPERATIONS:
            return False
        # Over the slots that are played, this is what the priced values promise.
        priced = scenario_lagrangian(model).value - idle_value(model) - self._control.start_value
        promised, margins = self._criterion.per_slot(priced) * weights.sum(), np.zeros(0)
        while True:
            keys = stream_keys(self._generator, max(len(margins), _FEWEST_EPISODES))
            bounds = promised + (0.0 if dual_is_exact(model) else path_gaps(model, keys, slots))
            own_gaps, random_gaps = bounds - self._rewards([policy, self._random], keys) @ weights
            margins = np.append(margins, _NEAR_BOUND * random_gaps - own_gaps)
            margin, error = _mean_and_error(margins)
            if abs(margin) >= _STANDARD_ERRORS * error or len(margins) >= _MOST_PATHS:
                return bool(margin >= -_ROUNDING * model.slot_reward.largest_gain)

    def _hardly_errs(self, policy: Planner) -> bool:
        """No bound under "detection" is both quick and tight, and users read P_e on a logarithmic scale."""
        model = self._model
        if not model.enforces_budget:
            return False
        idle = np.zeros((1, len(model.kind)), np.int64)
        flawless = self._judge.rewards(np.repeat(idle, 3, axis=1), idle) + model.detection_reward.largest_gain
        rewards = self._rewards([policy], stream_keys(self._generator, _FIRST_EPISODES))
        return bool(flawless[0] - rewards.mean() < _NEGLIGIBLE_ERROR)
