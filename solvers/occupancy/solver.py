"""Solves x = b + η M x, where M is one step of a chain: the equation of an occupancy, and that of a value.

BiCGSTAB (van der Vorst, 1992) proposes an x in far fewer sweeps than repeating the equation takes. It is trusted for
nothing: the *residual*, the difference between the two sides, is measured afresh. Where BiCGSTAB fails, a small system
is solved by elimination, and for a large one the equation is repeated.

SciPy's BiCGSTAB stops on the 2-norm where the bounds need the 1-norm, and its passes over memory are not fused.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

from ehdd_gym.progress import Progress
from solvers.occupancy.shifted import StationaryEstimate
from solvers.occupancy.vectors import Sums, combine

# Writes M times its first argument into its second.
Step = Callable[[np.ndarray, np.ndarray], None]

# Rounding leaves a residual of about this share of x, in the 1-norm.
ROUNDING = 4e-15
# BiCGSTAB is given up after this many rounds without a new best residual, or when it is this much above its best.
_PATIENCE, _MOST_GROWTH = 40, 1e5
_MOST_ELIMINATED = 2500
# At η = 1 the matrix is singular, and elimination needs a little added to its diagonal.
_SHIFT = 1e-13


class OccupancySolver:
    """`x` is the best so far. `difference` is its residual, and `residual` the 1-norm of that."""

    def __init__(
        self, step: Step, discount: float, b: np.ndarray, first_x: np.ndarray, most_sweeps: float = math.inf
    ) -> None:
        self._step, self._discount, self._b, self._most_sweeps = step, discount, b, most_sweeps
        self.x, self.difference, self.sweeps = first_x.copy(), np.empty_like(first_x), 0
        self.residual = self._first_residual = self._measure(self.x, self.difference)
        self._estimate: StationaryEstimate | None = None

    def estimate_stationary(self) -> StationaryEstimate:
        """Only before solving, and where b is (1 − η) x. The estimate improves during the first run of BiCGSTAB."""
        self._estimate = StationaryEstimate(self._discount, self.x, self.difference)
        return self._estimate

    def until(self, tolerance: float, label: str) -> bool:
        """Whether the residual has come within the tolerance, or as near as rounding lets it."""
        is_small, stalls = self.x.size <= _MOST_ELIMINATED, 0
        with Progress(label) as progress:
            while self.residual > max(tolerance, floor := ROUNDING * float(np.abs(self.x).sum())):
                before, sweeps_before, target = self.residual, self.sweeps, max(tolerance, floor)
                if self.sweeps >= self._most_sweeps:
                    return False
                if not (is_small and "_factors" in vars(self)):
                    self._try(self._proposal(0.7 * target, progress))
                if self.residual > max(target, before / 10):
                    if is_small:
                        self._try(self._by_elimination())
                    else:
                        # As many sweeps as BiCGSTAB has just had, and more each time that it fails.
                        self._repeat(max(self.sweeps - sweeps_before, self.sweeps // 2), target, progress)
                stalls += self.residual > before / 2 and (is_small or self.residual < 100 * floor)
                if stalls > 2:
                    return self.residual < 100 * floor
        return True

    def _measure(self, x: np.ndarray, difference: np.ndarray) -> float:
        self._step(x, difference)
        self.sweeps += 1
        return combine(difference, self._discount, (1.0, self._b), (-1.0, x)).norm

    def _apply(self, vector: np.ndarray, result: np.ndarray, other: np.ndarray) -> Sums:
        """result ← (I − η M) vector."""
        self._step(vector, result)
        self.sweeps += 1
        return combine(result, -self._discount, (1.0, vector), other=other)

    def _report(self, progress: Progress, residual: float, tolerance: float) -> None:
        first = max(self._first_residual, 2 * tolerance)
        share = math.log(first / max(residual, tolerance)) / math.log(first / tolerance)
        progress.update(share, f"sweep {self.sweeps:,}")

    def _try(self, x: np.ndarray) -> None:
        difference = np.empty_like(x)
        if (residual := self._measure(x, difference)) < self.residual:
            self.x, self.difference, self.residual = x, difference, residual

    def _proposal(self, tolerance: float, progress: Progress) -> np.ndarray:
        """BiCGSTAB, in its usual symbols. `r` also holds s, the residual half way through a round."""
        r_hat, x = self.difference, self.x.copy()
        r, p, v, t = r_hat.copy(), r_hat.copy(), np.empty_like(x), np.empty_like(x)
        estimate, self._estimate = self._estimate, None
        rho, best, waited = combine(r, 1.0, (0.0, r_hat)).with_itself, self.residual, 0
        while rho and waited < _PATIENCE and self.sweeps < self._most_sweeps:
            if not (r_hat_dot_v := self._apply(p, v, r_hat).with_other):
                break
            alpha = rho / r_hat_dot_v
            if combine(r, 1.0, (-alpha, v)).norm <= tolerance:
                combine(x, 1.0, (alpha, p))
                break
            t_dot_s, t_dot_t, _ = self._apply(r, t, r)
            if not (t_dot_s and t_dot_t):
                break
            omega = t_dot_s / t_dot_t
            combine(x, 1.0, (alpha, p), (omega, r))
            if estimate:
                estimate.take_step(alpha, omega, r, v)
            next_rho, _, residual = combine(r, 1.0, (-omega, t), other=r_hat)
            if not tolerance < residual < _MOST_GROWTH * best:
                break
            beta = next_rho / rho * alpha / omega
            combine(p, beta, (1.0, r), (-beta * omega, v))
            if estimate:
                estimate.choose_direction(beta, r)
            rho, best, waited = next_rho, min(best, residual), 0 if residual < best else waited + 1
            self._report(progress, best, tolerance)
        return x

    @cached_property
    def _factors(self) -> Any:
        units, columns = np.eye(self.x.size), np.empty((self.x.size, self.x.size))
        for unit, column in zip(units, columns, strict=True):
            self._step(unit.reshape(self.x.shape), column.reshape(self.x.shape))
        return scipy.linalg.lu_factor((1 + _SHIFT) * units - self._discount * columns.T)

    def _by_elimination(self) -> np.ndarray:
        return self.x + scipy.linalg.lu_solve(self._factors, self.difference.ravel()).reshape(self.x.shape)

    def _repeat(self, sweeps: int, tolerance: float, progress: Progress) -> None:
        for _ in range(sweeps):
            if self.residual <= tolerance or self.sweeps >= self._most_sweeps:
                return
            # The chain may go round in a cycle. Holding some of x back ends that, and keeps the solution.
            combine(self.x, 1.0, (0.75 if self._discount == 1 else 1.0, self.difference))
            self.residual = self._measure(self.x, self.difference)
            self._report(progress, self.residual, tolerance)
