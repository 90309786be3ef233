"""Asks a policy for its action in every joint state, so that its value can be found exactly."""

import numpy as np

from ehdd_gym.errors import TooLargeError
from ehdd_gym.model import Model
from ehdd_gym.resources import check_memory, spell_count
from ehdd_gym.spaces import blank_states, sizes_of
from solvers.core.progress import Progress
from solvers.joint.layout import Layout, unsorted_layout
from solvers.joint.occupancy import PolicyTable
from solvers.joint.transitions import count_outcomes
from solvers.scoring.actors import Actor

MAX_STATES = 30_000_000
_MAX_ENTRIES = 1e8
_MAX_OUTCOMES = 2e7
_MAX_SWEEP_OPERATIONS = 2e10
_BATCH_STATES = 16_384
_REMEDY = 'Leave method as "auto" to simulate instead.'


def _check_size(model: Model, actor: Actor) -> None:
    scenario, n_sensors = model.scenario, model.scenario.n_sensors
    sizes = sizes_of(scenario)
    job = f"Exact evaluation on {spell_count(scenario.n_states)} joint states"
    if scenario.n_states > MAX_STATES:
        raise TooLargeError(f"{job} is over the limit of {MAX_STATES:,}. {_REMEDY}")
    rows, columns = sizes.batteries**n_sensors, sizes.suns * sizes.conditions**n_sensors
    layout_bytes = (40 * n_sensors + 512) * rows + 40 * n_sensors * columns + 8 * n_sensors * sizes.conditions**2
    needed = 36 * scenario.n_states + 8 * rows * sizes.channel_levels**n_sensors + layout_bytes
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


def _ask_everywhere(layout: Layout, actor: Actor) -> PolicyTable:
    model, (n_rows, n_columns) = layout.model, layout.shape
    cells_in_row = 1 if actor.ignores_levels else n_columns
    n_cells = n_rows * cells_in_row
    batch = max(1, min(_BATCH_STATES, 2**22 // n_rows)) if actor.is_mixed else _BATCH_STATES
    numbers, counts, probabilities = [], [], []
    is_used = np.zeros(n_rows, dtype=bool)
    with Progress("Asking the policy in every state") as progress:
        for first in range(0, n_cells, batch):
            rows, columns = np.divmod(np.arange(first, min(first + batch, n_cells)), cells_in_row)
            states = layout.states_at(rows, columns)
            if actor.is_mixed:
                actions, law = actor.law(states)
                owner, action = np.nonzero(law)
                counts.append(np.bincount(owner, minlength=len(states)))
                probabilities.append(law[owner, action])
                states, requested = states[owner], actions[action]
            else:
                requested = actor.act(states)
            # An action is numbered as a battery vector is.
            numbers.append((model.applied_actions(states, requested) @ layout.batteries.strides).astype(np.int32))
            is_used[numbers[-1]] = True
            progress.update(first / n_cells)
    place_among_used = np.cumsum(is_used, dtype=np.int32) - 1
    entries = place_among_used[np.concatenate(numbers)]
    table = PolicyTable(layout.batteries.vectors[is_used], actor.ignores_levels, entries)
    if not actor.is_mixed:
        return table
    starts = np.append(0, np.cumsum(np.concatenate(counts)))
    return table._replace(starts=starts, probabilities=np.concatenate(probabilities))


def tabulate(model: Model, actor: Actor) -> tuple[Layout, PolicyTable]:
    """Raises `TooLargeError` where the table, or its occupancy, would take too long or too much memory."""
    _check_size(model, actor)
    layout = unsorted_layout(model)
    table = _ask_everywhere(layout, actor)
    outcomes, (_, n_columns) = count_outcomes(table.actions), layout.shape
    operations = float(outcomes @ np.bincount(table.entries)) * (n_columns if table.by_row else 1)
    if outcomes.sum() > _MAX_OUTCOMES or operations > _MAX_SWEEP_OPERATIONS:
        raise TooLargeError(f"Exact evaluation would follow {operations:.1e} transmission patterns a sweep. {_REMEDY}")
    return layout, table
