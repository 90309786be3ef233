"""Tables as text, HTML, CSV and pandas frames, in which users' words stay words."""

import csv
import html
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ehdd_gym.errors import require
from ehdd_gym.files import write_text
from ehdd_gym.paths import PathLike
from ehdd_gym.text import for_stdout

if TYPE_CHECKING:
    import pandas


def printable(text: object) -> str:
    """With control characters spelt out, so that a name cannot steer the terminal or break a line."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def text_table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> str:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for column, title in enumerate(header):
        table.add_column(Text(for_stdout(title)), justify="left" if column < text_columns else "right", no_wrap=True)
    for row in rows:
        table.add_row(*(Text(for_stdout(printable(cell))) for cell in row))
    buffer = io.StringIO()
    Console(file=buffer, width=10_000, color_system=None, force_jupyter=False).print(table)
    return "\n".join(for_stdout(line.rstrip()) for line in buffer.getvalue().splitlines())


def noted_table(header: Sequence[str], rows: Iterable[Sequence[str]], notes: Iterable[str]) -> str:
    """Return a text table with a line below it for each note."""
    return for_stdout("\n".join([text_table(header, rows), *map(printable, notes)]))


def html_table(header: Sequence[str], rows: Iterable[Sequence[str]], notes: Iterable[str]) -> str:
    """The first column holds names, and the others numbers."""

    def element(tag: str, text: str, side: str) -> str:
        return f'<{tag} style="text-align: {side}">{html.escape(printable(text))}</{tag}>'

    def line(tag: str, cells: Sequence[str]) -> str:
        name, *numbers = cells
        return "".join(["<tr>", element(tag, name, "left"), *(element(tag, own, "right") for own in numbers), "</tr>"])

    body = "".join(line("td", row) for row in rows)
    table = f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"
    paragraphs = "".join(element("p", note, "left") for note in notes)
    # These classes keep a notebook from reading $…$ as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{table}{paragraphs}</div>'


def as_frame(rows: Sequence[Mapping[str, Any]]) -> "pandas.DataFrame":
    """A figure that does not apply is NaN."""
    filled = [{name: float("nan") if cell is None else cell for name, cell in row.items()} for row in rows]
    return require("pandas", "traces").DataFrame(filled)


def digits_for(figures: Iterable[float | None], least: int) -> int:
    """Return the decimals for a column of figures: more than the least if all are small, as in a small unit."""
    largest = max((abs(figure) for figure in figures if figure), default=1.0)
    return least + max(-1 - math.floor(math.log10(largest)), 0)


def with_error(value: float | None, error: float | None, digits: int) -> str:
    if value is None:
        return "-"
    return f"{value:z.{digits}f}" + (f" {plus_minus(error, digits)}" if error else "")


def plus_minus(error: float, digits: int) -> str:
    """An error too small for the digits would read as none at all."""
    return f"± {error:.{digits}f}" if round(error, digits) else f"± {error:.0e}"


def _cell(value: Any) -> Any:
    # A spreadsheet would run such text as a formula.
    is_formula = isinstance(value, str) and value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r", "\n"))
    return f"'{value}" if is_formula else value


def csv_text(rows: Sequence[Mapping[str, Any]]) -> str:
    buffer, columns = io.StringIO(), list(dict.fromkeys(key for row in rows for key in row))
    writer = csv.writer(buffer)
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    return buffer.getvalue()


def write_csv(path: PathLike, rows: Sequence[Mapping[str, Any]]) -> None:
    write_text(path, csv_text(rows))
