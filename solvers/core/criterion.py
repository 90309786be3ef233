"""The criterion: how the rewards of single slots add up to a value. The solvers ask it, and not the scenario's fields.

    Discounted:  value = E Σ_{t ≥ 0} η^t r_t                      (in the paper: Section III, equation (35))
    Average:     value = lim_{T → ∞} (1 / T) E Σ_{t < T} r_t      (the policy's *gain*)

Both keep their values in one *table* V over the batteries b and the levels x, with the batteries on its second axis,
and both have the Bellman equation

    V = max over the actions of  r + discount · E relative(V)(next state).

Under `Discounted`, `relative` changes nothing. Under `Average` the discount is 1, and relative(V)(b, x) is
V(b, x) − V(empty, x), which is what the stored energy is worth. No action moves the levels, and they start from their
stationary distribution. So the part V(empty, x) that is taken away has the same mean in every slot, and that mean is
the gain. This is relative value iteration (Puterman, *Markov Decision Processes*, 1994, Section 8.5.5), with a
reference state for each x.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, TypeVar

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
    is_long_run: ClassVar[bool] = False
    # The share of the way to TV that a sweep goes.
    step_size: ClassVar[float] = 1.0

    def value_of(self, slot_reward: Number) -> Number:
        """Return the value of getting this reward in every slot. An error in each slot adds up in the same way."""
        return slot_reward / (1 - self.discount)

    def later_value_of(self, slot_reward: Number) -> Number:
        """Return the value of getting this reward in every slot but the first."""
        return self.value_of(self.discount) * slot_reward

    def per_slot(self, value: Number) -> Number:
        """Return the reward that gives this value if it comes in every slot. This undoes `value_of`."""
        return (1 - self.discount) * value

    def relative(self, table: np.ndarray) -> np.ndarray:
        """Return the part of a table that the slot before counts on."""
        return table

    def from_the_start(self, table: np.ndarray) -> np.ndarray:
        """Return the part of a table whose mean over the first state is the value."""
        return table

    def level_part(self, table: np.ndarray, drift: np.ndarray, future: Callable[[], np.ndarray]) -> np.ndarray:
        """Return what a table still lacks once its sweeps change it alike for all the batteries.

        `drift` is that change, as [batch, levels], and `future()` is its sum over the later slots.
        """
        return future()

    @property
    def time_constant_slots(self) -> float:
        return self.value_of(1.0)

    def episode_slots(self) -> int:
        """Return the length of the episodes on which a policy is scored, which is that of the env's own."""
        if (slots := episode_slots(self.discount)) > _LONGEST_EPISODE:
            raise TooLargeError(f"discount: simulating {self.discount} takes episodes of {slots:,} slots. Lower it.")
        return slots

    def fewest_episode_slots(self) -> float:
        """Return how short a user's time limit may make them. Under a thousandth of the weight is then left out."""
        return 0.7 * self.episode_slots()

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


@dataclass(frozen=True)
class Average:
    """Only the long run counts. The methods are those of `Discounted`.

    `time_constant_slots` is a guess at how long the batteries take to forget their start. It sets the length of
    simulations, and no exact figure rests on it.
    """

    time_constant_slots: float
    discount: ClassVar[float] = 1.0
    is_long_run: ClassVar[bool] = True
    # Whole steps would go round for ever where the batteries cycle. Shorter ones end that, and have the same solution.
    step_size: ClassVar[float] = 0.9

    def value_of(self, slot_reward: Number) -> Number:
        return slot_reward

    later_value_of = per_slot = value_of

    def relative(self, table: np.ndarray) -> np.ndarray:
        return table - table[:, :1]

    def from_the_start(self, table: np.ndarray) -> np.ndarray:
        return table[:, :1]

    def level_part(self, table: np.ndarray, drift: np.ndarray, future: Callable[[], np.ndarray]) -> np.ndarray:
        return drift - table[:, 0]

    def episode_slots(self) -> int:
        return self.rollout_slots(10, _LONGEST_EPISODE)

    def fewest_episode_slots(self) -> float:
        return 2 * self.time_constant_slots

    def rollout_slots(self, time_constants: float, most_slots: int) -> int:
        return min(math.ceil(time_constants * self.time_constant_slots), most_slots)

    def slot_weights(self, slots: int, tail_from: int | None = None) -> np.ndarray:
        """The first half is a warm-up, and the second stands for the long run."""
        return (np.arange(slots) >= slots // 2) / (slots - slots // 2)


Criterion = Discounted | Average


def criterion_of(scenario: Scenario) -> Criterion:
    if scenario.criterion == "average":
        return Average(time_constant_slots=30 + 2 * scenario.battery_capacity)
    return Discounted(scenario.discount)


def idle_value(model: Model) -> float:
    """Return the value of never sending. The solvers leave it out of their tables, and work with what is gained."""
    return criterion_of(model.scenario).value_of(model.slot_reward.idle)


def reward_error_bound(model: Model) -> float:
    """Return the most that the error of the reward itself can add to any value."""
    return criterion_of(model.scenario).value_of(model.slot_reward.error_bound)
