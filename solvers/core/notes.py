"""Results that can say what they left out."""

import copy
from typing import Self


class Noted:
    """`note` names whatever the result leaves out of the env that it was asked about. It is usually empty."""

    note: str = ""

    def with_note(self, note: str) -> Self:
        """A copy, since solved policies are cached and shared."""
        if not note:
            return self
        noted = copy.copy(self)
        object.__setattr__(noted, "note", note)  # Most results are frozen.
        return noted


def join_notes(*notes: str) -> str:
    return " ".join(dict.fromkeys(note for note in notes if note))
