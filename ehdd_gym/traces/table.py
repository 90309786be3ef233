"""The shape of a logger's table, from a sample of its rows: each column's kind and name, and where data begin."""

import re
from collections import Counter
from functools import cache

import numpy as np

from ehdd_gym.errors import InputError
from ehdd_gym.traces import times
from ehdd_gym.traces.choices import Choices
from ehdd_gym.traces.columns import RULE_MARKS, Columns
from ehdd_gym.traces.header import TIME_KINDS, Body, find_header
from ehdd_gym.traces.names import names_a_time
from ehdd_gym.traces.numbers import MISSING, NUMBER, rough_numbers
from ehdd_gym.traces.rows import Rows

Row = tuple[int, list[str]]


def cell_kind(cell: str) -> str:
    """One of blank, date, clock, number and text."""
    cell = cell.strip()
    if cell.casefold() in MISSING:
        return "blank"
    stamp = times.start_of_period(cell) if ":" in cell else cell
    if len(stamp) < 50 and stamp.count(":") < 4 and not re.match(r"[^\W\d]+( \w+)?:", stamp):
        if times.DATE.search(stamp):
            return "date"
        if times.CLOCK.match(stamp) or re.fullmatch(r"\d{4} ?(UTC|GMT|Z)", stamp):
            return "clock"
    return "number" if NUMBER.fullmatch(cell) else "text"


def is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(("#", "//")) and cells[0].casefold() not in MISSING


class Table:
    def __init__(self, sample: list[Row], rows: Rows, choices: Choices) -> None:
        kind_of = cache(cell_kind)
        row_kinds = [["text"] if is_comment(cells) else list(map(kind_of, cells)) for _, cells in sample]
        # However much they look like data, short rows above the first row of names are a preamble.
        for place, ((_, cells), kinds) in enumerate(zip(sample[:-1], row_kinds, strict=False)):
            is_text = 1 < (n_names := kinds.count("text")) == len(kinds) - kinds.count("blank")
            if is_text and any(names_a_time(cell) or cell in (choices.column, choices.time) for cell in cells):
                for own in row_kinds[:place]:
                    own[:] = own if len(own) - own.count("blank") > n_names / 2 or "number" in own else ["text"]
                break
        body = [kinds for kinds in row_kinds if set(kinds) - {"text", "blank"}]
        if not body:
            raise InputError("has no readings: it is empty, or all are missing. Give a number on each row.")
        body = body[len(body) // 3 :]  # Past any preamble.
        self.width = Counter(map(len, body)).most_common(1)[0][0]
        self.kinds = [_usual_kind(body, column) for column in range(max(map(len, body)))]
        uncommented = [place for place, (_, cells) in enumerate(sample) if not is_comment(cells)]
        openings = ([row_kinds[place] for place in uncommented[i : i + 6]] for i in range(len(uncommented)))
        self.start = next(
            (place for place, own in zip(uncommented, openings, strict=True) if self._begins_data(own)), 0
        )
        if self.start and self._is_mangled_data(sample[self.start - 1][1]):
            self.start -= 1
        # Straight under a lone name, a dash says that there is no unit.
        self.start += self.start > 0 and sample[self.start][1] == ["-"] and len(sample) > self.start + 1
        self.sample = [sample[place][1] for place in uncommented if place >= self.start]
        self.titles = {cells[0] for _, cells in sample[: self.start]} - {""}

        above = [row for row in sample[: self.start] if "".join(row[1]).strip(RULE_MARKS)]
        has_points = any(re.fullmatch(r" *-?\d*\.\d+ *", own) for cells in self.sample[:200] for own in cells)
        may_be_decimal = rows.separator == "," and choices.decimal != "." and not has_points
        filled = max((i + 1 for i in range(self.width) if "".join(self.cells_of(i)).strip()), default=0)
        first_line = sample[self.start][0]
        fitted = Body(self.kinds[: self.width], first_line, self.counts_up(0), may_be_decimal, filled, choices)
        spaced_lines = [rows.first_lines.get(line, "") for line, _ in above] if rows.first_lines else None
        header, other_rows = find_header([cells for _, cells in above], spaced_lines, fitted)
        # Cells beyond the header's last are then noticed, and not taken for columns.
        self.width = len(header[0]) if header else self.width
        self.kinds = (self.kinds + ["blank"] * self.width)[: self.width]
        header_rows = [(row + [""] * self.width)[: self.width] for row in header or [[]]]
        self.columns = Columns(header_rows, self.cells_of, other_rows)
        self.names = self.columns.names

    def cells_of(self, column: int) -> list[str]:
        return [cells[column] for cells in self.sample if column < len(cells)]

    def positions_of(self, *kinds: str) -> list[int]:
        return [position for position, kind in enumerate(self.kinds) if kind in kinds]

    def fits(self, kinds: list[str]) -> bool:
        """Whether a row's cells are of their columns' kinds."""
        pairs = zip(kinds, self.kinds, strict=False)
        return all(own in (usual, "blank") or usual in ("text", "blank") for own, usual in pairs)

    def _holds_names(self, kinds: list[str]) -> bool:
        over_numbers = [own for own, usual in zip(kinds, self.kinds, strict=False) if usual == "number"]
        return over_numbers.count("text") > 1 and set(kinds) <= {"text", "blank"}

    def _begins_data(self, kinds: list[list[str]]) -> bool:
        own, next_fits = kinds[0], len(kinds) == 1 or self.fits(kinds[1])
        # A row of numbers that has the table's names under it describes the station.
        if any(map(self._holds_names, kinds[1:2] if len(own) == self.width else kinds[1:])):
            return False
        matched = {a for a, b in zip(own, self.kinds, strict=False) if a == b} - {"text", "blank"}
        if any(kind in TIME_KINDS for kind in self.kinds):
            return any(kind in TIME_KINDS for kind in matched) and ("number" in own or next_fits)
        # A short row of numbers above the table is the station's place, or the like.
        is_whole = len(own) > self.width / 2 or len(own) == len(kinds[:2][-1])
        return self.fits(own) and is_whole and (bool(matched) or (len(self.kinds) == 1 and next_fits))

    def _is_mangled_data(self, cells: list[str]) -> bool:
        """Such a first row must be reported, and not taken for a header."""
        if len(cells) != self.width or is_comment(cells):
            return False
        typed = [i for i, usual in enumerate(self.kinds[: self.width]) if usual not in ("text", "blank")]
        misfits = [cells[i] for i in typed if cell_kind(cells[i]) != self.kinds[i]]
        # One of only two cells may be a title's, as in "Logger 7".
        digits = r"\d" if len(typed) > 2 else r"\d\W\d"
        return len(typed) > 1 and len(misfits) == 1 and bool(re.search(digits, misfits[0]))

    def counts_up(self, column: int) -> bool:
        """Whether a column of numbers rises, mostly by one step."""
        steps = np.diff(rough_numbers(self.cells_of(column)[:200]))
        return bool(len(steps) > 1 and (steps > 0).all() and np.isclose(steps, np.median(steps), rtol=0.2).mean() > 0.7)


def _usual_kind(body: list[list[str]], column: int) -> str:
    counts = Counter(kinds[column] for kinds in body if column < len(kinds) and kinds[column] != "blank")
    return counts.most_common(1)[0][0] if counts else "blank"
