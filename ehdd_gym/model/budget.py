"""The shared power budget: the penalty for passing it, and the trim that enforces it.

In the paper: Section III, equation (37), for the constraint, and Section III-B, equation (46), for the price.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from ehdd_gym.compiling import Index, compiled, jitable
from ehdd_gym.scenario import Scenario

Total = TypeVar("Total", float, np.ndarray)


class Budget(NamedTuple):
    units: float  # a whole number, though it can be too large for an int64
    unit_mw: float
    multiplier: float  # per mW of excess
    is_trimmed_to: bool  # under the "hard" constraint
    refunds_savings: bool  # under the "price" constraint
    limits_mean: bool  # under the "mean" constraint, where no slot has a limit or a penalty


def budget_of(scenario: Scenario, safe_multiplier: float) -> Budget:
    is_hard, limits_mean = scenario.constraint == "hard", scenario.constraint == "mean"
    multiplier = safe_multiplier if scenario.multiplier is None else scenario.multiplier
    return Budget(
        units=float(scenario.budget_units),
        unit_mw=scenario.unit_mw,
        multiplier=0.0 if is_hard or limits_mean else multiplier,
        is_trimmed_to=is_hard,
        refunds_savings=scenario.constraint == "price",
        limits_mean=limits_mean,
    )


@jitable
def excess_over(budget: Budget, total_units: Total) -> Total:
    """In mW, and negative within the budget."""
    return (total_units - budget.units) * budget.unit_mw


@jitable
def cost_of(budget: Budget, total_units: float) -> float:
    """Return the mW that the constraint is about: all the planned power under "mean", and otherwise any excess."""
    return total_units * budget.unit_mw if budget.limits_mean else max(excess_over(budget, total_units), 0.0)


@jitable
def penalty_for(budget: Budget, total_units: Total) -> Total:
    excess_mw = excess_over(budget, total_units)
    return budget.multiplier * (excess_mw if budget.refunds_savings else np.maximum(excess_mw, 0.0))


@jitable
def trim(units: np.ndarray, row: Index, excess_units: int) -> None:
    """Cut one row of [batch, sensor] in place: a unit at a time from the largest, the first sensor on a tie."""
    largest = 0
    for sensor in range(units.shape[1]):
        largest = max(largest, units[row, sensor])
    while excess_units > 0:
        for sensor in range(units.shape[1]):
            if excess_units > 0 and units[row, sensor] == largest:
                units[row, sensor] -= 1
                excess_units -= 1
        largest -= 1


@compiled(nogil=True)
def _trim_rows(units: np.ndarray, budget_units: float) -> None:
    for row in range(len(units)):
        total_units = 0
        for sensor in range(units.shape[1]):
            total_units += units[row, sensor]
        if total_units > budget_units:
            trim(units, row, total_units - int(budget_units))


def trimmed(budget: Budget, units: np.ndarray) -> np.ndarray:
    """A copy of a batch of actions, cut to the budget whatever the constraint is."""
    units = np.array(units, dtype=np.int64, order="C")
    _trim_rows(units, budget.units)
    return units
