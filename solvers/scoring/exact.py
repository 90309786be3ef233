"""Exact scoring: tabulate the policy over the joint states, then weigh its rewards by its occupancy."""

from typing import NamedTuple

import numpy as np

from ehdd_gym.dynamics import applied_actions
from ehdd_gym.errors import TooLargeError
from ehdd_gym.model.arrays import Model
from ehdd_gym.resources import check_memory, spell_count
from solvers.core.progress import Progress
from solvers.joint.layout import Layout, unsorted_layout
from solvers.joint.occupancy import PolicyTable, discounted_occupancy
from solvers.joint.transitions import count_outcomes
from solvers.priced import reward_gains
from solvers.scoring.actors import Actor

MAX_STATES = 30_000_000
_MAX_ENTRIES = 1e8
_MAX_OUTCOMES = 2e7
_MAX_SWEEP_OPERATIONS = 2e10
_TOLERANCE = 1e-8
_BATCH_STATES = 16_384
_REMEDY = 'Leave method as "auto" to simulate instead.'


class Visits(NamedTuple):
    layout: Layout
    table: PolicyTable
    occupancy: np.ndarray
    value_error: float


def _check_size(model: Model, actor: Actor) -> None:
    scenario, n_sensors = model.scenario, model.scenario.n_sensors
    batteries, levels, harvests = scenario.sensor_shape
    job = f"Exact evaluation on {spell_count(scenario.n_states)} joint states"
    if scenario.n_states > MAX_STATES:
        raise TooLargeError(f"{job} is over the limit of {MAX_STATES:,}. {_REMEDY}")
    rows, columns = batteries**n_sensors, (levels * harvests) ** n_sensors
    needed = 36 * scenario.n_states + (40 * n_sensors + 512) * rows + 40 * n_sensors * columns
    if actor.is_mixed:
        some_state = np.zeros((1, 3 * n_sensors), dtype=np.int64)
        affordable = ((batteries + 1) / 2) ** n_sensors
        n_actions = len(actor.law(some_state)[0])
        cells = rows if actor.ignores_levels else scenario.n_states
        entries = cells * min(n_actions, affordable)
        if entries > _MAX_ENTRIES or cells * n_actions > 20 * _MAX_ENTRIES:
            raise TooLargeError(f"{job} has {entries:.1e} state-action pairs for a stochastic policy. {_REMEDY}")
        needed += int(32 * entries)
    check_memory(needed + 8 * n_sensors * (levels * harvests) ** 2, job, _REMEDY)


def tabulate(layout: Layout, actor: Actor) -> PolicyTable:
    model, (n_rows, n_columns) = layout.model, layout.shape
    width = 1 if actor.ignores_levels else n_columns
    batch = max(1, min(_BATCH_STATES, 2**22 // n_rows)) if actor.is_mixed else _BATCH_STATES
    numbers, counts, probabilities = [], [], []
    used = np.zeros(n_rows, dtype=bool)
    with Progress("Asking the policy in every state") as progress:
        for first in range(0, n_rows * width, batch):
            states = layout.states_at(*np.divmod(np.arange(first, min(first + batch, n_rows * width)), width))
            if actor.is_mixed:
                actions, law = actor.law(states)
                owner, action = np.nonzero(law)
                counts.append(np.bincount(owner, minlength=len(states)))
                probabilities.append(law[owner, action])
                states, requested = states[owner], actions[action]
            else:
                requested = actor.act(states)
            # An action is numbered as a battery vector is.
            numbers.append((applied_actions(model, states, requested) @ layout.batteries.strides).astype(np.int32))
            used[numbers[-1]] = True
            progress.update(first / (n_rows * width))
    entries = (np.cumsum(used, dtype=np.int32) - 1)[np.concatenate(numbers)]
    starts = np.append(0, np.cumsum(np.concatenate(counts))) if counts else np.zeros(0, dtype=np.int64)
    shares = np.concatenate(probabilities) if counts else np.zeros(0)
    table = PolicyTable(layout.batteries.vectors[used], actor.ignores_levels, starts, entries, shares)
    outcomes = count_outcomes(table.actions)
    operations = float(outcomes @ np.bincount(entries)) * n_columns / width
    if outcomes.sum() > _MAX_OUTCOMES or operations > _MAX_SWEEP_OPERATIONS:
        raise TooLargeError(f"Exact evaluation would follow {operations:.1e} transmission patterns a sweep. {_REMEDY}")
    return table


def visits(model: Model, actor: Actor) -> Visits:
    _check_size(model, actor)
    layout = unsorted_layout(model)
    table = tabulate(layout, actor)
    penalties = model.penalty(table.actions.sum(axis=1))
    reward_range = max(float(np.ptp(reward_gains(model), axis=(1, 2))[model.kind].sum() + np.ptp(penalties)), 1.0)
    occupancy, error = discounted_occupancy(layout, table, _TOLERANCE / reward_range)
    largest_reward = model.reward.max() * len(model.kind) + np.abs(penalties).max()
    rounding = 1e-13 * largest_reward / (1 - model.scenario.discount)
    return Visits(layout, table, occupancy, float(error * reward_range + rounding))
