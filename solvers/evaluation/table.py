"""Asks a policy for its action in every joint state, so that its figures can be found exactly."""

from typing import NamedTuple

import numpy as np

from ehdd_gym.errors import TooLargeError
from ehdd_gym.model import Model
from ehdd_gym.progress import Progress
from ehdd_gym.resources import check_memory, spell_count
from ehdd_gym.spaces import blank_states, sizes_of, split_states
from solvers.adapters.actors import Actor
from solvers.core.threads import side_by_side
from solvers.joint.layout import strides
from solvers.joint.transitions import count_outcomes
from solvers.occupancy.chain import PolicyChain
from solvers.occupancy.kernels import PolicyTable
from solvers.occupancy.moves import count_reachable
from solvers.occupancy.numbering import Numbering

MAX_STATES = 30_000_000
_MAX_ENTRIES = 1e8
_MAX_OUTCOMES = 2e7
_MAX_SWEEP_OPERATIONS = 2e10
_BATCH_STATES = 16_384
# The distributions that a search for the settled one holds at once.
_DISTRIBUTIONS_HELD = 11
_REMEDY = 'With method="auto", evaluate and compare simulate instead.'


def check_state_count(model: Model) -> None:
    if (n_states := model.scenario.n_states) > MAX_STATES:
        job = f"Exact evaluation on {spell_count(n_states)} joint states"
        raise TooLargeError(f"{job} is over the limit of {MAX_STATES:,}. {_REMEDY}")


def _check_size(model: Model, actor: Actor) -> None:
    scenario, n_sensors = model.scenario, model.scenario.n_sensors
    sizes = sizes_of(scenario)
    job = f"Exact evaluation on {spell_count(scenario.n_states)} joint states"
    check_state_count(model)
    rows, level_vectors = sizes.batteries**n_sensors, sizes.channel_levels**n_sensors
    n_blocks, block_size = 1 if actor.ignores_levels else level_vectors, scenario.n_states // level_vectors
    needed = n_blocks * (8 * block_size + 8 * _DISTRIBUTIONS_HELD * count_reachable(model)) + 100 * block_size
    needed += rows * (16 * level_vectors + 512)
    if actor.is_mixed:
        some_state = blank_states((1,), n_sensors)
        affordable = ((sizes.batteries + 1) / 2) ** n_sensors
        n_actions = actor.distribution(some_state).probabilities.shape[1]
        cases = rows if actor.ignores_levels else scenario.n_states
        entries = cases * min(n_actions, affordable)
        if entries > _MAX_ENTRIES or cases * n_actions > 20 * _MAX_ENTRIES:
            raise TooLargeError(f"{job} has {entries:.1e} state-action pairs for a stochastic policy. {_REMEDY}")
        needed += int(32 * entries)
    check_memory(needed, job, _REMEDY)


class _Answers(NamedTuple):
    """For a batch of cases. An action is numbered as a row is."""

    numbers: np.ndarray  # [entry]
    counts: np.ndarray | None = None  # [case]: its entries, for a mixed policy
    probabilities: np.ndarray | None = None  # [entry]


def _numbers_of_applied(model: Model, states: np.ndarray, requested: np.ndarray) -> np.ndarray:
    if model.budget.is_trimmed_to:
        requested = model.applied_actions(states, requested)
    # A sensor at a time is several times quicker than `applied_actions`.
    numbers = np.zeros(len(states), dtype=np.int32)
    for kind, batteries, units in zip(model.kind, split_states(states).batteries.T, requested.T, strict=True):
        numbers *= model.scenario.battery_capacity + 1
        numbers += np.minimum(units, model.battery.most_units[kind].take(batteries))
    return numbers


def _ask(model: Model, actor: Actor, states: np.ndarray) -> _Answers:
    if not actor.is_mixed:
        return _Answers(_numbers_of_applied(model, states, actor.act(states)))
    actions, distribution = actor.distribution(states)
    owner, action = np.nonzero(distribution)
    requested = actions[action] if actions.ndim == 2 else actions[owner, action]
    numbers = _numbers_of_applied(model, states[owner], requested)
    return _Answers(numbers, np.bincount(owner, minlength=len(states)), distribution[owner, action])


def _ask_everywhere(numbering: Numbering, actor: Actor) -> tuple[PolicyTable, np.ndarray]:
    """The table, and how many of its entries each action has."""
    model, n_batteries = numbering.model, numbering.model.scenario.battery_capacity + 1
    n_rows = n_batteries ** len(model.kind)
    most_states = max(1, min(_BATCH_STATES, 2**22 // n_rows)) if actor.is_mixed else _BATCH_STATES
    batches, answers = numbering.in_batches(most_states, by_row=actor.ignores_levels), []
    uses = np.zeros(n_rows, dtype=np.int64)
    at_once = len(batches) // 4 if actor.is_tabular else 1
    with Progress("Asking the policy in every state") as progress:
        for own in side_by_side(lambda index: _ask(model, actor, batches[index]), range(len(batches)), at_once):
            answers.append(own)
            np.add.at(uses, own.numbers, 1)
            progress.update(len(answers) / len(batches))
    numbers, counts, probabilities = zip(*answers, strict=True)
    used, place_among_used = np.flatnonzero(uses), np.cumsum(uses > 0, dtype=np.int32) - 1
    for own_numbers in numbers:
        own_numbers[:] = place_among_used.take(own_numbers)
    actions = used[:, None] // strides(n_batteries, len(model.kind)) % n_batteries
    table = PolicyTable(actions, actor.ignores_levels, np.concatenate(numbers))
    if actor.is_mixed:
        starts = np.append(0, np.cumsum(np.concatenate(counts)))
        table = table._replace(starts=starts, probabilities=np.concatenate(probabilities))
    return table, uses[used]


def chain_of(model: Model, actor: Actor) -> PolicyChain:
    """Raises `TooLargeError` where the policy's table, or its distribution, would take too long or too much memory."""
    _check_size(model, actor)
    numbering = Numbering(model, by_channel=not actor.ignores_levels)
    table, uses = _ask_everywhere(numbering, actor)
    outcomes = count_outcomes(table.actions)
    states_in_case = (
        numbering.block_size / (model.scenario.battery_capacity + 1) ** len(model.kind) if table.by_row else 1
    )
    operations = float(outcomes @ uses) * states_in_case
    if outcomes.sum() > _MAX_OUTCOMES or operations > _MAX_SWEEP_OPERATIONS:
        raise TooLargeError(f"Exact evaluation would follow {operations:.1e} transmission patterns a sweep. {_REMEDY}")
    return PolicyChain(numbering, table)
