"""The long-run distribution of a policy's chain, which is its Cesàro limit from the start, with a proven error.

Within one closed class, let z be any distribution, r = zP − z its residual, and t(s) the mean number of slots from s
to one chosen state of the class. For any f, the Poisson equation h = f − πf + Ph has a solution with |h| ≤ span(f) · t,
and zf − πf = −r·h. So z is within Σ |r| t of the class's stationary distribution π, in total variation.

Any u with u − Pu ≥ δ > 0 away from the chosen state proves that t ≤ (u − u(chosen)) / δ, and a rough solve finds one.
If that holds in every state, it also proves that there is just one closed class, as there usually is. Otherwise the
classes are found from the chain's graph, and each is weighed by the chance of ending in it.
"""

import numpy as np

from ehdd_gym.errors import TooLargeError
from solvers.occupancy.chain import PolicyChain
from solvers.occupancy.classes import TRANSIENT, closed_classes
from solvers.occupancy.solver import ROUNDING, OccupancySolver, Step
from solvers.occupancy.vectors import dot

TOLERANCE = 4e-7
_MOST_STATE_SWEEPS, _MOST_SWEEPS = 4e9, 50_000
# One closed class is assumed for this many sweeps of each solve, which most chains do not need.
_SWEEPS_AS_ONE_CLASS = 400
# The residual at which a distribution is good enough to give the mean time between visits to a state.
_ROUGH_RESIDUAL = 1e-9
_LEAST_DELTA = 0.2


class UnprovenError(TooLargeError):
    """A chain settles too slowly for its long run to be proven."""


def _unproven() -> UnprovenError:
    return UnprovenError('The batteries settle too slowly for the long run to be proven. Leave method as "auto".')


def within(step: Step, is_kept: np.ndarray) -> Step:
    """The same step, on some of the states."""

    def masked(vector: np.ndarray, result: np.ndarray) -> None:
        step(vector, result)
        result *= is_kept

    return step if is_kept.all() else masked


class Classes:
    """Closed classes, each with its own stationary distribution. `weights` are the chances of ending in them."""

    def __init__(self, chain: PolicyChain, labels: np.ndarray, most_sweeps: float) -> None:
        self._chain, self._most_sweeps, self.is_recurrent = chain, most_sweeps, labels != TRANSIENT
        self._labels, self._count = np.maximum(labels, 0), int(labels.max()) + 1
        self._weights: np.ndarray
        self._weights, self._weights_error = self._absorption() if self._count > 1 else (np.ones(1), 0.0)
        guess = chain.first_slot[1] if chain.long_run_start is None else chain.long_run_start
        self._day = day = chain.day if self._count == 1 and self.is_recurrent.all() else None
        # Every class starts with the same mass, which the steps keep, so that each is found as precisely.
        self._solver = OccupancySolver(
            chain.step, 1.0, np.zeros(chain.shape), self._normalised(guess), most_sweeps, day.forwards if day else None
        )
        if not self._solver.solve(_ROUGH_RESIDUAL, "Finding the long run"):
            raise _unproven()
        self.slots_to_chosen = self._hitting_times(self._normalised(self._solver.x))

    def _by_class(self, masses: np.ndarray) -> np.ndarray:
        if self._count == 1:
            return np.array([masses.sum(where=self.is_recurrent)])
        return np.bincount(self._labels[self.is_recurrent], masses[self.is_recurrent], self._count)

    def means(self, stationary: np.ndarray, values: np.ndarray) -> np.ndarray | float:
        """Return the values' mean in each state's class, or 0 outside the classes. It is one number if it can be."""
        if self._count == 1 and self.is_recurrent.all():
            return dot(stationary, values)
        return self._by_class(stationary * values)[self._labels] * self.is_recurrent

    def each_on_its_own(self, tolerance: float) -> tuple[np.ndarray, float]:
        """Return every class's stationary distribution, in one table, and a distance that holds for each."""
        return self._weighted(np.ones(self._count), 0.0, tolerance)

    def _normalised(self, masses: np.ndarray) -> np.ndarray:
        masses = np.maximum(masses, 1e-100) * self.is_recurrent
        return masses / self._by_class(masses)[self._labels]

    def _absorption(self) -> tuple[np.ndarray, float]:
        """From the mean visits to the transient states. Whatever mass their residual leaves out may end anywhere."""
        chain, is_transient = self._chain, ~self.is_recurrent
        start, arriving = chain.first_slot[1], np.empty(chain.shape)
        first = start * is_transient
        solver = OccupancySolver(within(chain.step, is_transient), 1.0, first, first, self._most_sweeps)
        solver.solve(ROUNDING, "Weighing the closed classes")
        chain.step(solver.x, arriving)
        error = solver.residual_norm + ROUNDING * float(np.abs(solver.x).sum())
        if not error <= TOLERANCE / 2:
            raise _unproven()
        return np.maximum(self._by_class(start + arriving), 0.0), error

    def _hitting_times(self, stationary: np.ndarray) -> np.ndarray:
        """At least the mean slots from each state to the likeliest state of its class."""
        chain, labels = self._chain, self._labels.ravel()
        greatest = np.zeros(self._count)
        np.maximum.at(greatest, labels, stationary.ravel())
        likeliest = np.flatnonzero(stationary.ravel() == greatest[labels])
        chosen = likeliest[np.unique(labels[likeliest], return_index=True)[1]]
        # A slot costs 1, and a visit to the chosen state refunds the mean time between visits, so the mean cost is 0.
        costs, is_checked = self.is_recurrent.astype(float), self.is_recurrent.copy()
        costs.flat[chosen] -= 1 / greatest
        is_checked.flat[chosen] = False
        step = within(chain.expect, self.is_recurrent)
        solver = OccupancySolver(step, 1.0, costs, costs, self._most_sweeps, self._day.backwards if self._day else None)
        tolerance = 0.05 * is_checked.sum()
        while True:
            is_solved = solver.solve(max(tolerance, 0.1), "Proving the long run")
            delta = 1 - solver.residual.max(where=is_checked, initial=0.0) - ROUNDING * np.abs(solver.x).max()
            if delta >= _LEAST_DELTA:
                return np.maximum(solver.x - solver.x.flat[chosen][self._labels], 0.0) / delta
            if not is_solved or tolerance < 0.1:
                raise _unproven()
            tolerance = min(tolerance, solver.residual_norm) / 5

    def long_run(self, tolerance: float) -> tuple[np.ndarray, float]:
        """A distribution and its distance from the truth, which is within the tolerance unless that is out of reach."""
        return self._weighted(self._weights, self._weights_error, tolerance)

    def _weighted(self, weights: np.ndarray, weights_error: float, tolerance: float) -> tuple[np.ndarray, float]:
        moved, can_improve = np.empty(self._chain.shape), True
        while True:
            distribution = self._normalised(self._solver.x) * weights[self._labels]
            self._chain.step(distribution, moved)
            unsettled = dot(np.abs(moved - distribution), self.slots_to_chosen)
            distance = unsettled + ROUNDING * dot(distribution, self.slots_to_chosen) + weights_error
            if distance <= tolerance or not can_improve:
                return distribution, distance
            before = self._solver.residual_norm
            self._solver.solve(before * min(tolerance / distance, 1.0) / 3, "Finding the long run")
            can_improve = self._solver.residual_norm < before / 2


class CesaroLimit:
    """Raises `UnprovenError` if it cannot be found to `TOLERANCE`. `distance` is in total variation."""

    def __init__(self, chain: PolicyChain) -> None:
        most_sweeps = min(_MOST_STATE_SWEEPS / (chain.numbering.n_blocks * chain.numbering.block_size), _MOST_SWEEPS)
        self.most_sweeps = most_sweeps
        try:
            self._prove(Classes(chain, np.zeros(chain.shape, np.int32), min(_SWEEPS_AS_ONE_CLASS, most_sweeps)))
        except UnprovenError:
            self._prove(Classes(chain, closed_classes(chain), most_sweeps))

    def _prove(self, classes: Classes) -> None:
        self.classes = classes
        self.distribution, self.distance = classes.long_run(TOLERANCE)
        if not self.distance <= TOLERANCE:
            raise _unproven()

    def tighten(self, tolerance: float) -> None:
        """As far towards this distance as rounding and the sweeps allow."""
        distribution, distance = self.classes.long_run(tolerance)
        if distance < self.distance:
            self.distribution, self.distance = distribution, distance
