"""A plain logger file: find its times and its readings among the rows."""

import re
from array import array
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, islice

import numpy as np

from ehdd_gym.errors import InputError
from ehdd_gym.traces import times
from ehdd_gym.traces.calendar import NO_UNIT, Times
from ehdd_gym.traces.choices import Choices
from ehdd_gym.traces.grid import Readings
from ehdd_gym.traces.header import DECIMAL_COMMA_ADVICE, TIME_KINDS
from ehdd_gym.traces.limits import check_width
from ehdd_gym.traces.names import is_counter_name, is_id_name
from ehdd_gym.traces.numbers import parse_numbers
from ehdd_gym.traces.rows import Rows
from ehdd_gym.traces.series import TABLE_OF_MEANS, check_one_series
from ehdd_gym.traces.table import Row, Table, cell_kind, is_comment
from ehdd_gym.traces.time_columns import Candidate, TimeFinder, best_candidate, disagrees

_SAMPLE_ROWS, _FOOTER_ROWS, _MOST_LABELS = 2000, 30, 5


def _reading_columns(table: Table, time_columns: set[int]) -> tuple[list[int], list[int]]:
    """Those of numbers, and those that are empty or hold mangled numbers."""
    others = [i for i in range(table.width) if i not in time_columns]
    numeric = [i for i in others if table.kinds[i] == "number"]
    mangled = {i for cells in table.sample[:20] for i, cell in enumerate(cells) if re.match(r"\s*-?\d", cell)}
    mangled &= set(table.positions_of("text"))
    unreadable = [i for i in others if table.names[i] and (table.kinds[i] == "blank" or i in mangled)]
    if len(numeric) > 1 or unreadable:
        has_index = not table.names[0] and table.counts_up(0)
        numeric = [i for i in numeric if not (is_counter_name(table.names[i]) or (i == 0 and has_index))]
    return numeric, unreadable


def _label_columns(table: Table, roles: dict[str, int]) -> list[int]:
    """Those that could tell one series of rows from another, the likeliest first."""
    others = [i for i in range(table.width) if i not in roles.values()] if roles else []
    counts = [i for i in others if "clock" in roles and len(roles) == 1 and all(map(str.isdigit, table.cells_of(i)))]
    ids = [i for i in others if is_id_name(table.names[i]) and "." not in "".join(table.cells_of(i))]
    return list(dict.fromkeys([*ids, *(i for i in others if table.kinds[i] == "text"), *counts]))


def _collect(rows: Iterable[Row], table: Table, wanted: list[int]) -> tuple[list[list[str]], "array[int]"]:
    """The wanted columns' cells and their line numbers, without repeated headers or a footer."""
    columns: list[list[str]] = [[] for _ in wanted]
    appends = list(zip(wanted, (column.append for column in columns), strict=True))
    lines, last_rows, width = array("q"), deque[list[str]](maxlen=_FOOTER_ROWS), table.width
    too_wide = None
    for line, cells in rows:
        if is_comment(cells) or (cells[0] in table.titles and not table.fits([cell_kind(cell) for cell in cells])):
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
    if not lines:
        raise InputError("has no readings under its header. Give a number on each row.")
    if too_wide is not None and too_wide <= lines[-1]:
        raise InputError(f"line {too_wide}: has more cells than the header or the other rows. {DECIMAL_COMMA_ADVICE}")
    return columns, lines


def _is_footer(cells: list[str], table: Table) -> bool:
    kinds = [cell_kind(cell) for cell in cells]
    timed = [i for i, kind in enumerate(table.kinds) if kind in TIME_KINDS]
    if timed:
        return kinds[timed[0]] != table.kinds[timed[0]]
    return kinds[0] == "text" and table.kinds[0] != "text" and not cells[0].strip()[0].isdigit()


def _parse_times(
    table: Table, roles: dict[str, int], cells: list[list[str]], lines: Sequence[int], choices: Choices, is_sample: bool
) -> Times:
    by_role = dict(zip(roles, cells, strict=True))
    texts = {role: by_role.pop(role) for role in TIME_KINDS if role in roles}
    numbers = {role: parse_numbers(own, lines, choices.decimal, ".") for role, own in by_role.items()}
    for own in numbers.values():
        if not np.isfinite(own).all():
            row = int(np.argmin(np.isfinite(own)))
            raise InputError(f"line {lines[row]}: has no time. Fill it in or remove the row.")
    if "number" in numbers:
        return times.from_number(numbers["number"], table.names[roles["number"]].casefold(), lines)
    return times.from_cells(texts, numbers, lines, choices.day_first, is_sample)


def _check_agreement(
    table: Table, best: Candidate, candidates: list[Candidate], try_out: Callable[[Candidate], Times]
) -> None:
    chosen, used = try_out(best), best.roles.values()
    for other in candidates:
        if other.is_guess or chosen.how == NO_UNIT or set(other.roles.values()) & set(used):
            continue
        try:
            found = try_out(other)
        except InputError:
            continue
        if disagrees(chosen, found):
            raise InputError(
                f"has times in {_spelt(table, used)} and in {_spelt(table, other.roles.values())}, which run at "
                "different paces. Name the right ones with time= (--time)."
            )


def _choose_times(table: Table, sample: list[Row], finder: TimeFinder, choices: Choices) -> Candidate | None:
    def try_out(candidate: Candidate) -> Times:
        cells, lines = _collect(sample, table, list(candidate.roles.values()))
        return _parse_times(table, candidate.roles, cells, lines, choices, is_sample=True)

    if choices.time is None:
        # Some column has to be left for the readings.
        readable = set(table.positions_of("number", "blank"))
        candidates = [own for own in finder.candidates() if readable - set(own.roles.values()) or not readable]
        if best := best_candidate(candidates, try_out, is_given=False):
            _check_agreement(table, best, candidates, try_out)
        return best
    offered = finder.looks_like_times() or range(table.width)
    positions = [table.columns.find(name, offered, "time") for name in choices.time_columns(table.columns)]
    if not positions:
        return None
    if (found := best_candidate(TimeFinder(table, positions).given(), try_out, is_given=True)) is None:
        raise InputError(
            f"time: {_spelt(table, positions)} do not make a time. Name a date and a clock, or the parts of a date "
            "from the year down."
        )
    return found


def _spelt(table: Table, positions: Iterable[int]) -> str:
    return ", ".join(map(table.columns.label, positions))


def _without_dead_readings(values: np.ndarray) -> np.ndarray:
    """Loggers mark a dead channel with nines; a true reading would not stand so far above the rest."""
    nines = np.isin(values, (9999, 9999.9, 9999.99, 99999, 999999))
    return np.where(nines, np.nan, values) if nines.any() and not (values[~nines] > 5000).any() else values


def read(rows: Rows, choices: Choices) -> Readings:
    filled = (row for row in rows.numbered if any(map(str.strip, row[1])))
    if words := {word.strip().casefold() for word in choices.missing if cell_kind(word) != "number"}:
        filled = ((line, ["NaN" if own.strip().casefold() in words else own for own in row]) for line, row in filled)
    sample = []
    for row in islice(filled, _SAMPLE_ROWS):
        check_width(*row)
        sample.append(row)
    table = Table(sample, rows, choices)
    named = [] if choices.column is None else table.columns.matches(choices.column)
    finder = TimeFinder(table, [position for position in range(table.width) if position not in named])
    candidate = _choose_times(table, sample[table.start :], finder, choices)
    roles = candidate.roles if candidate else {}
    is_by_month_alone = "month" in roles and not roles.keys() & {"day", "day_of_year"} and {"hour", "clock"} & {*roles}
    if is_by_month_alone and np.ptp(table.columns.first_numbers(roles["month"])):
        raise InputError(TABLE_OF_MEANS)
    unused = [position for position in finder.looks_like_times() if position not in roles.values()]
    is_one_of_several = len(table.positions_of("number", "blank")) > 1
    numeric, unreadable = _reading_columns(table, {*roles.values(), *(unused if is_one_of_several else ())})
    if choices.column is None:
        chosen = table.columns.guess(numeric, unreadable)
    else:
        chosen = table.columns.find(choices.column, numeric)

    labels = [i for i in _label_columns(table, roles) if i != chosen][:_MOST_LABELS]
    (cells, *others), lines = _collect(chain(sample[table.start :], filled), table, [chosen, *roles.values(), *labels])
    values = _without_dead_readings(parse_numbers(cells, lines, choices.decimal, rows.decimal))
    found = _parse_times(table, roles, others[: len(roles)], lines, choices, is_sample=False) if roles else None
    if found:
        by_name = dict(zip(map(table.columns.label, labels), others[len(roles) :], strict=True))
        check_one_series(found, values, by_name, choices.time is not None)
    if choices.column is None:
        table.columns.check_guess(chosen, numeric, values, found.seconds if found else None)

    time_names, unused_names = _spelt(table, roles.values()), _spelt(table, (i for i in unused if i != chosen))
    description = f"{rows.description}, column {table.columns.label(chosen)}, "
    description += f"times from {time_names}" + f" as {found.how}" * bool(found.how) if found else "no times"
    description += f"; unused, though like times: {unused_names}" * bool(unused_names)
    if unused_names and not roles and choices.time is None:
        raise InputError(
            f"has what look like times in {unused_names}, but they cannot be used, and gaps would go unseen. Name the "
            'columns with time= (--time), or read the rows as evenly spaced with time="none".'
        )
    if found and found.doubt and choices.time is None:
        remedy = 'Confirm that with time= (--time), or give time="none" and step_s= (--step-s).'
        raise InputError(f"has times in {time_names} that look like {found.doubt}. {remedy}")
    if found and candidate and candidate.is_guess:
        found = found._replace(is_guess=True)
    return Readings(values, found, lines, description, found_times_in=time_names if choices.time is None else "")
