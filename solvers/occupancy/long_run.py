"""A policy's long-run error rate and spending, from the distribution that the joint state settles to.

Nothing bounds how slowly a chain may settle, so the distance that is left is estimated. It is the residual, times how
far the distribution has had to move for each unit of residual so far, times a margin.
"""

from dataclasses import dataclass

import numpy as np

from ehdd_gym.errors import TooLargeError
from solvers.occupancy.chain import PolicyChain
from solvers.occupancy.solver import SMALLEST_RESIDUAL, OccupancySolver

_TOLERANCE, _RELATIVE_TOLERANCE = 8e-7, 1e-4
_MARGIN, _LEAST_SLOWNESS = 20.0, 10.0
_MOST_STATE_SWEEPS, _MOST_SWEEPS = 4e9, 200_000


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
    model, table, level_vectors = chain.model, chain.table, chain.numbering.channel_levels()
    visits = chain.visits(distribution)
    visits /= visits.sum()
    actions, vectors = np.nonzero(visits)
    rates = model.fusion_errors.mean_rates(level_vectors[vectors], table.actions[actions], visits[actions, vectors])
    shares, total_units, unit_mw = visits.sum(axis=1), table.actions.sum(axis=1), model.scenario.unit_mw
    return LongRun(
        value=rates.error,
        # Half of the distance is misplaced, among slots whose P_e differ by at most a half.
        error_bound=rates.error_bound + distance / 4,
        false_alarm_rate=rates.false_alarm,
        miss_rate=rates.miss,
        mean_power_mw=float(shares @ total_units) * unit_mw,
        consumed_power_mw=float(shares @ table.actions @ model.transmit_probability[model.kind]) * unit_mw,
        violation_rate=float(shares[total_units > model.spendable_units].sum()),
    )


def long_run_of(chain: PolicyChain) -> LongRun:
    """Raises `TooLargeError` if the distribution would take too long to settle."""
    n_states = chain.numbering.n_slabs * chain.numbering.slab_size
    solver = OccupancySolver(chain, 1.0, most_sweeps=min(_MOST_STATE_SWEEPS / n_states, _MOST_SWEEPS))
    tolerance, slowness = _TOLERANCE, _LEAST_SLOWNESS
    while True:
        distribution, residual = solver.distribution.copy(), solver.residual
        if not solver.until(tolerance / (2 * _MARGIN * slowness), "Finding the long run"):
            raise TooLargeError(f"The batteries have not settled in {solver.sweeps:,} sweeps.")
        is_at_rounding = solver.residual <= SMALLEST_RESIDUAL or solver.residual == residual
        slowness = max(
            slowness, float(np.abs(solver.distribution - distribution).sum()) / max(residual, SMALLEST_RESIDUAL)
        )
        distance = _MARGIN * slowness * max(solver.residual, SMALLEST_RESIDUAL)
        if distance <= tolerance or is_at_rounding:
            figures = _figures(chain, solver.distribution, distance)
            tolerance = _RELATIVE_TOLERANCE * figures.value
            if distance <= tolerance or solver.residual <= 100 * SMALLEST_RESIDUAL:
                return figures
