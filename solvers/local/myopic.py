"""The myopic policy: the most reward in this slot, within the budget."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from ehdd_gym import spaces
from ehdd_gym.errors import TooLargeError
from ehdd_gym.model import Model
from solvers.core.policy import SolvedPolicy, TableSpec
from solvers.local.knapsack_policy import KnapsackPolicy
from solvers.local.tables import local_shape

# Joint actions times vectors of levels.
_MOST_REWARDS = 3e6
_TIE = 1e-13


@dataclass(frozen=True, eq=False, repr=False)
class SearchingMyopicPolicy(SolvedPolicy):
    """For a reward that is no sum over the sensors. It tries every joint action, and keeps its answers."""

    file_kind: ClassVar[str] = "searching-myopic"

    @cached_property
    def _actions(self) -> np.ndarray:
        return spaces.joint_actions(
            self.scenario.n_sensors, self.scenario.battery_capacity, self.physics.spendable_units
        )

    @cached_property
    def _gains_by_levels(self) -> dict[bytes, np.ndarray]:
        return {}

    @cached_property
    def _choices(self) -> dict[bytes, int]:
        return {}

    def _choose(self, levels: np.ndarray, most_units: np.ndarray) -> int:
        if (key := levels.tobytes()) not in self._gains_by_levels:
            self._gains_by_levels[key] = self.physics.slot_reward.joint_gains(levels[None], self._actions).ravel()
        gains = np.where((self._actions <= most_units).all(axis=1), self._gains_by_levels[key], -np.inf)
        # The actions are in order of their total, so the first of a tie spends least.
        return int(np.argmax(gains >= gains.max() - _TIE))

    def act(self, states: np.ndarray) -> np.ndarray:
        model, (n_batteries, n_levels, _) = self.physics, self.scenario.sensor_shape
        most_units = np.minimum(model.most_units(states), model.spendable_units)
        situations = (model.kind * n_levels + spaces.split_states(states).channel_levels) * n_batteries + most_units
        # Sorting the sensors within each kind leaves far fewer situations to search.
        order, places = situations.argsort(axis=1, kind="stable"), model.kind.argsort(kind="stable")
        sensor_in_place = np.ascontiguousarray(order[:, places.argsort()])
        situations, known = np.take_along_axis(situations, sensor_in_place, axis=1), self._choices
        keys = spaces.row_keys(situations)
        for key, row in dict(zip(keys, range(len(keys)), strict=True)).items():
            if key not in known:
                known[key] = self._choose(situations[row] // n_batteries % n_levels, situations[row] % n_batteries)
        chosen = np.fromiter(map(known.__getitem__, keys), np.int64, len(keys))
        units = np.empty_like(most_units)
        np.put_along_axis(units, sensor_in_place, self._actions[chosen], axis=1)
        return units

    def _table_specs(self) -> dict[str, TableSpec]:
        return {}


def myopic(model: Model) -> KnapsackPolicy | SearchingMyopicPolicy:
    scenario = model.scenario
    if model.has_summed_reward:
        # It is lookahead, with no value on what is kept.
        return KnapsackPolicy(scenario, np.zeros(local_shape(model)))
    n_actions = spaces.count_joint_actions(scenario.n_sensors, scenario.battery_capacity, model.spendable_units)
    if spaces.count_sorted(model.edges.shape[1], model.kind) > _MOST_REWARDS / n_actions:
        raise TooLargeError(
            'The myopic policy for objective="detection" tries every joint action at every vector of channel levels, '
            f'and there are over {_MOST_REWARDS:,.0f} such pairs. Use the one for objective="divergence".'
        )
    return SearchingMyopicPolicy(scenario)
