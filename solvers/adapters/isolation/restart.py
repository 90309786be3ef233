"""Begins a score again, when a copy turns out to need more than it was given."""

import re

from ehdd_gym.errors import InputError
from solvers.adapters.isolation.copying import CopySettings


class StartAgain(BaseException):
    """The score must be begun again in another way. A policy's `except Exception` lets this by."""

    def __init__(self, reason_to_play: str = "") -> None:
        self.reason_to_play = reason_to_play  # Empty unless the env must now be played.


def start_again_after(error: Exception, settings: CopySettings) -> None:
    """If the error is a refused write to a shared array, have the score begun again, with copies of those."""
    if settings.shares_large and not isinstance(error, InputError) and re.search("read-?only", str(error)):
        settings.shares_large = False
        raise StartAgain
