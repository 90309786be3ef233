"""The shape of a logger's table, from a sample of its rows: each column's kind and name, and where data begin."""

import re
from collections import Counter

import numpy as np

from ehdd_gym.errors import InputError
from ehdd_gym.traces import times
from ehdd_gym.traces.numbers import MISSING, NUMBER

_UNIT_LIKE = re.compile(
    r"[(\[].*|[^ ]{0,4} ?[/°%].{0,8}|deg ?\w?|[vack]|m?[vaw]|h?pa|mbar|lx|lux"
    r"|[hms]|ms|utc|ts|rn|avg|min|max|smp|tot|std|-|",
    re.IGNORECASE,
)
DECIMAL_COMMA_ADVICE = "If a comma is both the separator and the decimal mark, save the file with semicolons."
TIME_KINDS = ("date", "clock")

Row = tuple[int, list[str]]


def cell_kind(cell: str) -> str:
    """One of blank, date, clock, number and text."""
    cell = cell.strip()
    if cell.casefold() in MISSING:
        return "blank"
    if len(cell) < 50 and cell.count(":") < 4 and not re.match(r"[^\W\d]+( \w+)?:", cell):
        if times.DATE.search(cell):
            return "date"
        if times.CLOCK.match(cell):
            return "clock"
    return "number" if NUMBER.fullmatch(cell) else "text"


class Table:
    def __init__(self, sample: list[Row], by_spaces: bool) -> None:
        row_kinds = [[cell_kind(cell) for cell in cells] for _, cells in sample]
        body = [kinds for kinds in row_kinds if set(kinds) - {"text", "blank"}]
        if not body:
            raise InputError("has no readings: it is empty, or all are missing. Give a number on each row.")
        body = body[len(body) // 3 :]  # Past any preamble.
        self.kinds = [_usual_kind(body, column) for column in range(max(map(len, body)))]
        self.start = next((i for i in range(len(sample)) if self._begins_data(row_kinds[i : i + 2])), 0)
        # Straight under a lone name, a dash says that there is no unit.
        self.start += self.start > 0 and sample[self.start][1] == ["-"] and len(sample) > self.start + 1
        self.sample = [cells for _, cells in sample[self.start :]]

        above = [[re.sub(r"^#+ *(?=\w)", "", cell.strip()) for cell in cells] for _, cells in sample[: self.start]]
        self.width = Counter(map(len, body)).most_common(1)[0][0]
        if by_spaces and above and len(above[-1]) == self.width + 1:
            above = [[" ".join(above[-1][:2]), *above[-1][2:]]]  # "date time" stands over one cell.
        header_rows = self._header_rows(above, sample[self.start][0])
        # Cells beyond the header's last are then noticed, and not taken for columns.
        self.width = len(header_rows[0]) if header_rows else self.width
        self.kinds = (self.kinds + ["blank"] * self.width)[: self.width]
        self.header_rows = [(row + [""] * self.width)[: self.width] for row in header_rows or [[]]]
        self.names = [" ".join(filter(None, cells)) for cells in zip(*self.header_rows, strict=True)]
        self.titles = {cells[0] for _, cells in sample[: self.start]} - {""}

    def _header_rows(self, above: list[list[str]], first_line: int) -> list[list[str]]:
        """The row of names, and any rows of units below it; none where there is only a title."""
        first = len(above) - 1
        while first > 0 and len(above[first - 1]) >= len(above[first]) and _holds_units(above[first]):
            first -= 1
        if first < 0:
            return []
        names, typed = above[first], [i for i, kind in enumerate(self.kinds) if kind not in ("text", "blank")]
        if len(names) < self.width and len(names) <= typed[-1] and len(names) > 1 and all(names):
            raise InputError(f"line {first_line}: has more cells than the header. {DECIMAL_COMMA_ADVICE}")
        is_title = len(names) <= typed[-1] or (len(typed) > 1 and names[0] and not any(names[1:]))
        return [] if is_title else above[first:]

    def fits(self, kinds: list[str]) -> bool:
        """Whether a row's cells are of their columns' kinds."""
        pairs = zip(kinds, self.kinds, strict=False)
        return all(own in (usual, "blank") or usual in ("text", "blank") for own, usual in pairs)

    def _begins_data(self, kinds: list[list[str]]) -> bool:
        own, next_fits = kinds[0], len(kinds) == 1 or self.fits(kinds[1])
        matched = {a for a, b in zip(own, self.kinds, strict=False) if a == b} - {"text", "blank"}
        if any(kind in TIME_KINDS for kind in self.kinds):
            return any(kind in TIME_KINDS for kind in matched) and ("number" in own or next_fits)
        return self.fits(own) and (bool(matched) or (len(self.kinds) == 1 and next_fits))

    def counts_up(self, column: int) -> bool:
        """Whether a column of numbers rises, mostly by one step."""
        try:
            steps = np.diff(
                [float(cells[column]) for cells in self.sample[:200] if cell_kind(cells[column]) == "number"]
            )
        except (ValueError, IndexError):
            return False
        return bool(len(steps) > 1 and (steps > 0).all() and np.isclose(steps, np.median(steps), rtol=0.2).mean() > 0.7)


def _usual_kind(body: list[list[str]], column: int) -> str:
    counts = Counter(kinds[column] for kinds in body if column < len(kinds) and kinds[column] != "blank")
    return counts.most_common(1)[0][0] if counts else "blank"


def _holds_units(row: list[str]) -> bool:
    # The first cell may spell out a date format.
    return all(_UNIT_LIKE.fullmatch(cell) for cell in row[1:] or row)
