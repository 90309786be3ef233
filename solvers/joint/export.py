"""The explicit MDP of a small scenario, for checking our answers with another solver."""

from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

from ehdd_gym import spaces
from ehdd_gym.model import Model
from ehdd_gym.resources import check_memory, spell_count
from solvers.joint.layout import strides
from solvers.joint.sizing import count_branches, most_useful_units
from solvers.joint.transitions import spending_outcomes


class _Arguments(NamedTuple):
    R: np.ndarray
    Q: "scipy.sparse.csr_matrix"
    beta: float
    s_indices: np.ndarray
    a_indices: np.ndarray


class ExportedMDP(_Arguments):
    """The arguments of QuantEcon's `DiscreteDP`, in state-action-pair form: `DiscreteDP(*mdp)`.

    `states` has each state's observation, `actions` each action's units, and `start` the first state's law.
    """

    states: np.ndarray
    actions: np.ndarray
    start: np.ndarray
    note: str


def _retention(model: Model, kind: int) -> np.ndarray:
    retention = model.battery.retention
    return np.eye(model.scenario.battery_capacity + 1) if retention is None else retention[kind]


def _check_size(model: Model) -> None:
    scenario = model.scenario
    _, n_levels, n_harvests = scenario.sensor_shape
    job, remedy = f"The explicit MDP ({spell_count(scenario.n_states)} states)", "Export fewer sensors or levels."
    check_memory(100 * scenario.n_sensors * scenario.n_states, job, remedy)
    moves = 1.0
    for kind in model.kind:
        moves *= np.count_nonzero(model.channel_matrix[kind]) * np.count_nonzero(model.harvest_matrix[kind])
        moves *= np.count_nonzero(_retention(model, kind), axis=1).max()
    bytes_per_branch = 20 * moves + 100 * (n_levels * n_harvests) ** scenario.n_sensors
    check_memory(int(count_branches(model, most_useful_units(model)) * bytes_per_branch), job, remedy)


def _spending_matrix(
    model: Model, actions: np.ndarray, s_indices: np.ndarray, a_indices: np.ndarray
) -> "scipy.sparse.csr_matrix":
    """From each state-action pair to the state with what is left in the batteries."""
    n_sensors, (n_batteries, n_levels, n_harvests) = model.scenario.n_sensors, model.scenario.sensor_shape
    outcomes = spending_outcomes(model, actions)
    spent_units = outcomes.drops[:, None] // strides(n_batteries, n_sensors) % n_batteries
    battery_strides = strides(n_batteries * n_levels * n_harvests, n_sensors) * n_levels * n_harvests
    state_drops = spent_units @ battery_strides

    counts = np.diff(outcomes.starts)[a_indices]
    pair_starts = np.append(0, np.cumsum(counts))
    # Each pair's entries run through the outcomes of its action.
    outcome = np.arange(pair_starts[-1]) + np.repeat(outcomes.starts[a_indices] - pair_starts[:-1], counts)
    columns = np.repeat(s_indices, counts) - state_drops[outcome]
    shape = len(s_indices), model.scenario.n_states
    return scipy.sparse.csr_matrix((outcomes.probabilities[outcome], columns, pair_starts), shape=shape)


def _refill_matrix(model: Model, kind: int) -> "scipy.sparse.csr_matrix":
    """One sensor's move from its state after spending to its next state."""
    sparse, shape = scipy.sparse, model.scenario.sensor_shape
    kept, level, harvest = np.indices(shape).reshape(len(shape), -1)
    next_states = np.ravel_multi_index((model.refill[kind, kept, harvest], level, harvest), shape)
    arrival = sparse.identity(len(kept), format="csr")[next_states]
    losses, moves = sparse.csr_matrix(_retention(model, kind)), sparse.csr_matrix(model.condition_matrix(kind))
    matrix = sparse.kron(losses, moves, format="csr") @ arrival
    matrix.eliminate_zeros()
    return matrix


def explicit_mdp(model: Model, note: str) -> ExportedMDP:
    _check_size(model)
    scenario = model.scenario
    states = np.column_stack(np.unravel_index(np.arange(scenario.n_states), spaces.state_sizes(scenario)))
    _, channel_levels, harvest_levels = spaces.split_states(states)
    actions = spaces.joint_actions(scenario.n_sensors, scenario.battery_capacity, most_useful_units(model))
    s_indices, a_indices = map(np.ascontiguousarray, np.nonzero(spaces.affordable(model.most_units(states), actions)))
    reward = model.slot_reward.of_network(channel_levels[s_indices], actions[a_indices])
    reward -= model.penalty(actions.sum(axis=1))[a_indices]

    refill = reduce(partial(scipy.sparse.kron, format="csr"), (_refill_matrix(model, kind) for kind in model.kind))
    transitions = _spending_matrix(model, actions, s_indices, a_indices) @ refill
    transitions.sort_indices()

    mdp = ExportedMDP(reward, transitions, scenario.discount, s_indices, a_indices)
    own_start = model.channel_start[model.kind, channel_levels] * model.harvest_start[model.kind, harvest_levels]
    mdp.states, mdp.actions, mdp.note = states, actions, note
    mdp.start = (own_start / (scenario.battery_capacity + 1)).prod(axis=1)
    return mdp
