"""Which column holds the harvest."""

import re
import unicodedata
from collections.abc import Sequence

from ehdd_gym.errors import InputError

_IRRADIANCE = re.compile(
    r"(?<![a-z])(ghi|poa|gti|irr|rad|sw(in|d|down)?|slr\w*|g\([hi]\))(?![a-z])|glob|irradia|solar|radia|strahlung"
    r"|rayonnement|pyran|insol|w ?/ ?m|w.?m.?-2|wm2"
)
_OTHER_HARVEST = re.compile(r"harvest|power|energy|light|lux|sun|(?<![a-z])(pv|lx|value|reading)(?![a-z])")
_WEATHER = re.compile(r"temp(?!o)|humid|pressure")
_DECOY = re.compile(
    r"clear|accum|cumul|flag|uncert|source|illum|zenith|azim|angle|elevation|diffus|direct|reflect|upwell|infrared"
    r"|temp(?!o)|quality|status|(?<![a-z])(dni|dhi|etrn?|qc|std|net|ir|uv[ab]?|id)(?![a-z])"
)


def _listed(names: Sequence[str], positions: Sequence[int]) -> str:
    listed = [repr(names[i][:60]) if names[i] else f"{i} (unnamed)" for i in positions[:12]]
    return ", ".join(listed) + ", …" * (len(positions) > 12)


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def find_column(header_rows: Sequence[Sequence[str]], wanted: str | int) -> int:
    """By name in any letter case, with or without its unit, or by position."""
    width = len(header_rows[-1])
    for spelling in (str, _plain, lambda name: _plain(re.split(r"[(\[]", name)[0])) if isinstance(wanted, str) else ():
        key = wanted if spelling is str else _plain(str(wanted))
        matches = sorted({i for row in header_rows for i, name in enumerate(row) if spelling(name) == key})
        if len(matches) > 1:
            raise InputError(f"column: {wanted!r} names the columns at {matches}. Give one of these positions.")
        if matches:
            return matches[0]
    if str(wanted).isdecimal() and int(wanted) < width:
        return int(wanted)
    names = max(reversed(header_rows), key=lambda row: sum(map(bool, row)))
    raise InputError(f"column: {wanted!r} is not there. Choose from {_listed(names, range(width))}.")


def choose_column(names: Sequence[str], numeric: list[int], blank: Sequence[int] = ()) -> int:
    """The only column named like irradiance or, failing that, the only one of numbers."""
    candidates = numeric or list(blank)
    for pattern in (_IRRADIANCE, _OTHER_HARVEST):
        likely = [
            i
            for i in sorted([*numeric, *blank])
            if pattern.search(_plain(names[i])) and not _DECOY.search(_plain(names[i]))
        ]
        if likely:
            candidates = likely
            break
    if len(candidates) == 1 and not likely and _WEATHER.search(_plain(names[candidates[0]])):
        raise InputError(
            f"has only {_listed(names, candidates)}, which is no harvest. To use it, give column= (--column)."
        )
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        raise InputError("has no column of readings. Give a table with a number on each row.")
    unnamed = "" if any(names) else ', counted from 0; or, if a comma is the decimal mark, decimal="," (--decimal ,)'
    raise InputError(
        f"has more than one likely column: {_listed(names, candidates)}. Choose one with column= (--column){unnamed}."
    )
