"""The explicit MDP of a small scenario, for checking our answers with another solver."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

from ehdd_gym import spaces
from ehdd_gym.model.arrays import Model, build_model
from ehdd_gym.resources import check_memory, spell_count
from solvers.envs.target import scenario_alone
from solvers.joint.bellman import most_useful_units
from solvers.joint.layout import strides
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


def _refill_matrix(model: Model, kind: int) -> "scipy.sparse.csr_matrix":
    """One sensor's move from its state after spending to its next state."""
    batteries, levels, harvests = model.scenario.sensor_shape
    battery, level, harvest = np.indices((batteries, levels, harvests)).reshape(3, -1)
    filled = np.minimum(battery + model.harvest_units[kind, harvest], batteries - 1)
    sparse = scipy.sparse
    arrival = sparse.identity(len(battery), format="csr")[(filled * levels + level) * harvests + harvest]
    chain = sparse.kron(sparse.csr_matrix(model.channel_matrix[kind]), sparse.csr_matrix(model.harvest_matrix[kind]))
    matrix = sparse.kron(sparse.identity(batteries), chain, format="csr") @ arrival
    matrix.eliminate_zeros()
    return matrix


def export_mdp(env: Any) -> ExportedMDP:
    """Each state with every action that its batteries can pay for.

    Actions over the budget are left out where they never pay: under `"hard"` and the default penalty.
    """
    scenario, note = scenario_alone(env)
    model, n_sensors = build_model(scenario), scenario.n_sensors
    batteries, levels, harvests = scenario.sensor_shape
    job, remedy = f"The explicit MDP ({spell_count(scenario.n_states)} states)", "Export fewer sensors or levels."
    check_memory(100 * n_sensors * scenario.n_states, job, remedy)
    by_total, successors, units = np.ones(1), 1.0, np.arange(batteries)
    for kind in model.kind:
        by_total = np.convolve(by_total, (batteries - units) * np.minimum(units + 1, 2))
        successors *= np.count_nonzero(model.channel_matrix[kind]) * np.count_nonzero(model.harvest_matrix[kind])
    branches = by_total[: most_useful_units(model) + 1].sum()
    check_memory(int(branches * (20 * successors + 100 * (levels * harvests) ** n_sensors)), job, remedy)

    sizes = spaces.state_sizes(scenario)
    states = np.column_stack(np.unravel_index(np.arange(scenario.n_states), sizes))
    actions = spaces.joint_actions(n_sensors, batteries - 1, most_useful_units(model))
    affordable = spaces.affordable(states, actions)
    s_indices, a_indices = (np.ascontiguousarray(indices) for indices in np.nonzero(affordable))
    reward = model.sensor_rewards(states[s_indices], actions[a_indices]).sum(axis=1)
    reward -= model.penalty(actions.sum(axis=1))[a_indices]

    outcomes = spending_outcomes(model, actions)
    spent = outcomes.drops[:, None] // strides(batteries, n_sensors) % batteries
    state_drops = spent @ strides(batteries * levels * harvests, n_sensors) * levels * harvests
    counts = np.diff(outcomes.starts)[a_indices]
    pair_starts = np.append(0, np.cumsum(counts))
    outcome = np.arange(pair_starts[-1]) + np.repeat(outcomes.starts[a_indices] - pair_starts[:-1], counts)
    spending = scipy.sparse.csr_matrix(
        (outcomes.probabilities[outcome], np.repeat(s_indices, counts) - state_drops[outcome], pair_starts),
        shape=(len(reward), len(states)),
    )
    refill = reduce(lambda a, b: scipy.sparse.kron(a, b, format="csr"), (_refill_matrix(model, k) for k in model.kind))
    transitions = spending @ refill
    transitions.sort_indices()

    mdp = ExportedMDP(reward, transitions, scenario.discount, s_indices, a_indices)
    own_start = model.channel_start[model.kind, states[:, 1::3]] * model.harvest_start[model.kind, states[:, 2::3]]
    mdp.states, mdp.actions, mdp.start = states, actions, (own_start / batteries).prod(axis=1)
    mdp.note = note
    return mdp
