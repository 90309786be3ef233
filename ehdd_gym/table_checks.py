"""Checks on the tables that a user gives a scenario, whose sizes depend on its other fields."""

from collections.abc import Sequence
from itertools import groupby, pairwise
from operator import itemgetter

import numpy as np

from ehdd_gym.errors import InputError

_ROW_SUM_TOLERANCE = 1e-6

Rows = Sequence[Sequence[float]]


def _has_shape(rows: Rows, n_rows: int, n_columns: int) -> bool:
    return len(rows) == n_rows and all(len(row) == n_columns for row in rows)


def check_chain(field: str, rows: Rows, levels: int, levels_field: str) -> None:
    """`levels_field` is the field that sets the number of levels."""
    if not _has_shape(rows, levels, levels):
        raise InputError(
            f"{field}: give {levels} rows of {levels} entries, as {levels_field} has {levels} levels; "
            f"or change {levels_field}."
        )
    matrix = np.array(rows)
    faults = np.abs(matrix.sum(axis=1) - 1) > _ROW_SUM_TOLERANCE
    if faults.any():
        row = int(np.argmax(faults))
        by_column = np.allclose(matrix.sum(axis=0), 1, rtol=0, atol=_ROW_SUM_TOLERANCE)
        remedy = "Its columns do sum to 1: transpose it" if by_column else "Rescale it"
        raise InputError(
            f"{field}: row {row} sums to {matrix[row].sum():.8g}, not 1. "
            f"{remedy}, so that each row holds the moves from one level."
        )


def check_reward_table(rows: Rows, levels: int, capacity: int) -> None:
    if not _has_shape(rows, levels, capacity + 1):
        raise InputError(
            f"reward_table: give {levels} rows, one for each channel level, of {capacity + 1} entries, for 0 to "
            f"{capacity} units. A table does not follow the other fields, so set reward_table=None while you "
            "change them, and then make it again with ehdd_gym.tabulate_reward."
        )


def rises_from_zero(values: Sequence[float] | np.ndarray) -> bool:
    return values[0] == 0 and all(low < high for low, high in pairwise(values))


def check_clock(
    times_s: Sequence[float] | np.ndarray,
    edges: Sequence[float] | np.ndarray | None,
    scale: float | None,
    n_levels: int,
) -> None:
    remedy = "Fit it again, or remove trace_times_s, trace_edges and trace_scale."
    if edges is None or scale is None or not len(times_s) == len(edges) == n_levels:
        raise InputError(
            f"trace_times_s: needs trace_scale, and a time and one of trace_edges for each of the {n_levels} "
            f"harvest_units. {remedy}"
        )
    groups = [
        (time_s, [edge for _, edge in own]) for time_s, own in groupby(zip(times_s, edges, strict=True), itemgetter(0))
    ]
    if any(abs(time_s - slot * 86_400 / len(groups)) > 1e-3 for slot, (time_s, _) in enumerate(groups)):
        raise InputError(f"trace_times_s: must go from 0 through one day in even steps, in seconds. {remedy}")
    if not all(rises_from_zero(own) for _, own in groups):
        raise InputError(f"trace_edges: must rise from 0 within each of trace_times_s. {remedy}")
