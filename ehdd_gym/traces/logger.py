"""A plain logger file: find its times and its readings among the rows."""

import re
from array import array
from collections import deque
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from ehdd_gym.errors import InputError
from ehdd_gym.traces import times
from ehdd_gym.traces.columns import choose_column, find_column
from ehdd_gym.traces.grid import Readings
from ehdd_gym.traces.numbers import MISSING, parse_numbers
from ehdd_gym.traces.rows import Rows
from ehdd_gym.traces.table import DECIMAL_COMMA_ADVICE, TIME_KINDS, Row, Table, cell_kind

_SAMPLE_ROWS, _FOOTER_ROWS = 2000, 30
_TIME_NAME = re.compile(
    r"(?<![a-z])(t|ts|date|datum|zeit|fecha|utc)(?![a-z])|time|epoch|elapsed|unix|^(second|sec|milli|ms|minute|hour|day)s?\b"
)
_COUNTER_NAME = re.compile(r"(#|n|no\.?|nr\.?|id|idx|index|row|rec|record|sample|slot|step|unnamed.*)( rn)?")
_PART_NAMES = {
    "year": "year|yr|yyyy|jahr",
    "month": "month|mo|monat",
    "day": "day|dy|dd|doy|tag",
    "hour": "hour|hr|hh|stunde",
    "minute": "minute|min",
    "second": "second|sec|ss",
}


def _time_columns(table: Table, taken: int | None) -> dict[str, int]:
    """By role: "date" and "clock", or "number", or the parts of a date."""
    found: dict[str, int] = {kind: table.kinds.index(kind) for kind in TIME_KINDS if kind in table.kinds}
    if "date" in found and any(
        times.CLOCK.search(cells[found["date"]]) for cells in table.sample[:50] if len(cells) > found["date"]
    ):
        stamps = {cells[found["date"]].partition(" ")[2] for cells in table.sample[:50] if len(cells) > found["date"]}
        # A workbook's date cell carries a midnight; only then does a clock column add to it.
        if "clock" not in found or stamps - {"00:00:00.000"}:
            return {"date": found["date"]}
    numeric = {i: table.names[i].casefold() for i, kind in enumerate(table.kinds) if kind == "number" and i != taken}
    parts = {part: i for part, names in _PART_NAMES.items() for i, name in numeric.items() if re.fullmatch(names, name)}
    if "date" in found:
        return (
            found if "clock" in found else found | {part: parts[part] for part in ("hour", "minute") if part in parts}
        )
    if "clock" in found:
        dated = [i for i, name in numeric.items() if re.match(r"dat(e|um)", name)]
        return found | (
            {"date": dated[0]} if dated else {part: i for part, i in parts.items() if part in ("year", "month", "day")}
        )
    if len(parts) > 1:
        return parts
    if len(numeric) + (taken is not None) + table.kinds.count("blank") > 1:
        for i, name in numeric.items():
            is_epoch = not name and table.counts_up(i) and float(table.sample[0][i]) > 1e8
            # A bare "t" is as often a temperature.
            if is_epoch or (_TIME_NAME.search(name) and (not re.match(r"t\b|t_", name) or table.counts_up(i))):
                return {"number": i}
    return {}


def _reading_column(table: Table, time_columns: set[int]) -> int:
    others = [i for i in range(table.width) if i not in time_columns]
    numeric = [i for i in others if table.kinds[i] == "number"]
    # A column that is empty, or holds mangled numbers, may be the one meant: its fault is then reported.
    mangled = {i for cells in table.sample[:20] for i, cell in enumerate(cells) if re.match(r"\s*-?\d", cell)}
    blank = [
        i
        for i in others
        if table.names[i] and (table.kinds[i] == "blank" or (table.kinds[i] == "text" and i in mangled))
    ]
    if len(numeric) > 1 or blank:
        names = [name.casefold() for name in table.names]
        numeric = [
            i
            for i in numeric
            if not (_COUNTER_NAME.fullmatch(names[i]) or (not names[i] and i == 0 and table.counts_up(i)))
        ]
    return choose_column(table.names, numeric, blank)


def _collect(rows: Iterator[Row], table: Table, wanted: list[int]) -> tuple[list[list[str]], "array[int]"]:
    """The wanted columns' cells and their line numbers, without repeated headers or a footer."""
    columns: list[list[str]] = [[] for _ in wanted]
    appends = list(zip(wanted, (column.append for column in columns), strict=True))
    lines, last_rows, width = array("q"), deque[list[str]](maxlen=_FOOTER_ROWS), table.width
    too_wide = None
    for line, cells in rows:
        if cells[0] in table.titles and not table.fits([cell_kind(cell) for cell in cells]):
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
        lines.pop()
        for column_cells in columns:
            column_cells.pop()
    if too_wide is not None and too_wide <= lines[-1]:
        raise InputError(f"line {too_wide}: has more cells than the header or the other rows. {DECIMAL_COMMA_ADVICE}")
    return columns, lines


def _is_footer(cells: list[str], table: Table) -> bool:
    kinds = [cell_kind(cell) for cell in cells]
    timed = [i for i, kind in enumerate(table.kinds) if kind in TIME_KINDS]
    if timed:
        return kinds[timed[0]] != table.kinds[timed[0]]
    return kinds[0] == "text" and table.kinds[0] != "text" and not cells[0].strip()[0].isdigit()


def _has_content(cells: list[str]) -> bool:
    if cells and cells[0] and cells[0][0] not in "# \t":
        return True
    return bool("".join(cells).strip())


def read(rows: Rows, column: str | int | None, decimal: str | None, day_first: bool | None) -> Readings:
    filled = (row for row in rows.numbered if _has_content(row[1]))
    sample = list(islice(filled, _SAMPLE_ROWS))
    table = Table(sample, rows.by_spaces)
    chosen = None if column is None else find_column(table.header_rows, column)
    roles = _time_columns(table, chosen)
    chosen = _reading_column(table, set(roles.values())) if chosen is None else chosen
    uncommented = (
        row for row in chain(sample[table.start :], filled) if row[1][0][:1] != "#" or row[1][0].casefold() in MISSING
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
        seconds, has_dates = times.from_number(numbers["number"], table.names[roles["number"]].casefold(), lines)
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
            seconds, has_dates = (seconds if has_dates else seconds % times.DAY_S) + offsets, has_dates or dated
    return Readings(values, seconds, lines, description, has_dates)
