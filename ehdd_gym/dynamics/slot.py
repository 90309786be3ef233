"""What one slot gave in a batch of networks, and its form as an env's info."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

# The rows of `Slot.figures` and of `Slot.flags`. They share two arrays, since a step is too short to make eight.
N_FIGURES, N_FLAGS = 5, 3
REWARD, DIVERGENCE, PENALTY, COST_MW, POWER_MW = range(N_FIGURES)
TERMINATED, TRUNCATED, EVENT = range(N_FLAGS)


class Slot(NamedTuple):
    """The arrays are new in each slot."""

    figures: np.ndarray  # [figure, network]
    flags: np.ndarray  # [flag, network]
    applied: np.ndarray  # [network, sensor]
    transmitted: np.ndarray  # [network, sensor]
    decision: np.ndarray | None = None  # [network], where the fusion centre is simulated
    sampled_rewards: np.ndarray | None = None  # [network, sensor], under reward="sampled"

    @property
    def rewards(self) -> np.ndarray:
        return self.figures[REWARD]

    @property
    def terminated(self) -> np.ndarray:
        return self.flags[TERMINATED]

    @property
    def truncated(self) -> np.ndarray:
        return self.flags[TRUNCATED]

    def info(self) -> dict[str, np.ndarray]:
        """For the whole batch."""
        info = _info(self.figures, self.applied, self.transmitted)
        if self.decision is not None:
            info.update(hypothesis=self.flags[EVENT].astype(np.int64), decision=self.decision.astype(np.int64))
        return info

    def infos(self) -> list[dict[str, Any]]:
        """One for each network."""
        return [self._info_of(row, figures) for row, figures in enumerate(self.figures.T.tolist())]

    def of_only_network(self) -> tuple[float, bool, bool, dict[str, Any]]:
        """The reward, terminated, truncated and info of a batch of one."""
        figures, flags = self.figures.ravel().tolist(), self.flags
        return figures[REWARD], flags.item(TERMINATED), flags.item(TRUNCATED), self._info_of(0, figures)

    def _info_of(self, row: int, figures: list[float]) -> dict[str, Any]:
        info = _info(figures, self.applied[row], self.transmitted[row])
        if self.decision is not None:
            info.update(hypothesis=int(self.flags[EVENT, row]), decision=int(self.decision[row]))
        return info


def _info(figures: Sequence[float] | np.ndarray, applied: np.ndarray, transmitted: np.ndarray) -> dict[str, Any]:
    return {
        "divergence": figures[DIVERGENCE],
        "penalty": figures[PENALTY],
        "cost": figures[COST_MW],
        "power_mw": figures[POWER_MW],
        "action": applied,
        "transmitted": transmitted,
    }


def blank_info(n_sensors: int, has_fusion: bool) -> dict[str, Any]:
    """One network's info for a slot that was not played."""
    info = _info([0.0] * N_FIGURES, np.zeros(n_sensors, np.int64), np.zeros(n_sensors, bool))
    return {**info, "hypothesis": 0, "decision": 0} if has_fusion else info
