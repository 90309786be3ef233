"""One sensor under a fixed policy, as an explicit sparse matrix, for a battery that settles slowly.

Sweeps need as many steps as the battery takes to forget its start, which for K units can be K². Elimination does not
care. In the long run the matrix I − P is singular, so a discount just below 1 is solved for, and the callers correct
for it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

from ehdd_gym.model import Model
from solvers.core.criterion import criterion_of
from solvers.local.spending import mean_over_sending, units_left

_SHIFT, _ROUNDS = 1e-11, 3
# Smaller chances of a loss are left out, which keeps the matrix banded.
_NEGLIGIBLE = 1e-18
_MOST_ENTRIES = 2e7


def _retention(model: Model, kind: int) -> Any:
    if (retention := model.battery.retention) is None:
        return scipy.sparse.eye_array(model.scenario.battery_capacity + 1)
    return scipy.sparse.csr_array(retention[kind] * (retention[kind] > _NEGLIGIBLE))


def can_eliminate(model: Model, kind: int) -> bool:
    """Return whether the matrix is small enough."""
    moves = np.count_nonzero(model.channel_matrix[kind]) * np.count_nonzero(model.harvest_matrix[kind])
    return bool(2.0 * moves * _retention(model, kind).nnz <= _MOST_ENTRIES)


def _transitions(model: Model, kind: int, plans: np.ndarray) -> Any:
    """Return P between a sensor's states, for plans of [battery, channel level, harvest level]."""
    sparse, (battery, level, harvest) = scipy.sparse, np.indices(plans.shape)

    def to_batteries(batteries: np.ndarray) -> Any:
        targets = np.ravel_multi_index((batteries, level, harvest), plans.shape).ravel()
        return sparse.eye_array(plans.size, format="csr")[targets]

    left = units_left(model.battery.drain, kind, battery, plans)
    spending = mean_over_sending(model.transmit_probability[kind], *map(to_batteries, left))
    levels = sparse.kron(sparse.csr_array(model.channel_matrix[kind]), sparse.csr_array(model.harvest_matrix[kind]))
    return spending @ sparse.kron(_retention(model, kind), levels) @ to_batteries(model.refill[kind, battery, harvest])


def _factored(model: Model, transitions: Any, discount: float = 1.0) -> Any:
    matrix = (1 + _SHIFT * (discount == 1)) * scipy.sparse.eye_array(transitions.shape[0]) - discount * transitions
    # The states are in order of their batteries, so the matrix of a large battery is a narrow band as it stands.
    n_batteries, n_levels, n_harvests = model.scenario.sensor_shape
    order = "NATURAL" if n_batteries > n_levels * n_harvests else "COLAMD"
    return scipy.sparse.linalg.splu(scipy.sparse.csc_array(matrix), order)


def sum_over_future(model: Model, kind: int, plans: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return Σ_{t ≥ 0} (η P)^t · change, in the shape of the plans. In the long run it is rough, and relative."""
    criterion = criterion_of(model.scenario)
    total = _factored(model, _transitions(model, kind, plans), criterion.discount).solve(change.ravel())
    return criterion.relative(total.reshape(1, *plans.shape))[0]


def long_run_distribution(
    model: Model, kind: int, policies: np.ndarray, chances: Sequence[float], start: np.ndarray
) -> np.ndarray:
    """Return where a sensor settles that follows each policy's plans with these chances. It has the start's shape."""
    transitions = sum(chance * _transitions(model, kind, own) for chance, own in zip(chances, policies, strict=True))
    factors, distribution = _factored(model, transitions), start.ravel()
    # Each round keeps the limit, and shrinks all else by about the shift times the slots that it takes to die out.
    for _ in range(_ROUNDS):
        distribution = factors.solve(distribution, trans="T")
        distribution /= distribution.sum()
    # Rounding can move mass between levels that never meet. Their shares are known, since they start stationary.
    settled = distribution.reshape(start.shape)
    return settled * start.sum(axis=0) / np.maximum(settled.sum(axis=0), 1e-300)
