"""An estimate of a chain's stationary distribution that comes from its discounted solve, at no cost in sweeps.

From the same first x, the equations with the matrices I − η M and η (I − M) have the same residual, and the matrices
differ by the *shift* (η − 1) I. So BiCGSTAB builds one Krylov space for both, and the second solution follows from the
first one's vectors (Frommer, "BiCGStab(l) for families of shifted linear systems", 2003). The symbols are BiCGSTAB's.
"""

import numpy as np

from solvers.occupancy.vectors import combine


class StationaryEstimate:
    """`x` is only a place to start from, and may have diverged.

    Its residual is the discounted solve's times `_scale / _pi`, which undo the shift in that solve's two polynomials.
    """

    def __init__(self, discount: float, x: np.ndarray, residual: np.ndarray) -> None:
        self._shift, self.x, self._p = discount - 1, x.copy(), residual.copy()
        # With NumPy's floats a breakdown ends in NaN, and not in an error.
        self._pi = self._last_pi = self._scale = self._last_alpha = np.float64(1.0)
        self._beta = 0.0

    @np.errstate(all="ignore")
    def take_step(self, alpha: float, omega: float, s: np.ndarray, v: np.ndarray) -> None:
        """Follow the discounted solve's step along p and s."""
        pi, shift, scale = self._pi, self._shift, self._scale
        next_pi = (1 + alpha * shift) * pi + alpha * self._beta / self._last_alpha * (pi - self._last_pi)
        damping = 1 / np.float64(1 + omega * shift)
        own_alpha, own_omega = alpha * pi / next_pi, omega * damping
        combine(self.x, 1.0, (own_alpha, self._p), (own_omega * scale / next_pi, s))
        # p ← p − ω v for this system, whose v is the fall in its residual over α. The round began at r = s + α v.
        weight = -own_omega * scale / own_alpha
        combine(self._p, 1.0, (weight * (1 / pi - 1 / next_pi), s), (weight * alpha / pi, v))
        self._pi, self._last_pi, self._scale, self._last_alpha = next_pi, pi, scale * damping, np.float64(alpha)

    @np.errstate(all="ignore")
    def choose_direction(self, beta: float, r: np.ndarray) -> None:
        """Follow its choice of the next p."""
        self._beta = beta
        combine(self._p, beta * (self._last_pi / self._pi) ** 2, (self._scale / self._pi, r))
