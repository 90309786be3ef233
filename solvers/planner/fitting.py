"""Fits W by simulated policy iteration, with least-squares temporal differences (LSTD; Bradtke and Barto, 1996).

A plan depends only on the differences between the values of batteries at the same levels. So networks are simulated in
pairs. The second of a pair meets the same random numbers as the first, but once took another plan, and the fit is to
the difference between the two (differential training; Bertsekas, 1997). Whatever depends on the levels alone cancels,
and with it most of the noise.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

from ehdd_gym.dynamics import stream_keys
from ehdd_gym.model import SENT, SILENT, Model
from ehdd_gym.progress import Progress
from ehdd_gym.spaces import row_keys, split_states
from solvers.core.criterion import criterion_of
from solvers.core.rollouts import started_networks
from solvers.local.spending import indices_left, mean_over_sending
from solvers.planner.effort import Effort
from solvers.planner.features import VALUE_TERMS, draw_factors, own_basis
from solvers.planner.policy import FittedPolicy
from solvers.planner.products import mean_products, products_at

_SLOTS_A_ROUND = 16
_FEWEST_PAIRS, _MOST_PAIRS_PER_LOCAL_STATE = 16, 20
# As if so many more samples had asked for no change.
_RIDGE_SAMPLES = 1.0
# Networks live for this many time constants, so that the fit covers the start and the long run too.
_LIFETIME = 4


class _Samples(NamedTuple):
    """Each has the axes [first or second, sample, …]. Local states are given by their flat indices in a local table."""

    left: np.ndarray  # [sensor]: what a slot left
    rewards: np.ndarray  # of the next slot
    next_left: np.ndarray  # [SILENT or SENT, sensor]: what that slot may leave


def _possible_states(model: Model, states: np.ndarray, plans: np.ndarray) -> np.ndarray:
    """Return the indices of the local states that the plans may leave, as [batch, SILENT or SENT, sensor]."""
    return np.stack(indices_left(model, (model.kind, *split_states(states)), plans), axis=1)


class _Remembered:
    """A policy's `act`, which searches once for each state. Pairs are often equal, and states come again."""

    def __init__(self, policy: FittedPolicy) -> None:
        self._policy, self._places = policy, dict[bytes, int]()
        self._plans = np.zeros((0, policy.scenario.n_sensors), np.int64)

    def __call__(self, states: np.ndarray) -> np.ndarray:
        keys, known = row_keys(states), self._places
        places = np.array([known.setdefault(key, len(known)) for key in keys], np.int64)
        distinct, rows = np.unique(places, return_index=True)
        self._plans = np.vstack([self._plans, self._policy.act(states[rows[distinct >= len(self._plans)]])])
        return self._plans[places]


class _Pairs:
    """Pairs of networks that run on from round to round. The first half of the rows are the first of each pair."""

    def __init__(self, model: Model, n_pairs: int, generator: np.random.Generator) -> None:
        self._model, self._n_pairs, self._generator = model, n_pairs, generator
        # A second network's other plan need not keep the budget, so nothing may trim it.
        untrimmed = model.scenario.replace(constraint="penalty")
        self._networks = started_networks(untrimmed, np.tile(stream_keys(generator, n_pairs), 2))
        self._end_probability = 1 / criterion_of(model.scenario).time_constant_slots

    def _with_other_plans(self, plans: np.ndarray, largest_plan: int) -> np.ndarray:
        """Return the plans, with a random one for each second network that equals its first or whose time is up."""
        model, generator, states = self._model, self._generator, self._networks.states
        first, second = np.split(states, 2)
        is_up = generator.random(self._n_pairs) < self._end_probability
        (pairs,) = np.nonzero((first == second).all(axis=1) | is_up)
        second[pairs], n_sensors = first[pairs], len(model.kind)
        drawn = generator.integers(np.minimum(model.most_units(first[pairs]), largest_plan) + 1)
        # About two sensors change, or a tenth of a large network.
        is_changed = generator.random(drawn.shape) < max(min(0.5, 2 / n_sensors), 0.1)
        plans = plans.copy()
        plans[self._n_pairs + pairs] = np.where(is_changed, drawn, plans[pairs])
        return plans

    def play(self, policy: FittedPolicy, slots: int) -> _Samples:
        model, networks, samples = self._model, self._networks, []
        act = _Remembered(policy)
        plans = act(networks.states)
        for _ in range(slots):
            (ended,) = np.nonzero(self._generator.random(self._n_pairs) < self._end_probability / _LIFETIME)
            networks.restart(np.concatenate([ended, self._n_pairs + ended]))
            plans[ended] = act(networks.states[ended])
            plans = self._with_other_plans(plans, policy.parameters.largest_plan)
            possible = _possible_states(model, networks.states, plans)
            left = np.where(networks.step(plans).transmitted, possible[:, SENT], possible[:, SILENT])
            plans = act(networks.states)
            rewards, next_left = policy.rewards(networks.states, plans), _possible_states(model, networks.states, plans)
            by_member = [np.reshape(own, (2, self._n_pairs, *own.shape[1:])) for own in (left, rewards, next_left)]
            differs = (by_member[0][0] != by_member[0][1]).any(axis=1)
            samples.append([own[:, differs] for own in by_member])
        return _Samples(*(np.concatenate(own, axis=1) for own in zip(*samples, strict=True)))


def _count_differences(left: np.ndarray, n_states: int) -> "scipy.sparse.csr_array":
    """Return how many more of the first network's sensors than of the second's are in each local state.

    `left` is [first or second, sample, sensor], and the result is [sample, local state].
    """
    sample, sensor = np.nonzero(left[0] != left[1])
    entries, places = np.repeat([1.0, -1.0], len(sample)), (np.tile(sample, 2), left[:, sample, sensor].ravel())
    return scipy.sparse.csr_array((entries, places), shape=(left.shape[1], n_states))


def _product_differences(policy: FittedPolicy, samples: _Samples) -> tuple[np.ndarray, np.ndarray]:
    """Return the first's products less the second's, as (at what a slot left, their mean at what the next leaves)."""
    model, factors, prior_h1 = policy.physics, policy._value_factors, policy.scenario.prior_h1
    now = products_at(factors, samples.left[0]) - products_at(factors, samples.left[1])
    later = np.zeros_like(now)
    for chance, fires in zip((1 - prior_h1, prior_h1), model.fire_probability[model.kind].T, strict=True):
        first, second = (mean_products(factors, left, fires) for left in samples.next_left)
        later += chance * (first - second)
    return now, later


def _corrected(
    policy: FittedPolicy, samples: _Samples, basis: "scipy.sparse.csr_array", step_size: float
) -> FittedPolicy:
    """Solve for the change in W that leaves the temporal differences uncorrelated with the features."""
    model, discount = policy.physics, criterion_of(policy.scenario).discount
    n_states, n_columns = basis.shape
    sends = np.repeat(model.transmit_probability, n_states // model.n_kinds)  # [local state]

    own = _count_differences(samples.left, n_states)
    if_silent, if_sent = (_count_differences(samples.next_left[:, :, outcome], n_states) for outcome in (SILENT, SENT))
    own_drop = own - discount * scipy.sparse.csr_array(mean_over_sending(sends, if_silent, if_sent))
    products, next_products = _product_differences(policy, samples)
    product_drop = products - discount * next_products

    errors = samples.rewards[0] - samples.rewards[1]
    errors -= own_drop @ policy._own_values.ravel() + product_drop @ policy._value_weights.ravel()
    matrix = np.block(
        [
            [(basis.T @ (own.T @ own_drop) @ basis).toarray(), basis.T @ (own.T @ product_drop)],
            [(basis.T @ (own_drop.T @ products)).T, products.T @ product_drop],
        ]
    )
    wanted, change = np.concatenate([basis.T @ (own.T @ errors), products.T @ errors]), np.zeros(len(matrix))
    # Many columns are for local states that no sample met, and stay as they are.
    (seen,) = np.nonzero(matrix.any(axis=1) | (wanted != 0))
    matrix = matrix[seen][:, seen] + _RIDGE_SAMPLES * np.eye(len(seen))
    change[seen] = step_size * np.linalg.solve(matrix, wanted[seen])
    return replace(
        policy,
        _own_values=policy._own_values + (basis @ change[:n_columns]).reshape(policy._own_values.shape),
        _value_weights=policy._value_weights + change[n_columns:].reshape(policy._value_weights.shape),
    )


def _affordable_pairs(first: FittedPolicy, operations: float, effort: Effort) -> float:
    return operations / first.operations_with(VALUE_TERMS) / (2 * _SLOTS_A_ROUND * len(effort.step_sizes))


def can_fit(first: FittedPolicy, operations: float, effort: Effort) -> bool:
    """Return whether a fit is affordable. The fewest pairs may take a few times the operations that were meant."""
    return (
        first._own_values.size <= effort.most_local_states
        and 4 * _affordable_pairs(first, operations, effort) >= _FEWEST_PAIRS
    )


def fit(first: FittedPolicy, operations: float, effort: Effort, generator: np.random.Generator) -> FittedPolicy:
    """Return a fitted policy, starting from one whose W is a sum, in at most about so many operations."""
    model, basis = first.physics, own_basis(first._own_values)
    most_pairs = min(effort.most_pairs, _MOST_PAIRS_PER_LOCAL_STATE * first._own_values.size)
    pairs = _Pairs(
        model, int(np.clip(_affordable_pairs(first, operations, effort), _FEWEST_PAIRS, most_pairs)), generator
    )
    seen = pairs.play(first, _SLOTS_A_ROUND // 2).left.reshape(-1, len(model.kind))
    if not seen.size:  # No plan changes what a battery keeps.
        return first
    factors = draw_factors(model, first.parameters.largest_plan, seen, generator)
    policy = replace(first, _value_factors=factors, _value_weights=np.zeros(factors.shape[-2:]))
    with Progress("Fitting lookahead's value") as progress:
        for done, step_size in enumerate(effort.step_sizes):
            progress.update(done / len(effort.step_sizes))
            policy = _corrected(policy, pairs.play(policy, _SLOTS_A_ROUND), basis, step_size)
    return policy
