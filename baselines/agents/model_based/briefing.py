"""All that the learner is told, and all that it has seen."""

from typing import NamedTuple, Self

import numpy as np

from ehdd_gym.scenario import Scenario


class Briefing(NamedTuple):
    """It has no probability, harvest, cost or reward."""

    n_sensors: int
    battery_capacity: int
    channel_levels: int
    harvest_levels: int
    shared_harvest: bool
    has_summed_reward: bool
    criterion: str
    discount: float
    constraint: str
    power_budget_mw: float
    unit_mw: float
    budget_units: int
    may_overspend: bool  # whether a slot's total may pass the budget to any gain

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        _, channel_levels, harvest_levels = scenario.sensor_shape
        return cls(
            channel_levels=channel_levels,
            harvest_levels=harvest_levels,
            has_summed_reward=scenario.objective == "divergence",
            may_overspend=scenario.constraint == "mean"
            or (scenario.constraint != "hard" and scenario.multiplier is not None),
            **{name: getattr(scenario, name) for name in _TOLD_AS_THEY_ARE},
        )

    @property
    def most_total_units(self) -> int:
        all_units = self.n_sensors * self.battery_capacity
        return all_units if self.may_overspend else min(self.budget_units, all_units)

    @property
    def largest_plan(self) -> int:
        """Of one sensor. It is at least 1, so that no table is empty."""
        return max(min(self.battery_capacity, self.most_total_units), 1)


_TOLD_AS_THEY_ARE = (
    "n_sensors",
    "battery_capacity",
    "shared_harvest",
    "criterion",
    "discount",
    "constraint",
    "power_budget_mw",
    "unit_mw",
    "budget_units",
)


class Experience(NamedTuple):
    """What `step` was given and gave back. Each has a row for every slot."""

    states: np.ndarray
    requested: np.ndarray
    applied: np.ndarray
    transmitted: np.ndarray
    rewards: np.ndarray  # before the penalty
    penalties: np.ndarray
    next_states: np.ndarray
    continued_from: np.ndarray  # the next state or, where the episode ended, the first state of a new one

    @classmethod
    def blank(cls, slots: int, n_sensors: int) -> Self:
        states, requested, applied, *later = (np.zeros((slots, n * n_sensors), np.int32) for n in (3, 1, 1, 3, 3))
        return cls(states, requested, applied, np.zeros(applied.shape, bool), *np.zeros((2, slots)), *later)

    def first(self, slots: int) -> "Experience":
        return Experience(**{name: part[:slots] for name, part in self._asdict().items()})
