"""Text for any output: short descriptions of long values, and ASCII where an output cannot take our signs."""

import codecs
import sys
from typing import Any

import numpy as np

_LONGEST_VALUE = 60
# The name of the error handler below, for a stream's `errors`.
SPELL_IN_ASCII = "ehdd_gym.spell_in_ascii"


def short_repr(value: object) -> str:
    """A long table of numbers is given by its shape."""
    if not isinstance(value, tuple | np.ndarray) or (np.size(value) < _LONGEST_VALUE and _is_short(repr(value))):
        return repr(value)
    return f"<{' x '.join(map(str, np.shape(value)))} numbers>"


def _is_short(text: str) -> bool:
    return len(text) <= _LONGEST_VALUE and "\n" not in text


def _spell_in_ascii(error: Any) -> tuple[str, int]:
    from anyascii import anyascii

    return anyascii(error.object[error.start : error.end]), error.end


codecs.register_error(SPELL_IN_ASCII, _spell_in_ascii)


def for_stdout(text: str) -> str:
    """With ASCII for the signs that standard output lacks, as it does when it is redirected on Windows."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELL_IN_ASCII).decode(encoding)
