"""Solves x = b + η M x, where M is one step of a chain: the equation of an occupancy, and that of a value.

The *residual* of an x is b + η M x − x, and one product with M is a *sweep*. There are three methods.
Where the sun goes round a day, they are first tried on the far smaller equation that `day` leaves.

1. BiCGSTAB (van der Vorst, 1992) usually needs far the fewest sweeps, but it can fail. It only proposes an x, which is
   kept if its residual, measured afresh, is smaller.
2. Where it fails on a small system, Gaussian elimination takes over.
3. Where it fails on a large one, x is replaced by b + η M x again and again, which is slow but sure.

SciPy's BiCGSTAB stops on the 2-norm where our bounds need the 1-norm, and it passes over memory more often.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

from ehdd_gym.progress import Progress
from solvers.occupancy.shifted import StationaryEstimate
from solvers.occupancy.vectors import Sums, combine

# Writes M times its first argument into its second.
Step = Callable[[np.ndarray, np.ndarray], None]

# One of the passes of a `Day`.
Pass = Callable[[float, np.ndarray, np.ndarray | None], np.ndarray]

# Rounding leaves a residual of about this share of x, in the 1-norm.
ROUNDING = 4e-15
# BiCGSTAB is given up after this many rounds without a new best residual, or when it is this much above its best.
_PATIENCE, _MOST_GROWTH = 40, 1e5
# The most unknowns of a system that counts as small.
_MOST_ELIMINATED = 2500
# At η = 1 the matrix is singular, and elimination needs a little added to its diagonal.
_SHIFT = 1e-13
# The solver measures the residual's sum. Its largest entry is seldom more than so many times its mean.
_LARGEST_OVER_MEAN, _MOST_TIGHTENINGS = 100, 6


class OccupancySolver:
    """`x` is the best solution so far, `residual` is its residual, and `residual_norm` is the 1-norm of that."""

    def __init__(
        self,
        step: Step,
        discount: float,
        b: np.ndarray,
        first_x: np.ndarray,
        most_sweeps: float = math.inf,
        day_pass: Pass | None = None,
    ) -> None:
        self._day_pass = day_pass
        self._step, self._discount, self._b, self._most_sweeps = step, discount, b, most_sweeps
        self.x, self.residual, self.sweeps = first_x.copy(), np.empty_like(first_x), 0
        self.residual_norm = self._first_norm = self._find_residual(self.x, self.residual)
        self._is_small = self.x.size <= _MOST_ELIMINATED
        self._lu_factors: Any = None
        self._estimate: StationaryEstimate | None = None

    def estimate_stationary(self) -> StationaryEstimate:
        """Return an estimate of the stationary distribution, which improves during the first run of BiCGSTAB.

        Call it before solving, and only where b is (1 − η) times the first x.
        """
        self._estimate = StationaryEstimate(self._discount, self.x, self.residual)
        return self._estimate

    def solve(self, tolerance: float, label: str) -> bool:
        """Improve x, and return whether the residual's norm is within the tolerance, or as small as rounding allows."""
        stalls = 0
        with Progress(label) as progress:
            while True:
                rounding = ROUNDING * float(np.abs(self.x).sum())
                target, norm_before = max(tolerance, rounding), self.residual_norm
                if not norm_before > target:
                    return True
                if self.sweeps >= self._most_sweeps:
                    return False
                self._improve(target, progress)
                # Far from rounding, repeating the equation is sure to get on in the end, so that is no stall.
                is_near_rounding = self.residual_norm < 100 * rounding
                stalls += self.residual_norm > norm_before / 2 and (self._is_small or is_near_rounding)
                if stalls > 2:
                    return is_near_rounding

    def solve_entrywise(self, allowed: float, label: str) -> float:
        """Improve x until no entry of the residual is above `allowed`, if that can be done. Return the largest."""
        tolerance = allowed * max(self.x.size / _LARGEST_OVER_MEAN, 1)
        for _ in range(_MOST_TIGHTENINGS):
            self.solve(tolerance, label)
            if (largest := float(np.abs(self.residual).max())) <= allowed:
                break
            tolerance = self.residual_norm * allowed / largest / 2
        return largest

    def _improve(self, target: float, progress: Progress) -> None:
        """Try BiCGSTAB, and then a surer method unless that has met the target or gained a factor of ten."""
        norm_before, sweeps_before = self.residual_norm, self.sweeps
        if day_pass := self._day_pass:
            self._keep_if_better(self._by_days(day_pass, 0.7 * target, progress))
            if self.residual_norm <= max(target, norm_before / 10):
                return
            self._day_pass = None
        if self._lu_factors is None:
            self._keep_if_better(self._by_bicgstab(0.7 * target, progress))
        if self.residual_norm <= max(target, norm_before / 10):
            return
        if self._is_small:
            self._keep_if_better(self._by_elimination())
        else:
            # It gets as many sweeps as BiCGSTAB has just had, and more each time that BiCGSTAB fails.
            self._repeat_equation(max(self.sweeps - sweeps_before, self.sweeps // 2), target, progress)

    def _find_residual(self, x: np.ndarray, residual: np.ndarray) -> float:
        """Write b + η M x − x into `residual`, and return its 1-norm."""
        self._step(x, residual)
        self.sweeps += 1
        return combine(residual, self._discount, (1.0, self._b), (-1.0, x)).norm

    def _keep_if_better(self, x: np.ndarray) -> None:
        residual = np.empty_like(x)
        if (norm := self._find_residual(x, residual)) < self.residual_norm:
            self.x, self.residual, self.residual_norm = x, residual, norm

    def _multiply(self, vector: np.ndarray, product: np.ndarray, other: np.ndarray) -> Sums:
        """Write A · vector into `product`, where A = I − η M, and return its dot products with `other` and itself."""
        self._step(vector, product)
        self.sweeps += 1
        return combine(product, -self._discount, (1.0, vector), other=other)

    def _by_days(self, day_pass: Pass, tolerance: float, progress: Progress) -> np.ndarray:
        """Return a proposal for x. Its change solves the equation with the residual for b, given the right dawn."""
        change = self.residual.copy()

        def dawn_to_dawn(dawn: np.ndarray, following: np.ndarray) -> None:
            change.fill(0.0)
            following[:] = day_pass(self._discount, change, dawn)

        dawn = day_pass(self._discount, change, None)
        at_dawn = OccupancySolver(dawn_to_dawn, 1.0, dawn, dawn, self._most_sweeps - self.sweeps)
        if at_dawn.residual_norm > tolerance:
            dawn = at_dawn._by_bicgstab(tolerance, progress)
        change[:] = self.residual
        day_pass(self._discount, change, dawn)
        self.sweeps += at_dawn.sweeps + 2
        return np.add(change, self.x, out=change)

    def _by_bicgstab(self, tolerance: float, progress: Progress) -> np.ndarray:
        """Return a proposal for x. The symbols are the method's usual ones, and all vectors have x's shape."""
        x, r_hat = self.x.copy(), self.residual
        r, p, v, t = r_hat.copy(), r_hat.copy(), np.empty_like(x), np.empty_like(x)
        estimate, self._estimate = self._estimate, None
        rho = combine(r, 1.0, (0.0, r_hat)).with_itself
        best_norm, rounds_since_best = self.residual_norm, 0
        # A dot product of 0 is a breakdown of the method.
        while rho and rounds_since_best < _PATIENCE and self.sweeps < self._most_sweeps:
            # Step along p:  v = A p,  α = ρ / (r̂ · v),  s = r − α v.  From here on, `r` holds s.
            if not (r_hat_dot_v := self._multiply(p, v, r_hat).with_other):
                break
            alpha = rho / r_hat_dot_v
            if combine(r, 1.0, (-alpha, v)).norm <= tolerance:
                combine(x, 1.0, (alpha, p))
                break

            # Step along s:  t = A s,  ω = (t · s) / (t · t),  x ← x + α p + ω s,  r ← s − ω t.
            t_dot_s, t_dot_t, _ = self._multiply(r, t, r)
            if not (t_dot_s and t_dot_t):
                break
            omega = t_dot_s / t_dot_t
            combine(x, 1.0, (alpha, p), (omega, r))
            if estimate:
                estimate.take_step(alpha, omega, r, v)
            next_rho, _, norm = combine(r, 1.0, (-omega, t), other=r_hat)
            if not tolerance < norm < _MOST_GROWTH * best_norm:
                break

            # Choose the next direction:  ρ' = r̂ · r,  β = (ρ' / ρ) (α / ω),  p ← r + β (p − ω v).
            beta, rho = next_rho / rho * alpha / omega, next_rho
            combine(p, beta, (1.0, r), (-beta * omega, v))
            if estimate:
                estimate.choose_direction(beta, r)
            best_norm, rounds_since_best = (norm, 0) if norm < best_norm else (best_norm, rounds_since_best + 1)
            self._report(progress, best_norm, tolerance)
        return x

    def _by_elimination(self) -> np.ndarray:
        """Return x + A⁻¹ · residual. The first call builds M, a column at a time, and factors A."""
        if self._lu_factors is None:
            identity, columns = np.eye(self.x.size), np.empty((self.x.size, self.x.size))
            for unit_vector, column in zip(identity, columns, strict=True):
                self._step(unit_vector.reshape(self.x.shape), column.reshape(self.x.shape))
            self._lu_factors = scipy.linalg.lu_factor((1 + _SHIFT) * identity - self._discount * columns.T)
        return self.x + scipy.linalg.lu_solve(self._lu_factors, self.residual.ravel()).reshape(self.x.shape)

    def _repeat_equation(self, sweeps: int, tolerance: float, progress: Progress) -> None:
        """Replace x by b + η M x, which is x plus its residual, up to so many times."""
        # At η = 1 the chain may go round in a cycle for ever. A shorter step ends that, and keeps the solution.
        step_size = 0.75 if self._discount == 1 else 1.0
        for _ in range(sweeps):
            if self.residual_norm <= tolerance or self.sweeps >= self._most_sweeps:
                return
            combine(self.x, 1.0, (step_size, self.residual))
            self.residual_norm = self._find_residual(self.x, self.residual)
            self._report(progress, self.residual_norm, tolerance)

    def _report(self, progress: Progress, norm: float, tolerance: float) -> None:
        """The share that is done is that of the digits to be gained."""
        first_norm = max(self._first_norm, 2 * tolerance)
        share = math.log(first_norm / max(norm, tolerance)) / math.log(first_norm / tolerance)
        progress.update(share, f"sweep {self.sweeps:,}")
