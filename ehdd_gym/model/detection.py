"""A slot's reward under `objective="detection"`: the probability that the fusion centre decides rightly.

It has the methods of `reward.Reward`, but no table for each sensor, since it is no sum over the sensors.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ehdd_gym.model.fusion_errors import FusionErrors
from ehdd_gym.scenario import Scenario

_MOST_TABLE_ENTRIES = 200_000


@dataclass(frozen=True, eq=False)
class DetectionReward:
    scenario: Scenario
    errors: FusionErrors

    @property
    def idle(self) -> float:
        return 1 - self.errors.error_without_reports

    @property
    def largest_gain(self) -> float:
        return self.errors.error_without_reports

    gain_range = largest_gain

    @property
    def largest_unit_gain(self) -> float:
        return self.errors.largest_unit_gain

    @property
    def error_bound(self) -> float:
        return self.errors.error_bound

    def of_network(self, levels: np.ndarray, units: np.ndarray) -> np.ndarray:
        return 1 - self.errors.probabilities(levels, units)

    def of_sensors(self, levels: np.ndarray, units: np.ndarray) -> np.ndarray:
        """Even shares."""
        n_sensors = self.scenario.n_sensors
        return np.repeat(self.of_network(levels, units)[:, None] / n_sensors, n_sensors, axis=1)

    def mean_gain(self, levels: np.ndarray, units: np.ndarray, shares: np.ndarray) -> tuple[float, float]:
        """Slots with three reports or more are slow to find, and those over the budget are many and mostly rare."""
        is_over = (units.sum(axis=1) > self.scenario.budget_units) & (self.scenario.constraint != "mean")
        usual = ~(is_over & (np.count_nonzero(units, axis=1) > 2))
        error = float(shares[usual] @ self.errors.probabilities(levels[usual], units[usual]))
        if usual.all():
            return self.largest_gain - error, 0.0
        others = self.errors.mean_rates(levels[~usual], units[~usual], shares[~usual])
        return self.largest_gain - error - others.error, others.error_bound

    def joint_gains(self, levels: np.ndarray, actions: np.ndarray) -> np.ndarray:
        errors = np.column_stack([self.errors.probabilities(vector[None], actions) for vector in levels])
        return self.errors.error_without_reports - errors

    def mean_over_levels(self, units: np.ndarray) -> float:
        """Of one plan, with the last levels drawn from their stationary distributions."""
        return float(self.of_network(np.full((1, len(units)), self.errors.unknown_level), units[None])[0])

    @cached_property
    def flat_table(self) -> np.ndarray | None:
        """Over [level of sensor 0, its units, level of sensor 1, …], where that is small. It starts as NaN."""
        choices, levels, _ = self.scenario.sensor_shape
        n_entries = (levels * choices) ** self.scenario.n_sensors
        return np.full(n_entries, np.nan) if n_entries <= _MOST_TABLE_ENTRIES else None

    def fill_table(self, levels: np.ndarray, units: np.ndarray) -> np.ndarray:
        """As `of_network`, and it enters these slots in any `flat_table`."""
        rewards, (choices, n_levels, _) = self.of_network(levels, units), self.scenario.sensor_shape
        if self.flat_table is not None:
            sizes = (n_levels * choices,) * self.scenario.n_sensors
            self.flat_table[np.ravel_multi_index(tuple((levels * choices + units).T), sizes)] = rewards
        return rewards
