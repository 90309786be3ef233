"""A logger file as rows of text cells, whatever separates them."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ehdd_gym.errors import InputError, require
from ehdd_gym.traces.limits import MAX_COLUMNS, check_width

_MAX_UNPACKED_BYTES = 2**31
_DECIMAL_COMMA = re.compile(r"(?<!\S)[-+−]?[\d.\xa0\u202f]+,\d+(?:[eE][-+]?\d+)?(?!\S)")
_WORD = re.compile(r"[^\W\d_]{2}")
# Spaces part cells, but not a date from its time, nor a name from its unit.
_SPACES = re.compile(r" +(?![ (\[]|\d{1,2}:\d\d|[AaPp][Mm]\b)")


class Rows(NamedTuple):
    """Each row comes with its line number. `decimal` is the mark that the file's form implies, if any."""

    numbered: Iterator[tuple[int, list[str]]]
    description: str
    decimal: str | None = None
    separator: str | None = None
    first_lines: dict[int, str] | None = None  # as they were written, by number, if spaces part their cells


def _lines(text: str) -> Iterator[str]:
    """A piece at a time, so that a long file is never held twice."""
    start = 0
    while start < len(text):
        stop = text.find("\n", start + 2**20) + 1 or len(text)
        yield from io.StringIO(text[start:stop])
        start = stop


def _separator(text: str, decimal: str | None) -> str | None:
    """None for a single column."""
    middle = text[len(text) // 2 :][:20_000].split("\n")[1:-1] if len(text) > 60_000 else []
    lines = [
        re.sub(r'"[^"]*"', lambda m: "0" if re.search(r"\d", m[0]) else "name", line)
        for line in text[:60_000].split("\n")[:-1] or [text[:60_000]]
    ]
    lines = [line.strip(" ") for line in lines if line.strip()]
    uncommented = [line for line in lines if not line.startswith(("#", "//"))] or lines
    # Data lines are told from titles and headers by having more digits than letters, or by coming late.
    body = [line for line in uncommented if not _WORD.search(line)]
    if len(body) < len(uncommented) / 2:
        late = uncommented[len(uncommented) // 2 :]
        body = [line for line in late if line in body or len(re.findall(r"\d", line)) > 4] or late
    body += [line.strip(" ") for line in middle if line.strip() and '"' not in line]
    for mark in "\t;|":
        if sum(mark in line for line in body) > len(body) / 2:
            return mark
    with_comma = [line for line in body if "," in line]
    if with_comma:
        headers = [line for line in lines[: lines.index(body[0]) if body[0] in lines else 0] if _WORD.search(line)]
        only_in_numbers = all("," not in _DECIMAL_COMMA.sub("", line) for line in with_comma)
        one_name = bool(headers) and "," not in headers[-1]
        rare = len(with_comma) < 0.9 * len(body) and not (headers and "," in headers[-1])
        if not (only_in_numbers and (decimal == "," or one_name or rare)) and len(with_comma) > len(body) / 2:
            return ","
    return " " if sum(len(_SPACES.split(line)) > 1 for line in body) > 0.9 * len(body) else None


def from_text(text: str, decimal: str | None) -> Rows:
    declared = re.match(r'"?sep=(.)"?\n', text)
    separator = declared[1] if declared else _separator(text, decimal)
    if separator == " ":
        split = (
            [cell.strip('"') for cell in _SPACES.split(line.strip())] if line.strip() else [] for line in _lines(text)
        )
        return Rows(enumerate(split, 1), "text table", None, " ", dict(enumerate(text[:60_000].split("\n"), 1)))
    reader = csv.reader(_lines(text), delimiter=separator or "\x1f", skipinitialspace=separator in (",", ";"))

    def numbered() -> Iterator[tuple[int, list[str]]]:
        try:
            for row in reader:
                # A lone quoted empty cell is how a one-column file says "missing".
                yield reader.line_num, ["NaN"] if separator is None and row == [""] else row
        except csv.Error:
            raise InputError(f"line {reader.line_num}: a cell never ends. Close or remove the stray quote.") from None

    return Rows(numbered(), "text table", "." if separator == "," else None, separator)


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        # Excel keeps times as fractions of a day, a few microseconds off.
        return (value + datetime.timedelta(microseconds=500)).isoformat(" ", "milliseconds")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if value is None else str(value)


def _cell_texts(line: int, row: Sequence[Any]) -> list[str]:
    cells = list(map(_cell_text, row))
    # Formatting alone can stretch a row to the sheet's edge.
    check_width(line, cells if any(cells[MAX_COLUMNS:]) else ())
    return cells[:MAX_COLUMNS]


def from_workbook(data: bytes, sheet: str | None) -> Rows:
    openpyxl = require("openpyxl", "traces")
    try:
        if sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist()) > _MAX_UNPACKED_BYTES:
            raise ValueError("it unpacks to over 2 GiB")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        tables = {}
        for page in book.worksheets:
            if sheet is None or page.title.casefold() == sheet.casefold():
                page.reset_dimensions()  # Some writers state a wrong size.
                tables[page.title] = [_cell_texts(*row) for row in enumerate(page.iter_rows(values_only=True), 1)]
    except InputError:
        raise
    except Exception as error:  # A damaged archive fails in too many ways to list.
        raise InputError(f"is not a readable xlsx workbook ({error}). Unzip it, or save it again.") from None
    if not tables:
        raise InputError(f"sheet: {sheet!r} is not there. Choose from {book.sheetnames}.")
    sizes = {
        name: sum(any(re.fullmatch(r"-?[\d.,]+", cell) for cell in row) for row in table)
        for name, table in tables.items()
    }
    # A cover or notes sheet has few rows with numbers.
    likely = [name for name, size in sizes.items() if size > 10 or size == max(sizes.values())]
    if len(likely) > 1 and max(sizes.values()):
        raise InputError(f"has readings on the sheets {likely}. Choose one with sheet= (--sheet).")
    filled = (row if any(row) else [] for row in tables[likely[0]])
    return Rows(enumerate(filled, 1), f"sheet {likely[0]!r}", ".")
