"""`read_trace`: a file in any supported format, recognised by its content."""

import os
from typing import Any, TypeAlias, cast

from numpy.typing import ArrayLike

from ehdd_gym.errors import InputError, check_choice, check_positive, require
from ehdd_gym.files import PathLike, decode, read_bytes
from ehdd_gym.traces.trace import Trace

MAX_TRACE_BYTES = 2**30

# What `read_trace` returned, the path of a file for it, or the readings themselves.
TraceLike: TypeAlias = Trace | PathLike | ArrayLike


def read_trace(
    path: PathLike,
    column: str | int | None = None,
    *,
    step_s: float | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    sheet: str | None = None,
) -> Trace:
    """Read TMY2, TMY3, EPW, NSRDB, PVGIS, SURFRAD, MIDC, or a logger's CSV, TSV or xlsx file.

    The options are needed only where a message asks for them.

    Args:
        path: The file.
        column: The readings' name, or their position from 0.
        step_s: The step of a file without times. One with times is averaged into slots this long.
        decimal: The decimal mark, `"."` or `","`.
        day_first: Whether 03/04 is in April.
        sheet: A workbook's sheet.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("site.csv").write_text("time,ghi\\n2024-06-01 09:00,410\\n2024-06-01 10:00,560\\n")
        >>> trace = read_trace("site.csv")
        >>> trace.values.tolist(), trace.step_s
        ([410.0, 560.0], 3600.0)
    """
    require("pandas", "traces")
    from ehdd_gym.traces import grid, logger, rows, solar_formats

    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    step_s = None if step_s is None else check_positive("step_s", step_s)
    data = read_bytes(path, MAX_TRACE_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an old or protected Excel file. Save it as .xlsx or CSV.")
    text = None if data.startswith(b"PK\x03\x04") else decode(data, path)
    try:
        if text is None:
            readings = logger.read(rows.from_workbook(data, sheet), column, decimal, day_first)
        else:
            del data
            # A standard file that a spreadsheet has rewritten may still be a readable table.
            readings = solar_formats.read(text, column) or logger.read(
                rows.from_text(text, decimal), column, decimal, day_first
            )
        values, step_s = grid.evenly_spaced(readings, step_s)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return Trace(values, step_s, f"{path} ({readings.description})")


def as_trace(source: TraceLike) -> Trace:
    if isinstance(source, Trace):
        return source
    if isinstance(source, str | os.PathLike):
        return read_trace(source)
    if isinstance(source, dict) and set(source) == {"values", "step_s", "source"}:
        return Trace(**cast(dict[str, Any], source))  # As an env's spec stores it.
    if hasattr(source, "values") and hasattr(source, "step_s"):
        return Trace(source.values, source.step_s)
    return Trace(source)
