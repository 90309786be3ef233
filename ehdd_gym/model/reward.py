"""A slot's reward before the penalty: the sum over the sensors of ζ̂1 · E[J | last channel level], or of the user's own.

A sensor's term is a table over [last level, planned units], and `Reward` is the way from those to the network's.

In the paper: Section II-D, equation (23) for a sensor and (33) for the network.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ehdd_gym.model import divergence
from ehdd_gym.model.sensing import LocalTest
from ehdd_gym.scenario import Scenario


def divergence_curve(scenario: Scenario, test: LocalTest) -> divergence.Curve:
    """What a report that is sent is worth, by its received SNR."""
    if scenario.divergence == "mixture":
        return divergence.mixture_curve(test)
    return partial(divergence.gaussian_divergence, log_rates=test)


def realised_divergences(scenario: Scenario, log_rates: np.ndarray, kind: np.ndarray, snr: np.ndarray) -> np.ndarray:
    """Each sensor's curve at its own received SNR. Both are [batch, sensor]."""
    if scenario.divergence == "gaussian":
        return divergence.gaussian_divergence(snr, log_rates[kind].T)
    divergences = np.empty_like(snr)
    for own_kind, rates in enumerate(log_rates):
        members = kind == own_kind
        divergences[:, members] = divergence_curve(scenario, LocalTest(*rates))(snr[:, members])
    return divergences


@dataclass(frozen=True, eq=False)
class Reward:
    """The solvers work with *gains*, the reward less the idle reward, since most of it is paid for doing nothing."""

    table: np.ndarray  # [kind, last level, units]
    kind: np.ndarray  # [sensor]
    level_distribution: np.ndarray  # [kind, level]: the channel's stationary distribution
    error_bound = 0.0  # The table is the reward, by definition.

    @cached_property
    def _above_first(self) -> tuple[np.ndarray, np.ndarray]:
        """Each entry less the first level's idle one, and each kind's mean of that at rest.

        That difference is exact where gains are tiny, as on weak links, so they keep all the digits that they have.
        """
        above_first = self.table - self.table[:, :1, :1]
        return above_first, (self.level_distribution * above_first[:, :, 0]).sum(axis=1)

    @cached_property
    def gains(self) -> np.ndarray:
        """As [kind, last level, units]. At 0 units they can differ by level, and their mean is 0."""
        above_first, at_rest = self._above_first
        return above_first - at_rest[:, None, None]

    @property
    def largest_gain(self) -> float:
        """Of one sensor, in size. It sets the scale of rounding errors and ties."""
        return float(np.abs(self.gains).max())

    @property
    def idle(self) -> float:
        """The network's mean reward in a slot in which nothing is planned."""
        return float((self.table[:, 0, 0] + self._above_first[1])[self.kind].sum())

    @property
    def gain_range(self) -> float:
        """From the network's least gain in a slot to its greatest. That range holds 0."""
        return float(np.ptp(self.gains, axis=(1, 2))[self.kind].sum())

    @property
    def largest_unit_gain(self) -> float:
        """The most that one more unit can add to a slot's reward."""
        return max(float(np.diff(self.table).max()), 0.0)

    def of_sensors(self, levels: np.ndarray, units: np.ndarray) -> np.ndarray:
        """Each sensor's term, for last channel levels and plans. All three are [batch, sensor]."""
        return self.table[self.kind, levels, units]

    def of_network(self, levels: np.ndarray, units: np.ndarray) -> np.ndarray:
        """The same for the whole network, as [batch]."""
        return self.of_sensors(levels, units).sum(axis=1)

    def mean_gain(self, levels: np.ndarray, units: np.ndarray, shares: np.ndarray) -> tuple[float, float]:
        """Over a batch of slots that have these shares of the time, with any error beyond `error_bound`."""
        return float(shares @ self.gains[self.kind, levels, units].sum(axis=1)), 0.0

    def joint_gains(self, levels: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """The network's gain for every action at every vector of levels, as [action, vector]."""
        joint = np.zeros((len(actions), len(levels)))
        for sensor, kind in enumerate(self.kind):
            by_units = self.gains[kind, levels[:, sensor]].T
            joint += by_units[actions[:, sensor]]
        return joint
