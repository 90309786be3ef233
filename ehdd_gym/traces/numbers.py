"""Numbers as people and spreadsheets spell them."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ehdd_gym.errors import InputError

MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", "?", ".", "nan", "-nan", "nat", "na", "n/a", "n.a.", "<na>", "null", "none", "nil"}
    | {"missing", "err", "error", "inf", "-inf", "#n/a", "#nv", "#div/0!", "#value!", "#num!"}
    | {"unavailable", "unknown", "undefined", "invalid", "offline", "no data", "nodata", "n/d", "///", "×"}
)
_UNIT = r"(?:W ?/ ?m\S*|lx|lux|m?W)"
NUMBER = re.compile(rf"'?[-+−]?(?:\d[\d.,'’ \xa0\u202f]*|[.,]\d+)(?:[eE][-+]?\d+)? *{_UNIT}?", re.IGNORECASE)
# Marks between groups of digits that cannot be decimal marks.
_THOUSANDS = re.compile(r"(?<=\d)(?:[ '’\xa0\u202f]\d{3})+(?!\d)|([.,])\d{3}(?:\1\d{3})+(?!\d)")


def rough_numbers(cells: list[str]) -> np.ndarray:
    """Those cells that are numbers, read well enough to tell what a column holds."""
    ungrouped = (_THOUSANDS.sub(lambda marked: re.sub(r"\D", "", marked[0]), cell) for cell in cells)
    tidy = np.array([cell.strip(" '").replace(",", ".") for cell in ungrouped], dtype=object)
    numbers = np.array(pd.to_numeric(tidy, errors="coerce"), dtype=float)
    return numbers[np.isfinite(numbers)]


def _is_decimal(mark: str, other: str, text: str) -> bool:
    """Whether some cell uses the mark where a thousands separator could not stand."""
    mark, other = re.escape(mark), re.escape(other)
    odd_group = rf"{mark}(?:\d{{0,2}}(?!\d)|\d{{4}}|\d+[eE])"
    odd_lead = rf"{mark}(?:(?<=\d{{4}}.)|(?<={other}\d{{3}}.)|(?<=(?<![\d.,])0.)|(?<!\d.))(?=\d)"
    return bool(re.search(rf"(?:{odd_group})(?<!{mark})", text) or re.search(odd_lead, text))


def _decimal_mark(text: str, lines: Sequence[int], implied: str | None) -> str:
    def place(mark: str) -> str:
        row = text.count("\n", 0, re.search(rf"{re.escape(mark)}\d", text).start())  # type: ignore[union-attr]
        return f"line {lines[row]}: {text.split(chr(10), row + 1)[row]!r}"

    commas, points = (bool(re.search(pattern, text)) for pattern in (r",\d", r"\.\d"))
    if not commas and (implied or not points):
        return "."
    comma_is, point_is = commas and _is_decimal(",", ".", text), points and _is_decimal(".", ",", text)
    if comma_is and point_is:
        raise InputError(f"{place(',')} has a decimal comma, and {place('.')} a point. Use one mark throughout.")
    if comma_is or point_is:
        return "," if comma_is else "."
    # Every point is followed by three digits: a fixed format, unless other readings have none.
    if not commas and not re.search(r"(?m)^-?[1-9]\d*$", text):
        return "."
    raise InputError(
        f"{place(',' if commas else '.')} could hold a decimal mark or a thousands separator. "
        'Name the decimal mark with decimal="." or decimal="," (--decimal).'
    )


def parse_numbers(cells: list[str], lines: Sequence[int], decimal: str | None, implied: str | None) -> np.ndarray:
    """NaN for a missing cell; any other that is no number is an error."""
    text = "\n".join(cells)
    if text.count("\n") != len(cells) - 1:
        row = next(row for row, cell in enumerate(cells) if "\n" in cell)
        raise InputError(f"line {lines[row]}: a cell runs over several lines. Close or remove the stray quote.")
    if re.search(r"[^\d.,\n-]", text):
        text = re.sub(rf"(?mi)(?<=\d) *{_UNIT} *$", "", text).replace("−", "-")
        text = re.sub(r"(?m)^[ \t\xa0']+|[ \t\xa0]+$|(?<=\d)[ '’\xa0\u202f](?=\d{3}(?!\d))", "", text)
    mark = decimal or _decimal_mark(text, lines, implied)
    grouping = "," if mark == "." else "."
    if grouping in text:
        # Only where it does group thousands; anywhere else it stays, and makes the cell unreadable.
        text = re.sub(rf"(?<=\d){re.escape(grouping)}(?=\d{{3}}(?!\d))", "", text).replace(grouping, "?")
    tidy = text.replace(",", ".").split("\n")
    try:
        return np.array(tidy, dtype=float)
    except ValueError:
        values = np.array(pd.to_numeric(np.array(tidy, dtype=object), errors="coerce"), dtype=float)
    for row in np.flatnonzero(np.isnan(values)).tolist():
        if cells[row].strip().casefold() not in MISSING:
            remedy = "Correct it or, if it stands for a missing reading, give it as missing= (--missing)."
            raise InputError(f"line {lines[row]}: {cells[row][:40]!r} is not a number. {remedy}")
    return values
