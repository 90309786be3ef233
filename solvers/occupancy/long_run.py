"""A policy's long-run error rate and spending, from the distribution that the joint state settles to.

The proven distance covers the powers and both kinds of error too, but each slot's own split between false alarms and
misses is less precise than its P_e.
"""

from dataclasses import dataclass

import numpy as np

from solvers.occupancy.chain import PolicyChain
from solvers.occupancy.limit import CesaroLimit
from solvers.occupancy.solver import ROUNDING

# The long run takes more sweeps than a discounted value does, so its limit is lower, unless it is asked for.
MOST_STATES = 1_200_000
# A tiny P_e should keep its first digits too.
_RELATIVE_TOLERANCE = 1e-4


@dataclass(frozen=True)
class LongRun:
    """`ErrorProbability` explains the fields, and adds how they were found."""

    value: float
    error_bound: float
    false_alarm_rate: float
    miss_rate: float
    mean_power_mw: float
    consumed_power_mw: float
    violation_rate: float


def _figures(chain: PolicyChain, distribution: np.ndarray, distance: float) -> LongRun:
    model, (levels, plans, shares) = chain.model, chain.slots_in(chain.visits(distribution))
    rates = model.fusion_errors.mean_rates(levels, plans, shares)
    total_units, unit_mw = plans.sum(axis=1), model.scenario.unit_mw
    return LongRun(
        value=rates.error,
        # That share of the time may be misplaced, among slots whose P_e differ by at most a half.
        error_bound=rates.error_bound + distance / 2 + ROUNDING * rates.error,
        false_alarm_rate=rates.false_alarm,
        miss_rate=rates.miss,
        mean_power_mw=float(shares @ total_units) * unit_mw,
        consumed_power_mw=float(shares @ plans @ model.transmit_probability[model.kind]) * unit_mw,
        violation_rate=float(shares[total_units > model.slot_limit_units].sum()),
    )


def long_run_of(chain: PolicyChain) -> LongRun:
    """Raises `UnprovenError` if the chain settles too slowly."""
    limit, chain.known_limit = chain.known_limit or CesaroLimit(chain), None
    figures = _figures(chain, limit.distribution, limit.distance)
    if limit.distance <= 2 * _RELATIVE_TOLERANCE * figures.value:
        return figures
    limit.tighten(_RELATIVE_TOLERANCE * figures.value)
    return _figures(chain, limit.distribution, limit.distance)
