"""Readings from pandas: a user's Series or DataFrame, or a table from pvlib."""

from typing import Any

import numpy as np
import pandas as pd

from ehdd_gym.errors import InputError
from ehdd_gym.traces import times
from ehdd_gym.traces.calendar import Times
from ehdd_gym.traces.choices import Choices
from ehdd_gym.traces.columns import Columns
from ehdd_gym.traces.grid import Readings
from ehdd_gym.traces.header import TIME_KINDS
from ehdd_gym.traces.names import date_parts, is_counter_name, is_id_name
from ehdd_gym.traces.series import check_one_series
from ehdd_gym.traces.table import cell_kind

_SAMPLE_ROWS = 2000


def times_of_index(index: Any, day_first: bool | None = None) -> Times | None:
    """None where the index holds no times."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        stamps = [] if pd.api.types.is_numeric_dtype(index) else list(map(str, index))
        if not stamps or cell_kind(stamps[0]) not in ("date", "clock"):
            return None
        return times.parse_stamps(stamps, range(1, len(stamps) + 1), day_first)
    if index.hasnans:
        raise InputError(f"sample {index.isna().argmax() + 1}: has no time. Fill it in or drop the row.")
    seconds = index.as_unit("us").asi8 / 1e6
    if isinstance(index, pd.TimedeltaIndex):
        return Times(seconds)
    # Standard time keeps the sun at the same hour all year.
    offset_us = (index.tz_localize(None).as_unit("us").asi8 - index.as_unit("us").asi8).min() if len(index) else 0
    return Times(seconds + offset_us / 1e6, has_dates=True, has_clock=True)


def _values_of(column: pd.Series) -> np.ndarray:
    try:
        return pd.to_numeric(column).to_numpy(dtype=float, na_value=np.nan, copy=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"column {column.name!r}: is not all numbers ({error}). Put NaN for the others.") from None


def read_table(table: pd.DataFrame, found: Times | None, kind: str, column: str | int | None) -> Readings:
    def first_cells(position: int) -> list[str]:
        cells = table.iloc[:_SAMPLE_ROWS, position]
        return [f"{cell:.10g}" if isinstance(cell, float) else str(cell) for cell in cells]

    columns = Columns([[str(name) for name in table.columns]], first_cells, [])
    named = [position for position, name in enumerate(columns.names) if not (date_parts(name) or is_counter_name(name))]
    numeric = [position for position in named if len(columns.first_numbers(position))]
    position = columns.guess(numeric) if column is None else columns.find(column, numeric)
    values = _values_of(table.iloc[:, position])
    if column is None:
        columns.check_guess(position, numeric, values, found.seconds if found else None)
    return Readings(values, found, None, f"{kind}, column {columns.label(position)}")


def read(data: pd.Series | pd.DataFrame, choices: Choices) -> Readings:
    if choices.time is not None:
        raise InputError("time: applies to files. Make the times the index, as with set_index.")
    found = times_of_index(data.index, choices.day_first)
    if found is None and isinstance(data, pd.DataFrame):
        stamped = [name for name, own in data.head(1).items() if len(own) and cell_kind(str(own.item())) in TIME_KINDS]
        if len(stamped) > 1:
            raise InputError(f"has times in {stamped}. Make them the index, as with set_index.")
        if stamped:
            return read(data.set_index(stamped[0]), choices)
    data = data.mask(data.isin(choices.missing)) if choices.missing else data
    if isinstance(data, pd.Series):
        readings = Readings(_values_of(data), found, None, "unnamed" if data.name is None else f"named {data.name!r}")
    else:
        readings = read_table(data, found, "table", choices.column)
        labels = {repr(name): own for name, own in data.items() if own.dtype.kind == "O" or is_id_name(str(name))}
        if found:
            check_one_series(found, readings.values, {name: list(map(str, own)) for name, own in labels.items()}, True)
    source = "times from its index" if found else "no times in its index"
    return readings._replace(description=f"{readings.description}, {source}")
