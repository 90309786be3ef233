"""The test that a policy, or a wrapper's map, is put to: is it a fixed rule on what it is asked?"""

from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

from ehdd_gym.envs.nesting import states_of
from ehdd_gym.errors import UnclearPolicyError
from solvers.adapters.arrays import agree, joined, rows_of
from solvers.adapters.borrowing import OTHER_STATES, rewinding, with_settings
from solvers.adapters.fingerprint import Fingerprint


class Trial:
    """Asks the same batch twice, and then in another order and size, and hashes the user's objects, the `subjects`.

    `ask` takes some rows of the batch, and whether they start an episode.

    Attributes:
        varies: The answers do not repeat.
        changes: The hash moved between the first two calls. A cache or a buffer has settled by then.
        keeps: The hash goes by the last batch, as with a reused buffer or a memory of one slot.
        draws: A generator moved.
    """

    def __init__(self, ask: Callable[[np.ndarray, bool], Any], subjects: list[Any], size: int) -> None:
        self._ask, self._subjects, self._rows = ask, subjects, np.arange(size)
        self.first_answers, once = ask(self._rows, True), Fingerprint(subjects)
        again, twice = ask(self._rows, False), Fingerprint(subjects)
        shuffled = np.random.default_rng(0).permutation(size)
        repeats = [
            agree(again, self.first_answers),
            self._repeats(shuffled, False),
            self._repeats(shuffled[size // 3 :]),
        ]
        self.last = Fingerprint(subjects)
        self.varies, self.changes = not all(repeats), once.digest != twice.digest
        self.keeps, self.draws = twice.digest != self.last.digest, once.draws != self.last.draws
        if self.changes and self.draws:
            # An agent that explores fills its cache only now and then. With just one observation, that must end.
            digests = [self._digest_after(0 * self._rows[:7]) for _ in range(5)]
            self.changes, self.keeps = all(before != after for before, after in pairwise(digests)), True

    @property
    def may_remember(self) -> bool:
        """Whether one call may bear on the next, so that the object can follow only one env."""
        return self.changes or (self.keeps if self.draws else self.varies)

    def check_one_value(self, field: str) -> None:
        if self.varies and self.changes:
            raise UnclearPolicyError(
                f"{field} changes as it is called, and so do its answers, so it has no one value. Put a network in "
                "eval() mode, and stop any learning or decay of exploration. Keep a policy's memory in `state`, or "
                "clear it on `episode_start`, as Stable-Baselines3 does; clear a wrapper's in its `reset`. Or pass "
                'method="simulate" to play it as it is.'
            )

    def answers(self, rows: np.ndarray, first: bool = True) -> Any:
        """None after a failure."""
        with suppress(Exception):
            return self._ask(rows, first)
        return None

    def _digest_after(self, rows: np.ndarray) -> bytes:
        self.answers(rows, first=False)
        return Fingerprint(self._subjects).digest

    def _repeats(self, rows: np.ndarray, first: bool = True) -> bool:
        return agree(self.answers(rows, first), rows_of(self.first_answers, rows))

    def ask_again(self, small_batches: int = 0) -> None:
        """Many small batches meet what is rare and shows in no hash, such as a coin from a library's own generator."""
        picked = np.random.default_rng(1).integers(len(self._rows), size=(small_batches, 16))
        answers = [self.answers(rows, place == 0) for place, rows in enumerate([*picked, self._rows])]
        expected = rows_of(self.first_answers, np.append(picked, self._rows))
        self.varies |= any(own is None for own in answers) or not agree(joined(answers), expected)
        self.draws |= Fingerprint(self._subjects).draws != self.last.draws

    def with_same_draws(self, rows: np.ndarray | None = None) -> Any:
        """The answers. The generators are put back, so that the next call meets the same draws."""
        with rewinding(self.last.generators):
            return self.answers(self._rows if rows is None else rows)

    def can_replay_draws(self) -> bool:
        """False where a generator is out of our reach, as a JAX key is."""
        return not (self.draws or self.varies) or agree(self.with_same_draws(), self.with_same_draws())

    def goes_by_state(self, env: Any, writes_count: bool = True) -> bool:
        """Whether the answers depend on the state of this env, or asking for them changes it."""
        expected = self.with_same_draws()
        for settings in OTHER_STATES:
            with with_settings(env, settings):
                before, is_same = states_of(env), agree(self.with_same_draws(), expected)
                if not is_same or (writes_count and not np.array_equal(before, states_of(env))):
                    return True
        return False
