"""`read_trace`: a file in any supported format, recognised by its content."""

import gzip
import io
import os
import re
import sys
import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from ehdd_gym.errors import InputError, check_choice, check_flag, check_positive, require, warn
from ehdd_gym.files import decode, read_bytes
from ehdd_gym.paths import PathLike
from ehdd_gym.progress import reporting
from ehdd_gym.traces.days import unlogged_nights
from ehdd_gym.traces.limits import MAX_TRACE_BYTES, check_line_lengths
from ehdd_gym.traces.trace import Trace

if TYPE_CHECKING:
    from ehdd_gym.traces.choices import Choices
    from ehdd_gym.traces.grid import Readings


# What `read_trace` returned, the path of a file for it, or the readings themselves, perhaps as a pandas Series.
TraceLike: TypeAlias = Trace | PathLike | ArrayLike


def is_pandas(source: object) -> bool:
    # Without importing pandas, which is slow and may be absent.
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(source, pandas.Series | pandas.DataFrame)


@reporting("Reading the trace")
def read_trace(
    path: PathLike | ArrayLike,
    column: str | int | None = None,
    *,
    time: str | int | Sequence[str | int] | None = None,
    step_s: float | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    sheet: str | None = None,
    missing: str | float | Sequence[str | float] = (),
    missing_is_dark: bool = False,
) -> Trace:
    """Read a standard irradiance file, a logger's CSV, TSV or xlsx file, or a pandas Series with a time index.

    The options are needed only where a message asks for them. Print the result to see what was understood.

    Args:
        path: The file, or a pandas Series or DataFrame.
        column: The readings' name, or their position from 0.
        time: The column of times, or a list such as the date's and the clock's. `"none"` reads no times.
        step_s: The step of a file without times, in seconds. One with times is averaged into slots this long.
        decimal: The decimal mark, `"."` or `","`.
        day_first: Whether 03/04 is in April.
        sheet: A workbook's sheet.
        missing: A word or number that stands for a missing reading, or a list of them.
        missing_is_dark: Whether missing readings and skipped times are 0, as from an inverter that sleeps at night.

    Returns:
        A `Trace`, in the file's own unit.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("site.csv").write_text("time,ghi\\n2024-06-01 09:00,410\\n2024-06-01 10:00,560\\n")
        >>> trace = read_trace("site.csv")
        >>> trace.values.tolist(), trace.step_s
        ([410.0, 560.0], 3600.0)
    """
    require("pandas", "traces")
    from ehdd_gym.traces import frames, grid
    from ehdd_gym.traces.choices import Choices
    from ehdd_gym.traces.numbers import rough_numbers

    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    step_s = None if step_s is None else check_positive("step_s", step_s)
    if day_first is not None:
        check_flag("day_first", day_first)
    check_flag("missing_is_dark", missing_is_dark)
    choices = Choices(column, time, decimal, day_first, list(map(str, np.ravel(missing))))
    if not (is_pandas(path) or isinstance(path, str | bytes | os.PathLike)):
        raise InputError(f"path: give a file's name or a pandas Series, not {type(path).__name__}.")
    name = type(path).__name__ if is_pandas(path) else str(path)
    content = None if is_pandas(path) else _content_of(cast(PathLike, path))
    if sheet is not None and not isinstance(content, bytes):
        raise InputError(f"sheet: applies only to a workbook, and {name} is none. Leave it out.")
    try:
        readings = frames.read(path, choices) if content is None else _read_file(content, choices, sheet)
        readings.values[np.isin(readings.values, rough_numbers(choices.missing))] = np.nan
        values, step_s, start_s = grid.evenly_spaced(readings, step_s, missing_is_dark)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    trace = Trace(values, step_s, f"{name} ({readings.description}{', missing as dark' * missing_is_dark})", start_s)
    if message := unlogged_nights(trace):
        warn(f"{name}: {message}")
    return trace


def _content_of(path: PathLike) -> str | bytes:
    """The text, or a workbook's bytes."""
    check_line_lengths(path)
    data = read_bytes(path, MAX_TRACE_BYTES)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_TRACE_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path}: is a damaged gzip file ({error}). Download it again.") from None
        if len(data) > MAX_TRACE_BYTES:
            raise InputError(f"{path}: unpacks to over {MAX_TRACE_BYTES // 2**20} MiB. Shorten it.")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an old or protected Excel file. Save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        return data
    text = decode(data, path).rstrip("\x1a")  # DOS tools end a file with that.
    if "\0" not in text:
        return text
    # A logger that loses power leaves a run of NULs, and what it had written of that line cannot be trusted.
    return re.sub(r"(?m)^[^\n\0]*\0{2,}(?=[^\n\0])", "", text).replace("\0", "")


def _read_file(content: str | bytes, choices: "Choices", sheet: str | None) -> "Readings":
    from ehdd_gym.traces import logger, rows, solar_formats

    if isinstance(content, bytes):
        return logger.read(rows.from_workbook(content, sheet), choices)
    # A standard file that a spreadsheet has rewritten may still be a readable table.
    if readings := solar_formats.read(content, choices):
        return readings
    if re.match(r'\s*\[?\s*\{\s*"', content):
        raise InputError("is JSON, and not from PVGIS. Save it as CSV, or load it with pandas and pass a Series.")
    return logger.read(rows.from_text(content, choices.decimal), choices)


def as_trace(source: TraceLike) -> Trace:
    if isinstance(source, Trace):
        return source
    if isinstance(source, str | os.PathLike) or is_pandas(source):
        return read_trace(source)
    if isinstance(source, dict) and set(source) - {"start_s"} == {"values", "step_s", "source"}:
        return Trace(**cast(dict[str, Any], source))  # As an env's spec stores it.
    if hasattr(source, "values") and hasattr(source, "step_s"):
        return Trace(source.values, source.step_s)
    return Trace(source)
