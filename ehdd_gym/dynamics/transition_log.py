"""A record of the slots that an env really played, kept below all of its wrappers."""

from typing import Any, NamedTuple

import numpy as np


class Transition(NamedTuple):
    """Each array has a row for each network."""

    states: np.ndarray  # before the slot
    applied: np.ndarray
    played: np.ndarray  # False for a network that rested
    restarted: np.ndarray  # since the slot before


class TransitionLog:
    """`disturbed` becomes True once anything but the model has set a state, or has copied the env to look ahead."""

    def __init__(self, states: np.ndarray) -> None:
        self.disturbed = False
        self._slots: list[Transition] = []
        self._expected_states = states.copy()
        self._restarted = np.zeros(len(states), dtype=bool)

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy of the env is not logged, and it knows the luck to come.
        self.disturbed = True
        return type(None), ()

    def note_restart(self, rows: np.ndarray, states: np.ndarray) -> None:
        self._restarted[rows] = True
        self._expected_states[rows] = states[rows]

    def note_slot(self, before: np.ndarray, applied: np.ndarray, played: np.ndarray, after: np.ndarray) -> None:
        self.disturbed |= not np.array_equal(before, self._expected_states)
        self._slots.append(Transition(before, applied.copy(), played, self._restarted))
        self._expected_states, self._restarted = after.copy(), np.zeros_like(self._restarted)

    def take(self) -> list[Transition]:
        """The slots since the last call."""
        slots, self._slots = self._slots, []
        return slots
