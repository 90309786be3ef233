"""A fixed policy's gain g and bias h in every state, with a proven error: the Poisson equation g + h = r + P h.

In a closed class, let z be any distribution, and x the solution of x = r + P x − z·x. Then z·x is the gain, and x is
the bias plus a constant. With z the stationary distribution, that constant is the gain too. A residual of at most δ
moves the gain by at most δ, and the difference between x in a state and in the class's chosen one by at most 2 δ t,
where t is the mean number of slots from the one to the other, as `limit` proves it.

A state in no class has g = P g and h = r − g + P h. Errors there add up over the slots until a class is entered.
"""

from typing import NamedTuple

import numpy as np

from solvers.occupancy.chain import PolicyChain
from solvers.occupancy.limit import CesaroLimit, within
from solvers.occupancy.solver import ROUNDING, OccupancySolver, Step

_TOLERANCE = 4e-7
_LABEL = "Finding the bias"


class Poisson(NamedTuple):
    """The tables are [block, reachable state]."""

    bias: np.ndarray
    gain: np.ndarray | float  # one number, where all the states are in one class
    bias_error: float
    gain_error: float


def _solve(step: Step, b: np.ndarray, allowed: float, most_sweeps: float) -> tuple[np.ndarray, float]:
    """Return an x for x = b + M x, and a bound on its residual's largest entry, which aims to be within `allowed`."""
    solver = OccupancySolver(step, 1.0, b, b, most_sweeps)
    largest = solver.solve_entrywise(allowed, _LABEL)
    return solver.x, largest + ROUNDING * float(np.abs(solver.x).max() + np.abs(b).max())


def _in_the_classes(chain: PolicyChain, limit: CesaroLimit, rewards: np.ndarray, unit: float) -> Poisson:
    """Both tables are 0 outside the classes."""
    classes, expect = limit.classes, within(chain.expect, limit.classes.is_recurrent)
    slots = max(float(classes.slots_to_chosen.max()), 1.0)
    stationary, distance = classes.each_on_its_own(_TOLERANCE / 100)

    def step(values: np.ndarray, result: np.ndarray) -> None:
        expect(values, result)
        result -= classes.means(stationary, values)

    x, residual = _solve(step, rewards * classes.is_recurrent, _TOLERANCE * unit / (8 * slots), limit.most_sweeps)
    gain = classes.means(stationary, x)
    return Poisson(x - gain, gain, 4 * residual * slots + distance * float(np.ptp(x)), residual)


def solve_poisson(chain: PolicyChain, limit: CesaroLimit, rewards: np.ndarray, unit: float) -> Poisson:
    """The errors are tolerated in this `unit` of reward."""
    inside, is_transient = _in_the_classes(chain, limit, rewards, unit), ~limit.classes.is_recurrent
    if not is_transient.any():
        return inside
    expect = within(chain.expect, is_transient)

    def extended(table: np.ndarray, own_terms: np.ndarray | float, allowed: float) -> tuple[np.ndarray, float]:
        """Return the table with the entries in no class solved for, and the residual of that."""
        expect(table, entering := np.empty(chain.shape))
        x, residual = _solve(expect, entering + own_terms * is_transient, allowed, limit.most_sweeps)
        return table + x, residual

    to_enter, residual = extended(np.zeros(chain.shape), 1.0, 0.01)
    slots = float(to_enter.max()) / (1 - residual) if residual < 1 else np.inf
    gain, gain_residual = extended(inside.gain * ~is_transient, 0.0, _TOLERANCE * unit / (8 * slots**2))
    bias, bias_residual = extended(inside.bias, rewards - gain, _TOLERANCE * unit / (8 * slots))
    gain_error = inside.gain_error + gain_residual * slots
    return Poisson(bias, gain, inside.bias_error + (gain_error + bias_residual) * slots, gain_error)
