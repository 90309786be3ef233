"""The criterion: how the rewards of single slots add up to a value. The solvers ask it, and not the discount itself.

    value = E Σ_{t ≥ 0} η^t r_t

In the paper: Section III, equation (35).
"""

import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ehdd_gym.dynamics import episode_slots
from ehdd_gym.errors import TooLargeError
from ehdd_gym.model import Model
from ehdd_gym.scenario import Scenario

Number = TypeVar("Number", float, np.ndarray)

_LONGEST_EPISODE = 1_000_000


@dataclass(frozen=True)
class Discounted:
    """Slot t has the weight η^t. A *time constant* is the sum of all the weights, 1 / (1 − η) slots."""

    discount: float

    def value_of(self, slot_reward: Number) -> Number:
        """Return the value of getting this reward in every slot. An error in each slot adds up in the same way."""
        return slot_reward / (1 - self.discount)

    def later_value_of(self, slot_reward: Number) -> Number:
        """Return the value of getting this reward in every slot but the first."""
        return self.value_of(self.discount) * slot_reward

    def per_slot(self, value: Number) -> Number:
        """Return the reward that gives this value if it comes in every slot. This undoes `value_of`."""
        return (1 - self.discount) * value

    @property
    def time_constant_slots(self) -> float:
        return self.value_of(1.0)

    def episode_slots(self) -> int:
        """Return the length of the episodes on which a policy is scored, which is that of the env's own."""
        if (slots := episode_slots(self.discount)) > _LONGEST_EPISODE:
            raise TooLargeError(f"discount: simulating {self.discount} takes episodes of {slots:,} slots. Lower it.")
        return slots

    def rollout_slots(self, time_constants: float, most_slots: int) -> int:
        """Return the length of a shorter rollout, for a rough value."""
        return min(math.ceil(self.value_of(time_constants)), most_slots)

    def slot_weights(self, slots: int, tail_from: int | None = None) -> np.ndarray:
        """Return the weights by which a rollout's rewards add up to its value, as [slot].

        The *tail* is all that follows the rollout. The slots from `tail_from` on stand for it, and share its weight
        equally. With None, the tail is left out.
        """
        weights = self.discount ** np.arange(float(slots))
        if tail_from is not None:
            weights[tail_from:] += self.value_of(self.discount**slots) / (slots - tail_from)
        return weights


def criterion_of(scenario: Scenario) -> Discounted:
    return Discounted(scenario.discount)


def idle_value(model: Model) -> float:
    """Return the value of never sending. The solvers leave it out of their tables, and work with what is gained."""
    return criterion_of(model.scenario).value_of(model.slot_reward.idle)


def reward_error_bound(model: Model) -> float:
    """Return the most that the error of the reward itself can add to any value."""
    return criterion_of(model.scenario).value_of(model.slot_reward.error_bound)
