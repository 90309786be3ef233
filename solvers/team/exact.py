"""Improves a team in a small network, by its exact action values.

A team's *rules* are its plans, as [sensor, battery, channel level, harvest level], and an *entry* is one of those.

A best response takes a sensor's own state to say nothing of the others. It does say something: the sensors start at
the same time, see the same events and are trimmed together. So here a change of one entry is judged by its advantage,

    Σ over the joint states s that use the entry of  occupancy(s) · (Q(s, the changed plan) − V(s)) / (1 − η),

which counts all of that. It is only the value's slope, so a change is still kept only if the value rises.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ehdd_gym.model import Model
from ehdd_gym.spaces import split_states
from solvers.adapters.actors import StateActor
from solvers.core.criterion import criterion_of
from solvers.core.tolerance import reward_unit, without_noise
from solvers.evaluation.table import chain_of
from solvers.local.team_policy import TeamPolicy, planned_by
from solvers.occupancy.chain import PolicyChain
from solvers.occupancy.state_values import StateValues
from solvers.occupancy.value import value_of

MOST_STATES = 500_000
# Effort is counted in states evaluated and not in seconds, so that one scenario gives one team. Each evaluation costs
# as much as some further states, and finding the advantages costs as much as several evaluations.
_EFFORT, _OVERHEAD_STATES, _EVALUATIONS_IN_ADVANTAGES = 5e6, 15_000, 4
_MOST_ACTION_VALUES, _RANDOM_STARTS = 2e6, 8
# Exact values differ by this much through their own errors.
_NEGLIGIBLE = 1e-6


def first_of_the_best(teams: Sequence[np.ndarray], value: Callable[[np.ndarray], float], model: Model) -> np.ndarray:
    """The errors of their values do not decide between teams that tie."""
    values = np.array(list(map(value, teams)))
    return teams[int(np.argmax(values >= values.max() - _NEGLIGIBLE * reward_unit(model) / 2))]


class ExactSearch:
    def __init__(self, model: Model) -> None:
        self._model, self._evaluations_left = model, _EFFORT / (model.scenario.n_states + _OVERHEAD_STATES)
        self._negligible = _NEGLIGIBLE * reward_unit(model)
        # Both go by the bytes of a team's rules.
        self._values: dict[bytes, float] = {}
        self._visited: set[bytes] = set()

    def best_from(self, rivals: Sequence[np.ndarray], other_starts: Sequence[np.ndarray]) -> np.ndarray:
        """Return rules at least as good as each rival's. The other starts are improved too, while the effort lasts."""
        best = self._improved(first_of_the_best(rivals, self._value, self._model))
        # Random teams come last, and reach those that need several sensors to change at once.
        generator = np.random.default_rng([0, 6])
        drawn = generator.integers(self._most_units() + 1, size=(_RANDOM_STARTS, *best.shape), dtype=best.dtype)
        for rules in [*other_starts, *drawn]:
            if self._evaluations_left > _EVALUATIONS_IN_ADVANTAGES:
                best = first_of_the_best([best, self._improved(rules)], self._value, self._model)
        return best

    def _improved(self, rules: np.ndarray) -> np.ndarray:
        """Return the rules after taking the first change that raises the value, for as long as there is one."""
        while self._evaluations_left > _EVALUATIONS_IN_ADVANTAGES and rules.tobytes() not in self._visited:
            self._visited.add(rules.tobytes())
            for changed in self._changed_teams(rules):
                if self._value(changed) > self._value(rules) + self._negligible:
                    rules = changed
                    break
                if self._evaluations_left <= 0:
                    break
        return rules

    def _changed_teams(self, rules: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the teams to try.

        First the sensor with the most promising entry changes all its promising entries, then the better half of them,
        and so on. After that, single entries of any sensor are changed, the most promising first.
        """
        steps, advantages = self._best_steps(rules)
        advantages = without_noise(advantages, self._model.slot_reward.largest_gain, _NEGLIGIBLE)
        n_promising = np.count_nonzero(advantages > self._negligible)
        promising = np.argsort(-advantages, axis=None, kind="stable")[:n_promising]  # flat indices of entries
        sensors = promising // rules[0].size
        of_one_sensor = promising[sensors == sensors[:1]]
        counts = [len(of_one_sensor) // 2**halvings for halvings in range(len(of_one_sensor).bit_length() - 1)]
        for entries in [*(of_one_sensor[:count] for count in counts), *promising[:, None]]:
            changed = rules.copy()
            changed.flat[entries] += steps.flat[entries]
            yield changed

    def _best_steps(self, rules: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the best change in each entry's units, and its advantage. Both have the shape of the rules."""
        self._evaluations_left -= _EVALUATIONS_IN_ADVANTAGES
        scenario, values, n_sensors = self._model.scenario, StateValues(self._chain(rules)), len(rules)
        states = np.vstack(list(values.numbering.in_batches(MOST_STATES)))

        # The steps are −1, 1, −2, 2 and so on, as far as memory allows. A change is one sensor's step.
        largest = int(np.clip(_MOST_ACTION_VALUES / (2 * n_sensors * len(states)), 1, scenario.battery_capacity))
        steps = np.array([sign * size for size in range(1, largest + 1) for sign in (-1, 1)])
        changes = np.kron(np.eye(n_sensors, dtype=np.int64), steps[:, None])  # [sensor · step, sensor]

        # The terms of the advantage, as [joint state, change].
        terms = values.values_of_changes(states, planned_by(rules, states), changes)
        terms -= values.state_values(states)[:, None]
        terms *= criterion_of(scenario).value_of(values.occupancies(states))[:, None]

        # Add them up by the entry that the changing sensor uses, into [sensor, step, battery, level, harvest level].
        entries = np.ravel_multi_index(split_states(states), rules.shape[1:])  # [joint state, sensor]
        sums = [np.bincount(entries[:, change // len(steps)], own, rules[0].size) for change, own in enumerate(terms.T)]
        advantages = np.reshape(sums, (n_sensors, len(steps), *rules.shape[1:]))

        # Rule out the plans that a battery cannot pay for.
        plans = rules[:, None] + steps[:, None, None, None]
        advantages[(plans < 0) | (plans > self._most_units()[:, None])] = -math.inf
        return steps[advantages.argmax(axis=1)], advantages.max(axis=1)

    def _most_units(self) -> np.ndarray:
        """Return the largest plan of each entry, as [sensor, battery, 1, 1]."""
        return self._model.battery.most_units[self._model.kind, :, None, None]

    def _chain(self, rules: np.ndarray) -> PolicyChain:
        return chain_of(self._model, StateActor(TeamPolicy.unscored(self._model.scenario, rules)))

    def _value(self, rules: np.ndarray) -> float:
        if (key := rules.tobytes()) not in self._values:
            self._evaluations_left -= 1
            self._values[key] = value_of(self._chain(rules)).value
        return self._values[key]
