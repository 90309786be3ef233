"""The standard irradiance formats: recognised here, and read by pvlib."""

import re
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ehdd_gym.errors import InputError, require
from ehdd_gym.traces import frames, times
from ehdd_gym.traces.calendar import Times, regularity
from ehdd_gym.traces.choices import Choices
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
# A station's name, and then its latitude, longitude and height.
_PLACE = r"\A.*\n\s*-?[\d.]+\s+-?[\d.]+\s+-?[\d.]+\s+"
_FORMATS = (
    _Format("EPW", r"(?s)\A\W*LOCATION\W.*DATA PERIODS", "read_epw", {}, "ghi", False),
    _Format("TMY3", r"\A.*\nDate \(MM/DD/YYYY\),Time \(HH:MM\),", "read_tmy3", _UNMAPPED, "GHI (W/m^2)"),
    _Format("TMY2", r"\A ?\d{5} .* [NS] +\d+ +\d+ [EW] +\d+ +\d+ +-?\d+ *\n ?\d{20}", "read_tmy2", {}, "GHI", False),
    _Format("NSRDB", r"\ASource,Location ID,.*\n.*\nYear,Month,Day,", "read_nsrdb_psm4", _UNMAPPED, "GHI"),
    _Format("PVGIS", r"(?s)\ALatitude \(decimal degrees\):.*\ntime\(UTC\),", "read_pvgis_tmy", _CSV, "G(h)"),
    _Format("PVGIS", r"(?s)\ALatitude \(decimal degrees\):.*\ntime,", "read_pvgis_hourly", _CSV, "G(i)"),
    _Format("PVGIS", r'(?s)\A\s*\{.*"(months_selected|tmy_hourly)"', "read_pvgis_tmy", _JSON, "G(h)", False),
    _Format("PVGIS", r'(?s)\A\s*\{.*"hourly"', "read_pvgis_hourly", _JSON, "G(i)", False),
    _Format("SURFRAD", rf"{_PLACE}m\s+version", "read_surfrad", _UNMAPPED, "dw_solar", False),
    _Format("SOLRAD", rf"{_PLACE}-?\d+\s+version", "read_solrad", {}, "ghi"),
    _Format("MIDC", r"\ADATE \(MM/DD/YYYY\),[A-Z]{3},.*\n\d\d/\d\d/\d{4},", "read_midc", {}, None),
    # A raw file's rows may be longer than its header. A decimal point shows that no comma stands for one.
    _Format(
        "MIDC", r"\A(.*,)?Year,DOY,[A-Z]{3},.*\n.*\d\.\d", "read_midc", {"raw_data": True, "index_col": False}, None
    ),
    _Format("SRML", r"\A\d{5}\t\d{4}(\t\d{4}\t0)+\s*\n", "read_srml", {}, None),
    _Format(
        "CRN", r"\A\s*\d{5}([ \t]+\d{8}[ \t]+\d{4}){2}([ \t]+\S+){18} *\n", "read_crn", _UNMAPPED, "SOLAR_RADIATION"
    ),
    _Format("BSRN", r"\A\*[UC]0001", "read_bsrn", {}, "ghi", False),
    _Format("CAMS", r"(?m)^# Observation period;", "read_cams", _UNMAPPED, "GHI"),
    _Format("SolarAnywhere", r"\A.*\nObservationTime\(LST\),", "read_solaranywhere", _UNMAPPED, None),
)
_PVGIS_COMPONENTS = ["Gb(i)", "Gd(i)", "Gr(i)"]


def read(text: str, choices: Choices) -> Readings | None:
    """None where the text is in no standard format, or is better read as a plain table."""
    head = _without_empty_lines(text[:30_000])
    found = next((candidate for candidate in _FORMATS if re.search(candidate.signature, head)), None)
    if found is None or (found.is_table and choices.time is not None):
        return None
    if choices.time is not None:
        raise InputError(f"time: a file in the {found.name} format has its times in a fixed place. Leave time out.")
    iotools = require("pvlib.iotools", "traces")
    try:
        table = _completed(_with_pvlib(iotools, text, found), found)
        stamps = _times(table, found)
    except Exception as error:  # pvlib's parsers fail in too many ways to list.
        if found.is_table:
            return None
        cause = " ".join(str(error).split())[:120]
        raise InputError(f"looks like {found.name}, but pvlib cannot read it ({cause}). Download it again.") from None
    column = choices.column
    if found.column in table.columns and (column is None or str(column).casefold() == "ghi"):
        column = found.column
    readings = frames.read_table(table, stamps, found.name, column)
    if found.name in ("EPW", "TMY2"):
        readings.values[readings.values == 9999] = np.nan
    return readings._replace(description=f"{readings.description}, times as that format gives them")


def _without_empty_lines(text: str) -> str:
    return re.sub(r"(?m)^[ \t,]*\n", "", text)


def _in_fixed_widths(text: str, widths: list[int], header_lines: int) -> str:
    """pvlib cuts these formats at fixed places, so a file whose spacing has changed is spaced anew."""
    lines = text.splitlines()
    for number in range(header_lines, len(lines)):
        cells = list(zip(lines[number].split(), widths, strict=False))
        if any(len(cell) > width for cell, width in cells):
            raise ValueError("a cell is wider than the format allows")
        lines[number] = "".join(cell.rjust(width) for cell, width in cells)
    return "\n".join(lines) + "\n"


def _with_pvlib(iotools: Any, text: str, found: _Format) -> Any:
    # PVGIS ends its table with an empty line; elsewhere they only get in the way.
    text = re.sub(r"\n[\s,]*\n(?=\d{8}:)", "\n", text) if found.name == "PVGIS" else _without_empty_lines(text)
    # pvlib tells the wider files of SOLRAD's Madison station by their name.
    is_madison = found.name == "SOLRAD" and len(text.split("\n", 3)[2].split()) > len(iotools.solrad.WIDTHS)
    # A plain copy, since pvlib guesses at encodings and would fetch a name that begins with "http".
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        copy = Path(folder) / ("msn" if is_madison else "trace")
        if found.name == "SOLRAD":
            text = _in_fixed_widths(text, iotools.solrad.MADISON_WIDTHS if is_madison else iotools.solrad.WIDTHS, 2)
        elif found.name == "CRN":
            text = _in_fixed_widths(text, iotools.crn.WIDTHS, 0)
        copy.write_bytes(text.encode("ascii", errors="replace"))
        result = getattr(iotools, found.reader)(str(copy), **found.options)
    return result[0] if isinstance(result, tuple) else result


def _completed(table: Any, found: _Format) -> Any:
    if found.name == "PVGIS" and "G(i)" not in table.columns and set(_PVGIS_COMPONENTS) <= set(table.columns):
        table["G(i)"] = table[_PVGIS_COMPONENTS].sum(axis=1, skipna=False)
    if found.name == "SRML":
        # pvlib drops these two, but a column's position counts them.
        table.insert(0, "day", table.index.day_of_year)
        table.insert(1, "time", table.index.strftime("%H:%M"))
    return table


def _times(table: Any, found: _Format) -> Times:
    if found.name == "TMY3":
        # pvlib's index puts 29 February on top of 1 March.
        stamps = times.joined_stamps(*(table.iloc[:, position].tolist() for position in (0, 1)))
        return times.parse_stamps(stamps, range(len(stamps)), day_first=False)
    stamped = frames.times_of_index(table.index)
    if stamped and found.name == "EPW" and table["minute"].nunique() > 1:
        stamped = stamped._replace(seconds=stamped.seconds + 60.0 * table["minute"].to_numpy())
    if stamped is None or (found.is_table and regularity(stamped)[0] > 0):
        raise ValueError("its times are missing or repeat")
    return stamped
