"""Improves a team in a small network, by its exact action values.

A best response takes a sensor's own state to say nothing of the others. It does say something: the sensors start at
the same time, see the same events and are trimmed together. The *advantage* of one entry's change, weighed by the exact
occupancy, counts all of that. It is the value's slope, so a change is still kept only if the value rises.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ehdd_gym.model import Model
from ehdd_gym.spaces import split_states
from solvers.adapters.actors import OwnActor
from solvers.core.criterion import criterion_of
from solvers.evaluation.table import chain_of
from solvers.local.team_policy import TeamPolicy, planned_by
from solvers.occupancy.chain import PolicyChain
from solvers.occupancy.state_values import StateValues
from solvers.occupancy.value import value_of

MOST_STATES = 500_000
# Effort is counted in states evaluated and not in seconds, so that one scenario gives one team.
_EFFORT, _OVERHEAD_STATES, _EVALUATIONS_IN_ADVANTAGES = 5e6, 15_000, 4
_MOST_ACTION_VALUES, _RANDOM_STARTS = 2e6, 8
# Exact values differ by this much through their own errors.
_NEGLIGIBLE = 1e-6


class ExactSearch:
    def __init__(self, model: Model) -> None:
        self._model, self._values = model, dict[bytes, float]()
        self._evaluations_left = _EFFORT / (model.scenario.n_states + _OVERHEAD_STATES)
        self._visited: set[bytes] = set()

    def _chain(self, rules: np.ndarray) -> PolicyChain:
        return chain_of(self._model, OwnActor(TeamPolicy.unscored(self._model.scenario, rules)))

    def _value(self, rules: np.ndarray) -> float:
        if (key := rules.tobytes()) not in self._values:
            self._evaluations_left -= 1
            self._values[key] = value_of(self._chain(rules)).value
        return self._values[key]

    def _advantages(self, rules: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each entry of the rules, the best change of its units, and the advantage of that."""
        self._evaluations_left -= _EVALUATIONS_IN_ADVANTAGES
        model, values, n_sensors = self._model, StateValues(self._chain(rules)), len(rules)
        states = np.vstack(list(values.numbering.in_batches(MOST_STATES)))
        reach = int(np.clip(_MOST_ACTION_VALUES / (2 * n_sensors * len(states)), 1, model.scenario.battery_capacity))
        steps = np.array([sign * size for size in range(1, reach + 1) for sign in (-1, 1)])
        changes = np.kron(np.eye(n_sensors, dtype=np.int64), steps[:, None])
        gains = values.values_of_changes(states, planned_by(rules, states), changes)
        gains -= values.state_values(states)[:, None]
        gains *= criterion_of(model.scenario).value_of(values.occupancies(states))[:, None]
        entries = np.ravel_multi_index(split_states(states), rules.shape[1:])
        sums = [np.bincount(entries[:, change // len(steps)], own, rules[0].size) for change, own in enumerate(gains.T)]
        advantages = np.reshape(sums, (n_sensors, len(steps), *rules.shape[1:]))
        changed = rules[:, None] + steps[:, None, None, None]
        advantages[(changed < 0) | (changed > model.battery.most_units[model.kind, None, :, None, None])] = -math.inf
        return steps[advantages.argmax(axis=1)], advantages.max(axis=1)

    def _changed_teams(self, rules: np.ndarray) -> Iterator[np.ndarray]:
        """One sensor's most promising entries, fewer at each try; and then single entries of any sensor."""
        steps, advantages = self._advantages(rules)
        in_order = np.argsort(-advantages, axis=None, kind="stable")[: np.count_nonzero(advantages > _NEGLIGIBLE)]
        of_one_sensor = in_order[in_order // rules[0].size == in_order[:1] // rules[0].size]
        batches = [
            of_one_sensor[: len(of_one_sensor) >> halvings] for halvings in range(len(of_one_sensor).bit_length() - 1)
        ]
        for entries in [*batches, *in_order[:, None]]:
            changed = rules.copy()
            changed.flat[entries] += steps.flat[entries]
            yield changed

    def _improved(self, rules: np.ndarray) -> np.ndarray:
        while self._evaluations_left > _EVALUATIONS_IN_ADVANTAGES and rules.tobytes() not in self._visited:
            self._visited.add(rules.tobytes())
            for changed in self._changed_teams(rules):
                if self._value(changed) > self._value(rules) + _NEGLIGIBLE:
                    rules = changed
                    break
                if self._evaluations_left <= 0:
                    break
        return rules

    def best_from(self, rivals: Sequence[np.ndarray], other_starts: Sequence[np.ndarray]) -> np.ndarray:
        """It is at least as good as each of the rivals. The other starts are used while the effort lasts."""
        best = self._improved(max(rivals, key=self._value))
        generator = np.random.default_rng([0, 6])
        # Random teams come last, and reach those that need several sensors to change at once.
        most_units = self._model.battery.most_units[self._model.kind, :, None, None]
        drawn = generator.integers(most_units + 1, size=(_RANDOM_STARTS, *best.shape), dtype=best.dtype)
        for rules in [*other_starts, *drawn]:
            if self._evaluations_left > _EVALUATIONS_IN_ADVANTAGES:
                best = max([best, self._improved(rules)], key=self._value)
        return best
