"""What a fixed policy's spending can do to the batteries, as the compiled loops read it."""

from typing import NamedTuple

import numpy as np

from solvers.joint.transitions import Outcomes, in_groups_of, spending_outcomes
from solvers.occupancy.kernels import PolicyTable
from solvers.occupancy.numbering import Numbering

_MOST_MERGED_ENTRIES = 4_000_000


class Spending(NamedTuple):
    """The table's entries are indices into the outcomes, of which each has an even number."""

    table: PolicyTable
    outcomes: Outcomes


def spending_by_action(numbering: Numbering, table: PolicyTable) -> Spending:
    outcomes = spending_outcomes(numbering.model, table.actions, numbering.battery_strides)
    return Spending(table, in_groups_of(2, outcomes))


def _as_matrix(starts: np.ndarray, columns: np.ndarray, values: np.ndarray, width: int) -> np.ndarray:
    counts = np.diff(starts).astype(np.int64)
    cases = np.repeat(np.arange(len(counts)), counts) * width + columns
    return np.bincount(cases, values, len(counts) * width).reshape(-1, width)


def merged_by_row(spending: Spending) -> Spending:
    """For a mixed policy that reads only the batteries: one entry for each row, with its actions' outcomes merged.

    Many actions can end in the same drop, so a sweep then has several times less to do. It no longer shows which action
    was taken. Any other policy's spending comes back as it is.
    """
    table, outcomes = spending
    if not (table.by_row and len(table.starts)):
        return spending
    drops, index_of_drop = np.unique(outcomes.drops, return_inverse=True)
    n_rows, n_actions = len(table.starts) - 1, len(table.actions)
    if n_rows * max(n_actions, len(drops)) > _MOST_MERGED_ENTRIES:
        return spending
    action_by_row = _as_matrix(table.starts, table.entries, table.probabilities, n_actions)
    drop_by_action = _as_matrix(outcomes.starts, index_of_drop, outcomes.probabilities, len(drops))
    drop_by_row = action_by_row @ drop_by_action
    is_listed = drop_by_row > 0
    # A row with an odd number of outcomes gets one more, which cannot happen.
    rows, indices = np.nonzero(np.column_stack([is_listed, is_listed.sum(axis=1) % 2]))
    starts = np.searchsorted(rows, np.arange(n_rows + 1)).astype(np.uint64)
    merged = Outcomes(starts, np.append(drops, 0)[indices], np.pad(drop_by_row, ((0, 0), (0, 1)))[rows, indices])
    return Spending(PolicyTable(table.actions, True, np.arange(n_rows, dtype=table.entries.dtype)), merged)
