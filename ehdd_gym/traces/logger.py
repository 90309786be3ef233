"""A plain logger file: find its header, its times and its readings among the rows."""

import re
from array import array
from collections import Counter, deque
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from ehdd_gym.errors import InputError
from ehdd_gym.traces import times
from ehdd_gym.traces.columns import choose_column, find_column
from ehdd_gym.traces.grid import Readings
from ehdd_gym.traces.numbers import MISSING, NUMBER, parse_numbers
from ehdd_gym.traces.rows import Rows

_SAMPLE_ROWS, _FOOTER_ROWS = 2000, 30
_TIME_NAME = re.compile(
    r"(?<![a-z])(t|ts|date|datum|zeit|fecha|utc)(?![a-z])|time|epoch|elapsed|unix|^(second|sec|milli|ms|minute|hour|day)s?\b"
)
_COUNTER_NAME = re.compile(r"(#|n|no\.?|nr\.?|id|idx|index|row|rec|record|sample|slot|step|unnamed.*)( rn)?")
_PART_NAMES = {
    "year": "year|yr|yyyy|jahr", "month": "month|mo|monat", "day": "day|dy|dd|doy|tag",
    "hour": "hour|hr|hh|stunde", "minute": "minute|min", "second": "second|sec|ss",
}  # fmt: skip

Row = tuple[int, list[str]]


def _kind(cell: str) -> str:
    cell = cell.strip()
    if cell.casefold() in MISSING:
        return "blank"
    if len(cell) < 50 and cell.count(":") < 4 and not re.match(r"[^\W\d]+( \w+)?:", cell):
        if times.DATE.search(cell):
            return "date"
        if times.CLOCK.match(cell):
            return "clock"
    return "number" if NUMBER.fullmatch(cell) else "text"


class _Table:
    """What a sample of the rows shows: each column's kind and names, and where the data begin."""

    def __init__(self, sample: list[Row], by_spaces: bool) -> None:
        row_kinds = [[_kind(cell) for cell in cells] for _, cells in sample]
        body = [kinds for kinds in row_kinds if set(kinds) - {"text", "blank"}]
        if not body:
            raise InputError(
                "has no readings: it is empty, or all are missing. Give a table with a number on each row."
            )
        body = body[len(body) // 3 :]
        self.kinds = []
        for column in range(max(map(len, body))):
            counts = Counter(
                kinds[column] for kinds in body if column < len(kinds) and kinds[column] != "blank"
            )
            self.kinds.append(counts.most_common(1)[0][0] if counts else "blank")
        self.start = next((i for i in range(len(sample)) if self._begins_data(row_kinds[i : i + 2])), 0)
        above = [
            [cell.strip().lstrip("#").strip() if cell.strip() != "#" else "#" for cell in cells]
            for _, cells in sample[: self.start]
        ]
        if by_spaces and above:
            above = [_fitted(above[-1], len(self.kinds))]
        typed = [i for i, kind in enumerate(self.kinds) if kind in ("number", "date", "clock")]
        # Up to three rows name the columns: names, units and the like. A title fills too few cells.
        wide = [row for row in above[-3:] if len(row) > typed[-1] and 2 * sum(map(bool, row)) >= len(typed)]
        fullest = max((sum(map(bool, row)) for row in wide), default=0)
        wide = [
            row
            for row in wide
            if (row is wide[-1] or sum(map(bool, row)) > 1 or fullest == 1)
            and "number" not in map(_kind, row[1:])
        ]
        usual_width = Counter(map(len, body)).most_common(1)[0][0]
        self.width = max([usual_width, *(len(row) for row in wide[-1:])])
        self.header = above[-1] if above else None
        self.kinds = (self.kinds + ["blank"] * self.width)[: self.width]
        self.header_rows = [(row + [""] * self.width)[: self.width] for row in wide or [[]]]
        self.names = [" ".join(filter(None, cells)) for cells in zip(*self.header_rows, strict=True)]
        self.sample = [cells for _, cells in sample[self.start :]]
        if wide and len(wide[-1]) < usual_width and "number" in self.kinds[len(wide[-1]) :]:
            self.width = len(wide[-1])
        elif not wide and above and len(above[-1]) > 1 and all(above[-1]) and len(above[-1]) == typed[-1]:
            raise InputError(
                f"line {sample[self.start][0]}: has more cells than the header. If a comma is both the separator "
                "and the decimal mark, save the file with semicolons."
            )

    def fits(self, kinds: list[str]) -> bool:
        """Whether a row's cells are of their columns' kinds."""
        pairs = list(zip(kinds, self.kinds, strict=False))
        return all(own in (usual, "blank") or usual in ("text", "blank") for own, usual in pairs)

    def _begins_data(self, kinds: list[list[str]]) -> bool:
        own, matched = (
            kinds[0],
            {a for a, b in zip(kinds[0], self.kinds, strict=False) if a == b} - {"text", "blank"},
        )
        next_fits = len(kinds) == 1 or self.fits(kinds[1])
        if matched & {"date", "clock"}:
            return "number" in own or next_fits
        if any(kind in ("date", "clock") for kind in self.kinds):
            return False
        return self.fits(own) and (bool(matched) or (len(self.kinds) == 1 and next_fits))

    def counts_up(self, column: int) -> float:
        """The constant step of a column of whole numbers, or 0."""
        try:
            steps = np.diff(
                [float(cells[column]) for cells in self.sample[:200] if _kind(cells[column]) == "number"]
            )
        except (ValueError, IndexError):
            return 0.0
        return (
            float(np.median(steps))
            if len(steps) > 1 and (steps > 0).all() and (steps == np.median(steps)).mean() > 0.7
            else 0.0
        )


def _fitted(names: list[str], width: int) -> list[str]:
    """A space-separated header has "date time" over one cell."""
    return [" ".join(names[:2]), *names[2:]] if len(names) == width + 1 else names


def _time_columns(table: _Table, taken: int | None) -> dict[str, int]:
    """By role: "date" and "clock", or "number", or the parts of a date."""
    found = {kind: table.kinds.index(kind) for kind in ("date", "clock") if kind in table.kinds}
    if "date" in found and any(
        times.CLOCK.search(cells[found["date"]]) for cells in table.sample[:50] if len(cells) > found["date"]
    ):
        stamps = {
            cells[found["date"]].partition(" ")[2]
            for cells in table.sample[:50]
            if len(cells) > found["date"]
        }
        # A workbook's date cell carries a midnight; only then does a clock column add to it.
        if "clock" not in found or stamps - {"00:00:00.000"}:
            return {"date": found["date"]}
    numeric = {
        i: table.names[i].casefold() for i, kind in enumerate(table.kinds) if kind == "number" and i != taken
    }
    parts = {
        part: i
        for part, names in _PART_NAMES.items()
        for i, name in numeric.items()
        if re.fullmatch(names, name)
    }
    if "date" in found:
        return (
            found
            if "clock" in found
            else found | {part: parts[part] for part in ("hour", "minute") if part in parts}
        )
    if "clock" in found:
        dated = [i for i, name in numeric.items() if re.match(r"dat(e|um)", name)]
        return found | (
            {"date": dated[0]}
            if dated
            else {part: i for part, i in parts.items() if part in ("year", "month", "day")}
        )
    if len(parts) > 1:
        return parts
    if len(numeric) + (taken is not None) + table.kinds.count("blank") > 1:
        for i, name in numeric.items():
            is_epoch = not name and table.counts_up(i) and float(table.sample[0][i]) > 1e8
            # A bare "t" is as often a temperature.
            if is_epoch or (
                _TIME_NAME.search(name) and (not re.match(r"t\b|t_", name) or table.counts_up(i))
            ):
                return {"number": i}
    return {}


def _reading_column(table: _Table, time_columns: set[int]) -> int:
    others = [i for i in range(table.width) if i not in time_columns]
    numeric = [i for i in others if table.kinds[i] == "number"]
    blank = [i for i in others if table.kinds[i] in ("blank", "text") and table.names[i]]
    if len(numeric) > 1 or blank:
        names = [name.casefold() for name in table.names]
        numeric = [
            i
            for i in numeric
            if not (_COUNTER_NAME.fullmatch(names[i]) or (not names[i] and i == 0 and table.counts_up(i)))
        ]
    return choose_column(table.names, numeric, [i for i in blank if table.kinds[i] == "blank" or not numeric])


def _collect(rows: Iterator[Row], table: _Table, wanted: list[int]) -> tuple[list[list[str]], "array[int]"]:
    """The wanted columns' cells and their line numbers, without repeated headers or a footer."""
    columns: list[list[str]] = [[] for _ in wanted]
    appends = list(zip(wanted, (column.append for column in columns), strict=True))
    lines, last_rows, width = array("q"), deque[list[str]](maxlen=_FOOTER_ROWS), table.width
    first_cells = {row[0] for row in [*table.header_rows, table.header or [""]]} - {""}
    too_wide = None
    for line, cells in rows:
        if cells[0] in first_cells and not table.fits([_kind(cell) for cell in cells]):
            continue
        if len(cells) != width:
            if too_wide is None and "".join(cells[width:]).strip():
                too_wide = line
            cells = cells + [""] * (width - len(cells))
        for column, append in appends:
            append(cells[column])
        lines.append(line)
        last_rows.append(cells)
    while len(last_rows) > 1 and _is_footer(last_rows.pop(), table):
        for column_cells in (*columns, lines):
            column_cells.pop()
    if too_wide is not None and too_wide <= lines[-1]:
        raise InputError(
            f"line {too_wide}: has more cells than the other rows. Remove the extra ones; if a comma is both the "
            "separator and the decimal mark, save the file with semicolons."
        )
    return columns, lines


def _is_footer(cells: list[str], table: _Table) -> bool:
    kinds = [_kind(cell) for cell in cells]
    timed = [i for i, kind in enumerate(table.kinds) if kind in ("date", "clock")]
    if timed:
        return kinds[timed[0]] != table.kinds[timed[0]]
    return kinds[0] == "text" and table.kinds[0] != "text" and not cells[0].strip()[0].isdigit()


def _has_content(cells: list[str]) -> bool:
    if cells and cells[0] and cells[0][0] not in "# \t":
        return True
    # A lone quoted empty cell is how a one-column file says "missing".
    return cells == [""] or bool("".join(cells).strip())


def read(rows: Rows, column: str | int | None, decimal: str | None, day_first: bool | None) -> Readings:
    filled = (row for row in rows.numbered if _has_content(row[1]))
    sample = list(islice(filled, _SAMPLE_ROWS))
    table = _Table(sample, rows.by_spaces)
    chosen = None if column is None else find_column(table.header_rows, column)
    roles = _time_columns(table, chosen)
    chosen = _reading_column(table, set(roles.values())) if chosen is None else chosen
    uncommented = (
        row
        for row in chain(sample[table.start :], filled)
        if row[1][0][:1] != "#" or row[1][0].casefold() in MISSING
    )
    (cells, *time_cells), lines = _collect(uncommented, table, [chosen, *roles.values()])
    values = parse_numbers(cells, lines, decimal, rows.decimal)
    # Loggers mark a dead channel with nines; a true reading would not stand so far above the rest.
    nines = np.isin(values, (9999, 9999.9, 9999.99, 99999, 999999))
    if nines.any() and not (values[~nines] > 5000).any():
        values[nines] = np.nan
    description = f"{rows.description}, column {table.names[chosen] or chosen!r}"
    if not roles:
        return Readings(values, None, lines, description)

    by_role = dict(zip(roles, time_cells, strict=True))
    texts = [by_role.pop(role) for role in ("date", "clock") if role in roles]
    numbers = {role: parse_numbers(own, lines, decimal, ".") for role, own in by_role.items()}
    for own in numbers.values():
        if not np.isfinite(own).all():
            raise InputError(
                f"line {lines[int(np.argmin(np.isfinite(own)))]}: has no time. Fill it in or remove the row."
            )
    if "number" in numbers:
        seconds, has_dates = times.from_number(
            numbers["number"], table.names[roles["number"]].casefold(), lines
        )
    elif not texts:
        seconds, has_dates = times.from_parts(numbers, lines)
    else:
        stamps = (
            texts[0]
            if len(texts) == 1
            else [f"{d.removesuffix(' 00:00:00.000')} {c}" for d, c in zip(*texts, strict=True)]
        )
        seconds, has_dates = times.parse_stamps(stamps, lines, day_first)
        if numbers:
            offsets, dated = times.from_parts(numbers, lines)
            seconds, has_dates = (
                (seconds if has_dates else seconds % times.DAY_S) + offsets,
                has_dates or dated,
            )
    return Readings(values, seconds, lines, description, has_dates)
