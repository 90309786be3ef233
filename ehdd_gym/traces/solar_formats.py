"""The standard irradiance formats: recognised here, and read by pvlib."""

import re
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ehdd_gym.errors import InputError, require
from ehdd_gym.traces.columns import choose_column, find_column
from ehdd_gym.traces.grid import Readings


class _Format(NamedTuple):
    name: str
    signature: str  # searched for in the file's first lines
    reader: str
    options: dict[str, Any]
    column: str | None  # global horizontal irradiance, where it has a fixed name
    is_table: bool = True  # whether the logger reader can stand in for pvlib


_UNMAPPED = {"map_variables": False}
_CSV, _JSON = ({**_UNMAPPED, "pvgis_format": name} for name in ("csv", "json"))
_FORMATS = (
    _Format("EPW", r"(?s)\A\W*LOCATION\W.*DATA PERIODS", "read_epw", {}, "ghi", False),
    _Format("TMY3", r"\A.*\nDate \(MM/DD/YYYY\),Time \(HH:MM\),", "read_tmy3", _UNMAPPED, "GHI (W/m^2)"),
    _Format("TMY2", r"\A ?\d{5} .* [NS] +\d+ +\d+ [EW] +\d+ +\d+ +-?\d+ *\n ?\d{20}", "read_tmy2", {}, "GHI", False),
    _Format("NSRDB", r"\ASource,Location ID,.*\n.*\nYear,Month,Day,", "read_nsrdb_psm4", _UNMAPPED, "GHI"),
    _Format("PVGIS", r"(?s)\ALatitude \(decimal degrees\):.*\ntime\(UTC\),", "read_pvgis_tmy", _CSV, "G(h)"),
    _Format("PVGIS", r"(?s)\ALatitude \(decimal degrees\):.*\ntime,", "read_pvgis_hourly", _CSV, "G(i)"),
    _Format("PVGIS", r'(?s)\A\s*\{.*"months_selected"', "read_pvgis_tmy", _JSON, "G(h)", False),
    _Format("PVGIS", r'(?s)\A\s*\{.*"hourly"', "read_pvgis_hourly", _JSON, "G(i)", False),
    _Format(
        "SURFRAD",
        r"\A.*\n\s*-?[\d.]+\s+-?[\d.]+\s+-?[\d.]+\s+m\s+version",
        "read_surfrad",
        _UNMAPPED,
        "dw_solar",
        False,
    ),
    _Format("MIDC", r"\ADATE \(MM/DD/YYYY\),[A-Z]{3},.*\n\d\d/\d\d/\d{4},", "read_midc", {}, None),
    _Format("MIDC", r"\A(.*,)?Year,DOY,[A-Z]{3},", "read_midc", {"raw_data": True}, None),
)


def read(text: str, column: str | int | None) -> Readings | None:
    """None where the text is in no standard format."""
    head = re.sub(r"(?m)^[ \t,]*\n", "", text[:30_000])
    found = next((candidate for candidate in _FORMATS if re.search(candidate.signature, head)), None)
    if found is None:
        return None
    iotools = require("pvlib.iotools", "traces")
    try:
        table = _with_pvlib(getattr(iotools, found.reader), text, found)
        names = [str(name) for name in table.columns]
        if found.column in names and (column is None or str(column).casefold() == "ghi"):
            position = names.index(found.column)
        else:
            position = choose_column(names, list(range(len(names)))) if column is None else find_column([names], column)
        values = table.iloc[:, position].to_numpy(dtype=float, copy=True)
        if table.index.hasnans:
            raise ValueError("a row has no time")
        seconds = table.index.tz_localize(None).as_unit("s").asi8.astype(float)
    except InputError:
        raise
    except Exception as error:  # pvlib's parsers fail in too many ways to list.
        if found.is_table:
            return None
        cause = " ".join(str(error).split())[:120]
        raise InputError(f"looks like {found.name}, but pvlib cannot read it ({cause}). Download it again.") from None
    if found.name in ("EPW", "TMY2"):
        values[values == 9999] = np.nan
    if found.name == "EPW" and table["minute"].nunique() > 1:
        seconds += 60.0 * table["minute"].to_numpy()
    return Readings(values, seconds, None, f"{found.name}, column {names[position]!r}", has_dates=True)


def _with_pvlib(reader: Any, text: str, found: _Format) -> Any:
    # PVGIS ends its table with an empty line; elsewhere they only get in the way.
    text = text if found.name == "PVGIS" else re.sub(r"(?m)^[ \t,]*\n", "", text)
    # A plain copy, since pvlib guesses at encodings and would fetch a name that begins with "http".
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        copy = Path(folder) / "trace"
        copy.write_bytes(text.encode("ascii", errors="replace"))
        result = reader(str(copy), **found.options)
    return result[0] if isinstance(result, tuple) else result
