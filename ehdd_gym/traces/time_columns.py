"""Which of a logger's columns hold its times. Each way to read them is tried on a sample before it is believed."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ehdd_gym.errors import InputError
from ehdd_gym.traces import names, times
from ehdd_gym.traces.calendar import Times, regularity
from ehdd_gym.traces.header import TIME_KINDS
from ehdd_gym.traces.table import Table

_MOST_REPEATS, _LEAST_FILLED = 0.3, 0.5
_PART_RANGES = {
    "year": (0, 2200),
    "month": (1, 12),
    "day": (0, 366),
    "day_of_year": (0, 367),
    "hour": (0, 240_000),  # It may be written as 0930 or 093000.
    "minute": (0, 1440),
    "second": (0, 86_400),
}
_CLOCK_PARTS = ("hour", "minute", "second")
_LARGER_PART = {"month": "year", "day": "month", "hour": "day", "minute": "hour", "second": "minute"}
# The orders in which the parts of a date follow each other in a table without names.
_DATE_LAYOUTS = (("year", "month", "day"), ("year", "day_of_year"), ("year", "day_of_year", "month", "day"))


class Candidate(NamedTuple):
    """`roles` maps "date", "clock", "number" or a part of a date to its column."""

    roles: dict[str, int]
    is_guess: bool = False  # whether only the data, and no name or spelling, suggest it


class TimeFinder:
    """Looks among `positions`."""

    def __init__(self, table: Table, positions: Sequence[int]) -> None:
        self._table, self._positions = table, positions
        numeric = [position for position in positions if table.kinds[position] == "number"]
        self._numbers = {position: own for position in numeric if len(own := table.columns.first_numbers(position))}
        self._parts = self._named_parts()
        self._clocks = [position for position in positions if table.kinds[position] == "clock"]

    def _fits(self, position: int, part: str) -> bool:
        (least, most), own = _PART_RANGES[part], self._numbers.get(position)
        return own is not None and least <= own.min() and own.max() <= most

    def _named_parts(self) -> dict[str, int]:
        parts: dict[str, int] = {}
        for position in self._numbers:
            meanings = [part for row in self._table.columns.header_rows for part in names.date_parts(row[position])]
            for part in reversed(meanings) if "hour" in parts else meanings:
                # Of two columns with one name, the part of a date is the one that follows the larger part.
                follows_larger = parts.get(_LARGER_PART.get(part, "")) == position - 1
                if (part not in parts or follows_larger) and self._fits(position, part):
                    parts[part] = position
                    break
        # Beside a larger part or a clock, a count that passes 60 is the time since the start.
        has_clock = any(len(self._clocks_in(own)) > 1 for own in self._table.positions_of(*TIME_KINDS))
        for part in ("second", "minute"):
            if part in parts and (has_clock or _LARGER_PART[part] in parts) and self._numbers[parts[part]].max() > 60:
                del parts[part]
        return parts

    def _clocks_in(self, position: int) -> set[str]:
        return {match[0] for cell in self._table.cells_of(position) if (match := times.CLOCK.search(cell))}

    def _some_parts(self, *wanted: str) -> dict[str, int]:
        return {part: self._parts[part] for part in wanted if part in self._parts}

    def _is_date(self, position: int) -> bool:
        if position not in self._numbers:
            return self._table.kinds[position] == "date"
        own, is_named = self._numbers[position], re.match(r"dat(e|um)", self._table.names[position].casefold())
        return times.are_compact_dates(own, digits=8) or bool(is_named and self._clocks)

    def _is_stamp_number(self, position: int) -> bool:
        """Whether the numbers alone look like 2024061409, like seconds since 1970 or like a spreadsheet's days."""
        own, name = self._numbers[position], self._table.names[position]
        is_compact = any(times.are_compact_dates(own, digits) for digits in (10, 12, 14)) and np.ptp(own) > 0
        is_large = own.min() > 1e8 or (36_526 < own.min() < 51_136 and np.ptp(own) < len(own) / 2)  # 2000 to 2040
        return is_compact or (is_large and self._table.counts_up(position) and not names.is_counter_name(name))

    def _is_named(self, position: int) -> bool:
        """Whether its name is a time's, and its numbers bear that out."""
        name = self._table.names[position].casefold()
        if not names.is_time_name(name) or names.likeness(name):
            return False
        if position not in self._numbers or re.match(r"(unix.?)?time|epoch|elapsed", name):
            return True
        # A bare "t" is as often a temperature.
        if not names.is_time_name(re.sub(r"(?<![a-z])t(?![a-z])", "", name)):
            return self._table.counts_up(position)
        steps = np.sign(np.diff(self._numbers[position]))
        return abs(steps.sum()) >= 0.4 * np.count_nonzero(steps)

    def looks_like_times(self) -> list[int]:
        def is_like_time(position: int) -> bool:
            cells = self._table.cells_of(position)[:20]
            if cells and all(times.SPACED_DATE.match(cell.strip()) for cell in cells):
                return True
            if position in self._numbers:
                is_named = self._is_named(position) or position in self._parts.values()
                is_year = not self._table.names[position] and all(re.fullmatch(r" *20[0-3]\d", own) for own in cells)
                return is_named or is_year or self._is_date(position) or self._is_stamp_number(position)
            if self._table.kinds[position] != "text":
                return self._table.kinds[position] in TIME_KINDS
            is_named = self._is_named(position) and any(re.search(r"\d", cell) for cell in cells)
            return is_named or all(times.CLOCK.search(cell) for cell in cells)

        return list(filter(is_like_time, self._positions))

    def _with_clock_numbers(self, date: dict[str, int], first: int, is_guess: bool) -> Iterator[Candidate]:
        """The date with the hour in this column, and then with minutes and seconds in the next ones too."""
        roles = dict(date)
        for position, part in enumerate(_CLOCK_PARTS, first):
            if not self._fits(position, part) or position in roles.values():
                return
            roles[part] = position
            yield Candidate(dict(roles), is_guess or part != "hour")

    def _with_time_of_day(self, date: dict[str, int]) -> Iterator[Candidate]:
        yield from (Candidate(date | {"clock": clock}) for clock in self._clocks)
        clock_parts = self._some_parts(*_CLOCK_PARTS)
        if "hour" in clock_parts:
            yield Candidate(date | clock_parts)
        yield Candidate(date)
        # Only now, since a daily table's "min" is a minimum.
        if clock_parts:
            yield Candidate(date | clock_parts)
        for position in self._numbers:
            if not names.likeness(self._table.names[position]):
                yield from self._with_clock_numbers(date, position, is_guess=not self._is_named(position))

    def _from_unnamed_parts(self) -> Iterator[Candidate]:
        for first, own in self._numbers.items():
            for layout in _DATE_LAYOUTS if 1900 <= own.min() <= own.max() <= 2200 else ():
                date = {part: position for position, part in enumerate(layout, first)}
                if all(self._fits(position, part) for part, position in date.items()):
                    yield Candidate(date, is_guess=True)
                    yield from self._with_clock_numbers(date, first + len(layout), is_guess=True)

    def candidates(self) -> Iterator[Candidate]:
        """The likeliest first."""
        dates = sorted(filter(self._is_date, self._positions), key=lambda position: position in self._numbers)
        for date in dates:
            own_clocks = self._clocks_in(date)
            # A date that always has the same time, such as midnight, leaves the time of day to another column.
            if len(own_clocks) > 1 or (not own_clocks and times.COMPACT_CLOCK.match(self._table.cells_of(date)[0])):
                yield Candidate({"date": date})
            yield from self._with_time_of_day({"date": date})
        date_parts = self._some_parts("year", "month", "day", "day_of_year")
        if len(date_parts) > 1 or (date_parts and (self._clocks or "hour" in self._parts)):
            yield from self._with_time_of_day(date_parts)
        elif not dates:
            yield from (Candidate({"clock": clock}) for clock in self._clocks)
            if len(self._parts) > 1:
                yield Candidate(self._parts)
        for position in self._numbers:
            is_one_part_of_many = position in self._parts.values() and (len(self._parts) > 1 or dates)
            if (self._is_named(position) or self._is_stamp_number(position)) and not is_one_part_of_many:
                yield Candidate({"number": position})
        yield from self._from_unnamed_parts()

    def given(self) -> list[Candidate]:
        """The ways to use all of the positions, which the user has named."""
        positions, kinds = list(self._positions), [self._table.kinds[position] for position in self._positions]
        found = [own.roles for own in self.candidates() if set(own.roles.values()) == set(positions)]
        if len(positions) == 1:
            found.append({kinds[0] if kinds[0] in ("number", "clock") else "date": positions[0]})
        # Otherwise they are taken in the order given, from the year down.
        whole_date = () if self._fits(positions[0], "day_of_year") else (("date",),)
        dates = (*whole_date, *_DATE_LAYOUTS, ("month", "day"), ("day_of_year",), ())
        clocks = [("clock",)] if kinds[-1] != "number" else [_CLOCK_PARTS[:count] for count in range(4)]
        for layout in ([*date, *clock] for date in dates for clock in clocks):
            roles = dict(zip(layout, positions, strict=False))
            fits = all(part not in _PART_RANGES or self._fits(position, part) for part, position in roles.items())
            if len(layout) == len(positions) > 1 and fits:
                found.append(roles)
        return [Candidate(roles, is_guess=len(found) > 1 and place > 0) for place, roles in enumerate(found)]


def best_candidate(
    candidates: Sequence[Candidate], try_out: Callable[[Candidate], Times], is_given: bool
) -> Candidate | None:
    """The first sure one under which rows do not repeat, or else the guess that fills its slots best.

    If there is neither, it is the least bad of the sure ones, whose fault is reported when the whole file is read.
    """
    failure, failed_columns, guesses, faulty = None, set[int](), [], []
    for candidate in candidates:
        # A part of a reading that failed, such as the clock without its date, would hide the fault.
        if failed_columns & set(candidate.roles.values()) and not is_given:
            continue
        try:
            found = try_out(candidate)
        except InputError as error:
            if not candidate.is_guess:
                failure = failure or error
                failed_columns |= set(candidate.roles.values())
            continue
        if failure and not found.has_dates:
            continue
        repeats, filled = regularity(found)
        if repeats < _MOST_REPEATS and not (candidate.is_guess or found.is_guess):
            return candidate
        if repeats < _MOST_REPEATS and filled > _LEAST_FILLED:
            guesses.append((filled * (1 - repeats), candidate))
        elif is_given or not candidate.is_guess:
            faulty.append((repeats, candidate))
    if guesses:
        return next(candidate for quality, candidate in guesses if quality >= 0.9 * max(own for own, _ in guesses))
    if failure:
        raise failure
    return min(faulty, key=lambda pair: pair[0])[1] if faulty else None


def disagrees(chosen: Times, other: Times) -> bool:
    """Whether another reading of the same rows is as regular, and yet runs at another pace."""
    repeats, filled = regularity(other)
    if other.is_guess or repeats >= _MOST_REPEATS or filled <= _LEAST_FILLED or len(other.seconds) < 3:
        return False
    steps, other_steps = np.diff(chosen.seconds), np.diff(other.seconds)
    # Gaps and restarts say nothing of the pace.
    is_usual = np.isclose(steps, np.quantile(steps, 0.5, method="lower"), rtol=0.3) & (steps * other_steps >= 0)
    if is_usual.mean() <= 0.5:
        return False
    pairs = ((average(steps[is_usual]), average(other_steps[is_usual])) for average in (np.mean, np.median))
    return not any(np.isclose(own, other_own, rtol=0.1) for own, other_own in pairs)
