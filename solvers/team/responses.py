"""Best responses: with the others held fixed, a sensor has a small MDP, whose reward is a mean over their plans."""

from collections.abc import Iterator

import numpy as np

from ehdd_gym.model import Model
from solvers.core.criterion import criterion_of
from solvers.local.solver import LocalSolver
from solvers.team.sampling import Sampler

# The trim has no penalty to respond to, so these shares of the safe multiplier are tried in its place.
_STAND_INS_FOR_TRIM = (1 / 4, 1 / 16, 0.0)
# The steps of each method. There are fewer where one response by every kind of sensor takes many operations.
_MOST_STEPS, _FEWEST_STEPS, _OPERATIONS = 16, 2, 4e9


def _groups(kind: np.ndarray, rules: np.ndarray) -> np.ndarray:
    """A number for each sensor, which is equal for those of one kind and one rule."""
    numbers: dict[tuple[int, bytes], int] = {}
    keys = zip(kind.tolist(), map(np.ndarray.tobytes, rules), strict=True)
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])


class Responses:
    def __init__(self, model: Model, sampler: Sampler) -> None:
        self._model, self._sampler = model, sampler
        self._solver = LocalSolver(model.with_summed_reward)
        stand_ins = [share * model.safe_multiplier for share in _STAND_INS_FOR_TRIM]
        self._multipliers = stand_ins if model.budget.is_trimmed_to else [model.multiplier]
        sweep_operations = self._solver.values.size * (model.scenario.battery_capacity + 1)
        operations = len(self._multipliers) * sweep_operations * 10 * criterion_of(model.scenario).time_constant_slots
        self._steps = int(np.clip(_OPERATIONS / operations, _FEWEST_STEPS, _MOST_STEPS))

    def _best_rules(self, plan_rewards: np.ndarray, group: np.ndarray) -> np.ndarray:
        """Return each sensor's best rule. The sensors of a group share one answer, to the mean of their rewards."""
        solver, sizes = self._solver, np.bincount(group)
        by_group = np.zeros((len(sizes), *plan_rewards.shape[1:]))
        np.add.at(by_group, group, plan_rewards / sizes[group, None, None, None])
        kind_of_group = self._model.kind[np.unique(group, return_index=True)[1]]
        reward = np.full((*solver.choice.shape[:2], *plan_rewards.shape[2:]), -np.inf)
        rules, unsolved = np.empty((len(sizes), *solver.choice.shape[1:]), solver.choice.dtype), np.arange(len(sizes))
        while len(unsolved):  # The solver takes one reward for each kind at a time.
            kinds, places = np.unique(kind_of_group[unsolved], return_index=True)
            reward[kinds, : by_group.shape[1]] = by_group[unsolved[places]]
            solver.solve_for(reward, kinds)
            rules[unsolved[places]], unsolved = solver.choice[kinds], np.delete(unsolved, places)
        return rules[group]

    def all_together(self, start: np.ndarray) -> Iterator[np.ndarray]:
        """Fictitious play: all respond at once, to the mean of the teams so far. It gives the best teams that it met.

        In a large network one sensor's change hardly counts, and this finds the price at which they all should act.
        """
        for multiplier in self._multipliers:
            rules, best, total_rewards = start, start, np.zeros(1)
            for step in range(1, self._steps + 1):
                total_rewards = total_rewards + self._sampler.plan_rewards(self._sampler.sample(rules), multiplier)
                rules = self._best_rules(total_rewards / step, self._model.kind)
                best = max(best, rules, key=self._sampler.value)
            yield best

    def _changes(self, rules: np.ndarray, at_once: int, first: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Sensors that would change their rules, from the `first` on and fewer at each try, with all the answers."""
        sample, group = self._sampler.sample(rules), _groups(self._model.kind, rules)
        in_order = np.roll(np.arange(len(rules)), -first)
        for multiplier in self._multipliers:
            answers = self._best_rules(self._sampler.plan_rewards(sample, multiplier), group)
            willing = in_order[(answers != rules).any(axis=(1, 2, 3))[in_order]]
            count = min(at_once, len(willing))
            while count > 1:
                yield willing[:count], answers
                willing, count = np.roll(willing, -count), count // 2
            for place in np.sort(np.unique(group[willing], return_index=True)[1]):
                yield willing[place : place + 1], answers

    def in_turn(self, rules: np.ndarray) -> np.ndarray:
        """A few sensors respond at a time, and their answers are kept only if the team's value rises."""
        changes = self._changes(rules, len(rules) // 4, 0)
        for _ in range(self._steps):
            if (change := next(changes, None)) is None:
                break
            (movers, answers), changed = change, rules.copy()
            changed[movers] = answers[movers]
            if self._sampler.value(rules) < self._sampler.value(changed):
                rules = changed
                changes = self._changes(rules, min(2 * len(movers), len(rules) // 2), movers[-1] + 1)
        return rules
