"""The closed classes of a policy's chain: the sets of states that, once entered, are never left.

The chain's own graph can have thousands of edges from each state. So the search runs on a graph with a layer of nodes
for each stage of a slot, where each node has few.
"""

from typing import Any

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

from ehdd_gym.resources import check_memory
from solvers.joint.transitions import entries_of_rows
from solvers.occupancy.chain import PolicyChain
from solvers.occupancy.moves import Move, channel_moves

TRANSIENT = -1
_BYTES_PER_EDGE = 50


def _edges(move: Move) -> Any:
    outer, n_sources, n_targets, inner = move.shape
    sparse = scipy.sparse
    own = sparse.coo_array((np.ones(len(move.sources), bool), (move.sources, move.targets)), (n_sources, n_targets))
    outside, inside = sparse.eye_array(outer, dtype=bool), sparse.eye_array(inner, dtype=bool)
    return sparse.kron(sparse.kron(outside, own, "coo"), inside, "coo")


def _moves_on_all_blocks(chain: PolicyChain) -> list[Move]:
    """Return every stage of a slot after the spending, as moves of flat arrays."""
    (n_blocks, n_reachable), between = chain.shape, channel_moves(chain.model) if chain.numbering.by_channel else []
    within = [move.repeated(outside=n_blocks) for move in chain.listed_moves]
    return within + [move.repeated(inside=n_reachable) for move in between]


def _choices(chain: PolicyChain) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of a state, by its flat index, and an action that the policy may take there."""
    sources, table = chain.sources, chain.table
    cases = (np.arange(chain.shape[0])[:, None] * sources.cases_in_block + sources.cases).ravel()
    if not len(table.starts):
        return np.arange(chain.size), table.entries[cases]
    states, entries = entries_of_rows(table.starts, cases)
    return states, table.entries[entries]


def _spending_edges(chain: PolicyChain, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of a state and one that its spending can leave, as flat indices."""
    outcomes = chain.outcomes
    choices, listed = entries_of_rows(outcomes.starts.astype(np.int64), actions)
    is_possible = outcomes.probabilities[listed] > 0
    states, drops = states[choices[is_possible]], outcomes.drops[listed[is_possible]]
    blocks, indices = np.divmod(states, chain.shape[1])
    return states, blocks * chain.numbering.block_size + chain.reachable[indices] - drops


def _layered_graph(chain: PolicyChain) -> Any:
    """Its first nodes are the chain's states, and its last node leads to those of the second slot."""
    moves, (states, actions) = _moves_on_all_blocks(chain), _choices(chain)
    n_edges = int(np.diff(chain.outcomes.starts)[actions].sum())
    n_edges += sum(len(move.sources) * move.shape[0] * move.shape[3] for move in moves)
    check_memory(_BYTES_PER_EDGE * n_edges, "Finding the closed classes", 'Leave method as "auto" to simulate instead.')
    stages = [_spending_edges(chain, states, actions), *((edges.row, edges.col) for edges in map(_edges, moves))]
    sizes = [chain.size, *(outer * n_sources * inner for outer, n_sources, _, inner in (move.shape for move in moves))]
    firsts, at_start = np.append(0, np.cumsum(sizes)), np.flatnonzero(chain.first_slot[1])
    sources = [first + own for first, (own, _) in zip(firsts, stages, strict=False)]
    # The last stage leads back to the first layer.
    targets = [first + own for first, (_, own) in zip([*firsts[1:-1], 0], stages, strict=True)]
    ends = np.concatenate([*sources, np.full(len(at_start), firsts[-1])]), np.concatenate([*targets, at_start])
    return scipy.sparse.csr_array((np.ones(len(ends[0]), bool), ends), shape=(firsts[-1] + 1,) * 2)


def closed_classes(chain: PolicyChain) -> np.ndarray:
    """Each state's class, from 0. It is `TRANSIENT` for a state in none, or in one that the start cannot reach."""
    graph, search = _layered_graph(chain), scipy.sparse.csgraph
    n_components, component = search.connected_components(graph, connection="strong")
    is_closed = np.zeros(n_components, dtype=bool)
    is_closed[component[search.breadth_first_order(graph, len(component) - 1, return_predecessors=False)]] = True
    of_sources = np.repeat(component, np.diff(graph.indptr))
    is_closed[of_sources[of_sources != component[graph.indices]]] = False
    numbers = np.where(is_closed, np.cumsum(is_closed) - 1, TRANSIENT)
    return numbers[component[: chain.size]].reshape(chain.shape)
