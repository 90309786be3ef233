"""The explicit MDP of a small scenario, for checking our answers with another solver."""

from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

from ehdd_gym import spaces
from ehdd_gym.model import Model
from ehdd_gym.resources import check_memory, spell_count
from ehdd_gym.spaces import sizes_of
from solvers.core.criterion import criterion_of
from solvers.joint.layout import chains_of, strides
from solvers.joint.sizing import count_branches, most_useful_units
from solvers.joint.transitions import entries_of_rows, spending_outcomes


class _Arguments(NamedTuple):
    R: np.ndarray
    Q: "scipy.sparse.csr_matrix"
    beta: float
    s_indices: np.ndarray
    a_indices: np.ndarray


class ExportedMDP(_Arguments):
    """The arguments of QuantEcon's `DiscreteDP`, in state-action-pair form: `DiscreteDP(*mdp)`.

    Under `criterion="average"`, `beta` is 1, which `DiscreteDP` takes but cannot solve.

    Attributes:
        states: Each state's observation.
        actions: Each action's energy units, for each sensor.
        start: The probability that an episode starts in each state.
        note: What the MDP leaves out of the env.
    """

    states: np.ndarray
    actions: np.ndarray
    start: np.ndarray
    note: str

    def __repr__(self) -> str:
        return f"<ExportedMDP of {self.Q.shape[1]:,} states and {len(self.R):,} state-action pairs, beta={self.beta}>"


def _retention(model: Model, kind: int) -> np.ndarray:
    retention = model.battery.retention
    return np.eye(model.scenario.battery_capacity + 1) if retention is None else retention[kind]


def _check_size(model: Model) -> None:
    scenario, sizes = model.scenario, sizes_of(model.scenario)
    job, remedy = f"The explicit MDP ({spell_count(scenario.n_states)} states)", "Export fewer sensors or levels."
    check_memory(100 * scenario.n_sensors * scenario.n_states, job, remedy)
    chains = chains_of(model)
    moves = float(np.count_nonzero(chains.sun))
    for kind, chain in zip(model.kind, chains.own, strict=True):
        moves *= np.count_nonzero(chain) * np.count_nonzero(_retention(model, kind), axis=1).max()
    bytes_per_branch = 20 * moves + 100 * sizes.suns * sizes.conditions**scenario.n_sensors
    check_memory(int(count_branches(model, most_useful_units(model)) * bytes_per_branch), job, remedy)


def _battery_strides(model: Model) -> np.ndarray:
    """How far one unit in each battery moves a state's number."""
    sizes = sizes_of(model.scenario)
    return strides(sizes.batteries * sizes.conditions, len(model.kind)) * sizes.conditions


def _all_states(model: Model) -> np.ndarray:
    """In dictionary order, after a shared harvest level if there is one."""
    scenario = model.scenario
    *own_shape, n_suns = sizes_of(scenario)
    suns, *own_parts = np.unravel_index(np.arange(scenario.n_states), (n_suns, *own_shape * scenario.n_sensors))
    states = np.column_stack(own_parts)
    spaces.split_states(states).harvest_levels[:] += suns[:, None]
    return states


def _spending_matrix(
    model: Model, actions: np.ndarray, s_indices: np.ndarray, a_indices: np.ndarray
) -> "scipy.sparse.csr_matrix":
    """From each state-action pair to the state with what is left in the batteries."""
    outcomes = spending_outcomes(model, actions, _battery_strides(model))
    pair, outcome = entries_of_rows(outcomes.starts, a_indices)
    ends, shape = (pair, s_indices[pair] - outcomes.drops[outcome]), (len(s_indices), model.scenario.n_states)
    return scipy.sparse.csr_matrix((outcomes.probabilities[outcome], ends), shape=shape)


def _refill_matrix(model: Model, states: np.ndarray) -> "scipy.sparse.csr_matrix":
    """From the state after spending to the next: the losses, the levels' moves, and then the harvest."""
    sparse, chains = scipy.sparse, chains_of(model)
    factors = [chains.sun]
    for kind, chain in zip(model.kind, chains.own, strict=True):
        factors += [_retention(model, kind), chain]
    moves = reduce(partial(sparse.kron, format="csr"), map(sparse.csr_matrix, factors))
    kept, _, new_harvests = spaces.split_states(states)
    arrived_units = model.refill[model.kind, kept, new_harvests] - kept
    next_states = np.arange(len(states)) + arrived_units @ _battery_strides(model)
    matrix = moves @ sparse.identity(len(states), format="csr")[next_states]
    matrix.eliminate_zeros()
    return matrix


def _start_distribution(model: Model, states: np.ndarray) -> np.ndarray:
    _, channel_levels, harvest_levels = spaces.split_states(states)
    own = model.channel_start[model.kind, channel_levels] / (model.scenario.battery_capacity + 1)
    harvests = model.harvest_start[model.kind, harvest_levels]
    return own.prod(axis=1) * (harvests[:, 0] if model.scenario.shared_harvest else harvests.prod(axis=1))


def explicit_mdp(model: Model, note: str) -> ExportedMDP:
    _check_size(model)
    scenario = model.scenario
    states = _all_states(model)
    channel_levels = spaces.split_states(states).channel_levels
    actions = spaces.joint_actions(scenario.n_sensors, scenario.battery_capacity, most_useful_units(model))
    s_indices, a_indices = map(np.ascontiguousarray, np.nonzero(spaces.affordable(model.most_units(states), actions)))
    reward = model.slot_reward.of_network(channel_levels[s_indices], actions[a_indices])
    reward -= model.penalty(actions.sum(axis=1))[a_indices]

    transitions = _spending_matrix(model, actions, s_indices, a_indices) @ _refill_matrix(model, states)
    transitions.sort_indices()

    mdp = ExportedMDP(reward, transitions, criterion_of(scenario).discount, s_indices, a_indices)
    mdp.states, mdp.actions, mdp.start, mdp.note = states, actions, _start_distribution(model, states), note
    return mdp
