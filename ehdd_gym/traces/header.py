"""Finds the columns' names among the titles and comments above a logger's data."""

import re
from typing import NamedTuple

from ehdd_gym.errors import InputError
from ehdd_gym.traces.choices import Choices
from ehdd_gym.traces.columns import TextRows
from ehdd_gym.traces.names import date_parts, is_counter_name, is_no_harvest, likeness, names_a_time

DECIMAL_COMMA_ADVICE = "If a comma is both the separator and the decimal mark, save the file with semicolons."
TIME_KINDS = ("date", "clock")
_UNIT_LIKE = re.compile(
    r"[(\[].*|[^ ]{0,4} ?[/°%].{0,8}|deg ?\w?|[vack]|[mk]?[vaw]h?|h?pa|mbar|lx|lux"
    r"|[hms]|ms|utc|ts|rn|avg|min|max|smp|tot|std|[-=]+|",
    re.IGNORECASE,
)
_COMMENT_MARK = re.compile(r"^(#+|[%!]+ |//) *((columns?|fields?) ?[:=] *)?(?=\w)", re.IGNORECASE)


class Body(NamedTuple):
    """What the header has to fit."""

    kinds: list[str]  # of the columns that most rows have
    first_line: int
    starts_with_counter: bool
    commas_may_be_decimal: bool
    filled_width: int  # without the empty cells that separators at the end of every row make
    choices: Choices

    @property
    def typed(self) -> list[int]:
        return [position for position, kind in enumerate(self.kinds) if kind not in ("text", "blank")]

    @property
    def time_position(self) -> int:
        return next((position for position, kind in enumerate(self.kinds) if kind in TIME_KINDS), 0)


def _split_by_spaces(cells: list[str], line: str, body: Body) -> list[str]:
    """Spaces part the cells of this table, but may also stand within a name."""
    width = len(body.kinds)
    if len(cells) > width and re.fullmatch(r"[#%!/]+", cells[0]):
        cells, line = cells[1:], line.lstrip("#%!/ ")
    if len(cells) > width and len(by_wide_gaps := re.split(r"\s{2,}|\t", line.strip())) == width:
        return by_wide_gaps
    if len(cells) == width + 1 and names_a_time(cells[1]):
        return [" ".join(cells[:2]), *cells[2:]]  # "date time" stands over one cell.
    return cells


def _tidy(cells: list[str], body: Body) -> list[str]:
    cells = [_COMMENT_MARK.sub("", cell.strip()) for cell in cells]
    if len(cells) == 1:
        # A comment may list the names with another separator than the data have.
        for separator in (r"\s*[,;|\t]\s*", r"\s+(?![(\[])"):
            if len(listed := re.split(separator, cells[0])) == len(body.kinds) and _is_over_the_times(listed, body):
                return listed
    return cells


def _is_over_the_times(row: list[str], body: Body) -> bool:
    cell = row[body.time_position] if body.time_position < len(row) else ""
    # "Start time:" is a title's key, and no name.
    return names_a_time(cell) and not cell.endswith(":") and not any(re.match(r"\d+[-/.:]\d", own) for own in row)


def _holds_units(row: list[str]) -> bool:
    # The first cell may spell out a date format.
    return all(_UNIT_LIKE.fullmatch(cell) for cell in row[1:] or row)


def _continues(row: list[str], above: list[str], body: Body) -> bool:
    """Whether a row of the header only adds to the row above it."""
    if len(above) >= min(len(row), len(body.kinds)) and _holds_units(row):
        return True
    if len(row) < 2 or len(above) not in (len(row), len(body.kinds)):
        return False
    names = list(filter(None, row))
    # Names that repeat, or that leave out the first column, lean on the row above.
    is_incomplete = len(set(names)) < len(names) or not (row[0] or above[0])
    return _is_over_the_times(above, body) or (is_incomplete and any(above[1:]))


def _is_short_header(row: list[str], body: Body) -> bool:
    is_named = any(map(names_a_time, row)) or any(map(likeness, row))
    is_one_short = len(row) == len(body.kinds) - 1 and all(row)
    return len(row) > 1 and (_is_over_the_times(row, body) or is_one_short or (is_named and all(row[1:])))


def _last_row_of_names(rows: TextRows, is_comment: list[bool], body: Body) -> int | None:
    """Remarks may stand between the header and the data."""
    for place in reversed(range(len(rows))):
        row, is_last = rows[place], place == len(rows) - 1
        is_full = len(row) > body.typed[-1]
        if is_last and (is_full or (_is_short_header(row, body) and not is_comment[place])):
            return place
        stands_over_comments = not is_comment[place] and all(is_comment[place + 1 :])
        if len(row) > 1 and (_is_over_the_times(row, body) or (is_full and stands_over_comments)):
            return place
        if len(row) > 1 and not is_comment[place] and not _holds_units(row):
            break
    return None


def _unnamed_position(names: list[str], body: Body) -> int:
    """Where the column stands that a header with one name too few leaves out."""
    if body.kinds[:2] == ["date", "clock"] and names_a_time(names[0]) and not names_a_time(names[1]):
        return 1
    if body.time_position and names_a_time(names[body.time_position - 1]) and not _is_over_the_times(names, body):
        return 0
    is_index = body.kinds[0] in TIME_KINDS or body.starts_with_counter
    if not is_index or names_a_time(names[0]) or is_counter_name(names[0]) or body.choices.names_as_time(names[0]):
        return len(names)
    if likeness(names[0]) or is_no_harvest(names[0]):  # A reading's name cannot be that of the times.
        return 0
    if len(names) < body.filled_width and len(names) > 1 and not str(body.choices.column).isdecimal():
        remedy = "If it is the first's, give it as time= (--time). If not, give a position as column= (--column)."
        raise InputError(f"has one name too few in its header, and {names[0]!r} may be the second column's. {remedy}")
    return 0 if len(names) < body.filled_width else len(names)


def _widened(rows: TextRows, body: Body) -> TextRows:
    """A header that is shorter than the rows, with blanks for the columns that it does not name."""
    names, width = rows[0], len(body.kinds)
    position = _unnamed_position(names, body) if len(names) + 1 in (width, body.filled_width) else len(names)
    if position == len(names) and body.commas_may_be_decimal and len(names) <= body.typed[-1]:
        remedy = f'{DECIMAL_COMMA_ADVICE} If not, give decimal="." (--decimal .).'
        raise InputError(f"line {body.first_line}: has more cells than the header. {remedy}")
    return [[*row[:position], "", *row[position:], *[""] * (width - len(names) - 1)] for row in rows]


def _has_split_date(names: list[str], body: Body) -> bool:
    """Whether the first name is a time's, but its column holds only a piece of one."""
    is_whole = body.kinds[0] in TIME_KINDS or body.starts_with_counter or date_parts(names[0])
    return len(names) < len(body.kinds) and names_a_time(names[0]) and not is_whole


def find_header(above: TextRows, spaced_lines: list[str] | None, body: Body) -> tuple[TextRows, TextRows]:
    """Return the header's rows, and the others as wide. `spaced_lines` are the rows as written, if spaces part them."""
    is_comment = [row[0].lstrip().startswith(("#", "%", "!", "//")) for row in above]
    if spaced_lines is not None:
        above = [_split_by_spaces(row, line, body) for row, line in zip(above, spaced_lines, strict=True)]
    rows, width = [_tidy(row, body) for row in above], len(body.kinds)
    others = [row for row in rows if len(row) == width]
    if not body.typed or (last := _last_row_of_names(rows, is_comment, body)) is None:
        return [], others
    first = last
    while first > 0 and _continues(rows[first], rows[first - 1], body):
        first -= 1
    while last + 1 < len(rows) and len(rows[last + 1]) > 1 and _holds_units(rows[last + 1]):
        last += 1
    header = rows[first : last + 1]
    if len(body.typed) > 1 and not any(cell for row in header for cell in row[1:]):
        return [], others  # A title, padded by a spreadsheet.
    if spaced_lines is not None and (len(header[0]) > width or _has_split_date(header[0], body)):
        # Some names or dates have several words, and nothing says which.
        return [], [*others, header[0]]
    return _widened(header, body) if len(header[0]) < width else header, others
