"""Asks a policy for its action in every joint state, so that its figures can be found exactly."""

import numpy as np

from ehdd_gym.errors import TooLargeError
from ehdd_gym.model import Model
from ehdd_gym.resources import check_memory, spell_count
from ehdd_gym.spaces import blank_states, sizes_of
from solvers.core.progress import Progress
from solvers.exact.chain import PolicyChain
from solvers.exact.kernels import PolicyTable
from solvers.exact.moves import count_reachable
from solvers.exact.numbering import Numbering
from solvers.joint.layout import strides
from solvers.joint.transitions import count_outcomes
from solvers.scoring.actors import Actor

MAX_STATES = 30_000_000
_MAX_ENTRIES = 1e8
_MAX_OUTCOMES = 2e7
_MAX_SWEEP_OPERATIONS = 2e10
_BATCH_STATES = 16_384
# The laws that a search for the settled one holds at once.
_LAWS_HELD = 10
_REMEDY = 'Leave method as "auto" to simulate instead.'


def _check_size(model: Model, actor: Actor) -> None:
    scenario, n_sensors = model.scenario, model.scenario.n_sensors
    sizes = sizes_of(scenario)
    job = f"Exact evaluation on {spell_count(scenario.n_states)} joint states"
    if scenario.n_states > MAX_STATES:
        raise TooLargeError(f"{job} is over the limit of {MAX_STATES:,}. {_REMEDY}")
    rows, level_vectors = sizes.batteries**n_sensors, sizes.channel_levels**n_sensors
    n_slabs, slab_size = 1 if actor.ignores_levels else level_vectors, scenario.n_states // level_vectors
    needed = n_slabs * (8 * slab_size + 8 * _LAWS_HELD * count_reachable(model)) + 100 * slab_size
    needed += rows * (16 * level_vectors + 512)
    if actor.is_mixed:
        some_state = blank_states((1,), n_sensors)
        affordable = ((sizes.batteries + 1) / 2) ** n_sensors
        n_actions = len(actor.law(some_state).actions)
        cells = rows if actor.ignores_levels else scenario.n_states
        entries = cells * min(n_actions, affordable)
        if entries > _MAX_ENTRIES or cells * n_actions > 20 * _MAX_ENTRIES:
            raise TooLargeError(f"{job} has {entries:.1e} state-action pairs for a stochastic policy. {_REMEDY}")
        needed += int(32 * entries)
    check_memory(needed, job, _REMEDY)


def _ask_everywhere(numbering: Numbering, actor: Actor) -> tuple[PolicyTable, np.ndarray]:
    """The table, and how many of its entries each action has."""
    model, n_batteries = numbering.model, numbering.model.scenario.battery_capacity + 1
    n_rows, action_strides = n_batteries ** len(model.kind), strides(n_batteries, len(model.kind))
    n_cells = n_rows if actor.ignores_levels else model.scenario.n_states
    batch = max(1, min(_BATCH_STATES, 2**22 // n_rows)) if actor.is_mixed else _BATCH_STATES
    numbers, counts, probabilities, n_asked = [], [], [], 0
    uses = np.zeros(n_rows, dtype=np.int64)
    with Progress("Asking the policy in every state") as progress:
        for states in numbering.in_batches(batch, by_row=actor.ignores_levels):
            n_asked += len(states)
            if actor.is_mixed:
                actions, law = actor.law(states)
                owner, action = np.nonzero(law)
                counts.append(np.bincount(owner, minlength=len(states)))
                probabilities.append(law[owner, action])
                states, requested = states[owner], actions[action]
            else:
                requested = actor.act(states)
            # An action is numbered as a row is.
            numbers.append((model.applied_actions(states, requested) @ action_strides).astype(np.int32))
            np.add.at(uses, numbers[-1], 1)
            progress.update(n_asked / n_cells)
    used, place_among_used = np.flatnonzero(uses), np.cumsum(uses > 0, dtype=np.int32) - 1
    for own in numbers:
        place_among_used.take(own, out=own)
    table = PolicyTable(used[:, None] // action_strides % n_batteries, actor.ignores_levels, np.concatenate(numbers))
    if actor.is_mixed:
        starts = np.append(0, np.cumsum(np.concatenate(counts)))
        table = table._replace(starts=starts, probabilities=np.concatenate(probabilities))
    return table, uses[used]


def chain_of(model: Model, actor: Actor) -> PolicyChain:
    """Raises `TooLargeError` where the policy's table, or its law, would take too long or too much memory."""
    _check_size(model, actor)
    numbering = Numbering(model, by_channel=not actor.ignores_levels)
    table, uses = _ask_everywhere(numbering, actor)
    outcomes = count_outcomes(table.actions)
    states_in_cell = (
        numbering.slab_size / (model.scenario.battery_capacity + 1) ** len(model.kind) if table.by_row else 1
    )
    operations = float(outcomes @ uses) * states_in_cell
    if outcomes.sum() > _MAX_OUTCOMES or operations > _MAX_SWEEP_OPERATIONS:
        raise TooLargeError(f"Exact evaluation would follow {operations:.1e} transmission patterns a sweep. {_REMEDY}")
    return PolicyChain(numbering, table)
