"""A table's columns: finding the one that the user names, guessing the harvest's, and offering the choices."""

from collections.abc import Callable, Sequence
from itertools import zip_longest

import numpy as np

from ehdd_gym.errors import InputError, warn
from ehdd_gym.traces import names
from ehdd_gym.traces.names import Likeness, is_no_harvest, is_total, is_wholly_known, likeness, plain, without_unit
from ehdd_gym.traces.numbers import MISSING, rough_numbers
from ehdd_gym.traces.trace import MISSING_BELOW

TextRows = list[list[str]]
_MOST_OFFERED, _FIRST_SHOWN = 40, 3
# Pyranometers read a few W/m² below 0 at night.
_NIGHT_OFFSET, _BRIGHTEST_W_M2 = 15.0, 2000.0
# Light can rise without a fall for this long, or for this many readings whose times are not known.
_LONGEST_MORNING_S, _LONGEST_MORNING = 14 * 3600, 2000
# A row of these underlines a header, and is no part of the names.
RULE_MARKS = "*-=_~+ \t"


def _matches(rows: TextRows, wanted: str) -> list[int]:
    """By the exact name, or else in any letter case, or else without its unit."""
    for spelling in (str, plain, lambda name: plain(without_unit(name))):
        key = wanted if spelling is str else plain(wanted)
        if found := sorted({i for row in rows for i, name in enumerate(row) if name and spelling(name) == key}):
            return found
    return []


def _never_falls(readings: np.ndarray, is_named_a_total: bool) -> bool:
    steps = np.diff(readings)
    if is_named_a_total and len(steps) > 1:
        # A day's total starts again from 0, in one step.
        restarts = (readings[1:] <= 0.1 * readings[:-1]) & (readings[:-1] > 0.2 * readings.max())
        return bool(((steps >= 0) | restarts).all() and (steps > 0).sum() > 2 * restarts.sum())
    return bool((steps >= 0).all() and (steps > 0).sum() > 2)


class Columns:
    """`first_cells` gives the top of a column as text. `other_rows`, above the header, may name columns too."""

    def __init__(self, header_rows: TextRows, first_cells: Callable[[int], list[str]], other_rows: TextRows) -> None:
        self.header_rows, self._first_cells, self._other_rows = header_rows, first_cells, other_rows
        self.names = [" ".join(filter(None, cells)) for cells in zip_longest(*header_rows)]

    def first_numbers(self, position: int) -> np.ndarray:
        return rough_numbers(self._first_cells(position))

    def matches(self, wanted: str | int) -> list[int]:
        if isinstance(wanted, str):
            if self.names.count(wanted) == 1:
                return [self.names.index(wanted)]
            rows = [*self.header_rows, self.names]
            if found := _matches(rows, wanted) or _matches(rows, wanted.rstrip(RULE_MARKS)):
                return found
        if str(wanted).isdecimal():
            return [int(wanted)] if int(wanted) < len(self.names) else []
        return [position for position in _matches(self._other_rows, str(wanted)) if position < len(self.names)]

    def find(self, wanted: str | int, choices: Sequence[int], option: str = "column") -> int:
        """By name or by position. `choices` are offered if it is not there."""
        found = self.matches(wanted)
        if len(found) > 1:
            raise InputError(
                f"{option}: {wanted!r} names the columns at {found}. Give one of these positions. {self._begins(found)}"
            )
        if not found:
            offer = f" Choose from {self._listed(choices)}. {self._begins(choices)}" if choices else ""
            raise InputError(f"{option}: {wanted!r} is not there.{offer}")
        return found[0]

    def label(self, position: int) -> str:
        """What to type for a column: its name where that finds it and prints as it is, and otherwise its position."""
        name = self.names[position]
        if name and repr(name) == f"'{name}'" and len(name) <= 100 and self.matches(name) == [position]:
            return repr(name)
        number = str(position)
        while self.matches(number) != [position]:
            number = f"0{number}"  # Another column has the plain number as its name.
        return f"{number} ({repr(name)[1:-1][:60] or 'unnamed'})"

    def _listed(self, positions: Sequence[int]) -> str:
        more = f" and {len(positions) - _MOST_OFFERED} more" * (len(positions) > _MOST_OFFERED)
        return ", ".join(map(self.label, positions[:_MOST_OFFERED])) + more

    def _begins(self, positions: Sequence[int]) -> str:
        parts = []
        for position in positions[:_MOST_OFFERED]:
            cells = [cell.strip() for cell in self._first_cells(position) if cell.strip().casefold() not in MISSING]
            shown = " | ".join(repr(cell[:30])[1:-1] for cell in cells[:_FIRST_SHOWN]) or "with no readings"
            numbers = self.first_numbers(position)
            # Most traces begin at night, where every kind of light is 0.
            peak = f" and reaches {numbers.max():g}" if len(numbers) and numbers.max() > numbers[:3].max() else ""
            parts.append(f"{self.label(position)} begins {shown}{peak}")
        return "; ".join(parts) + "."

    def _likeness(self, position: int) -> Likeness:
        name = self.names[position]
        if not (found := likeness(name)) or is_wholly_known(name):
            return found
        # A name that says more than we understand may be a flag's or a setting's.
        numbers = self.first_numbers(position)
        distinct = set(numbers.tolist()) - {0.0}
        is_code = len(numbers) >= 10 and distinct and (len(set(numbers)) == 1 or distinct <= {1.0, 2.0, 3.0})
        return Likeness.NONE if is_code else found

    def guess(self, numeric: list[int], unreadable: Sequence[int] = ()) -> int:
        """The column whose name fits best or, failing that, the only one of numbers.

        An empty or mangled column may be the one that is meant, and its fault is then reported when it is read.
        """
        ranks = {position: self._likeness(position) for position in sorted([*numeric, *unreadable])}
        best = max(ranks.values(), default=Likeness.NONE)
        candidates = [position for position, rank in ranks.items() if rank == best]
        candidates = [position for position in candidates if position in numeric] or candidates
        if not candidates:
            raise InputError("has no column of readings. Give a table with a number on each row.")
        if len(candidates) > 1:
            advice = "" if any(self.names) else ", counted from 0"
            if not any(self.names) and len(self.names) == 2:
                advice += '; or, if a comma is the decimal mark, decimal="," (--decimal ,)'
            raise InputError(
                f"has more than one likely column: {self._listed(candidates)}. "
                f"Choose one with column= (--column){advice}. {self._begins(candidates)}"
            )
        if is_no_harvest(name := self.names[candidates[0]]) or names.date_parts(name):
            raise InputError(
                f"has only {self._listed(candidates)}, which is no harvest. To use it, give column= (--column). "
                + self._begins(candidates)
            )
        return candidates[0]

    def check_guess(self, position: int, numeric: list[int], values: np.ndarray, seconds: np.ndarray | None) -> None:
        """Refuse a guessed column whose readings are not like a harvest."""
        readings, name = values[values > MISSING_BELOW], self.names[position]
        if _never_falls(readings if seconds is None or seconds[-1] >= seconds[0] else readings[::-1], is_total(name)):
            fault = "never falls, like a running total"
            is_short = len(readings) < _LONGEST_MORNING if seconds is None else np.ptp(seconds) < _LONGEST_MORNING_S
            may_be_noon = likeness(name) >= Likeness.IRRADIANCE and readings.max() < _BRIGHTEST_W_M2
            has_offset = np.ptp(readings) < 0.05 * readings.min() and not may_be_noon
            if is_short and not is_total(name) and not has_offset:
                advice = "If it is only a morning's light, confirm it with column= (--column)."
                return warn(f"The column {self.label(position)} {fault}. {advice}")
        elif len(readings) < 24 or (len(numeric) < 2 and seconds is None):
            return
        elif (readings < -max(0.1 * readings.max(), _NIGHT_OFFSET)).mean() > 0.25:
            fault = "is often far below 0"
        else:
            return
        raise InputError(
            f"the column {self.label(position)} {fault}, which no harvest is. Choose a column, this or another, "
            f"with column= (--column). {self._begins(numeric)}"
        )
