"""Where a policy loses: optimum − value = Σ_s occupancy(s) · (V*(s) − Q*(s, the policy's action))."""

from typing import NoReturn

import numpy as np

from ehdd_gym.errors import InputError, TooLargeError
from ehdd_gym.resources import check_memory, spell_count
from ehdd_gym.spaces import split_states
from solvers.core.hints import EnvLike, PolicyLike
from solvers.evaluation.plan import Scoring
from solvers.evaluation.table import MAX_STATES
from solvers.evaluation.value import plan_with_warnings
from solvers.joint.bellman import Expectation
from solvers.joint.layout import unsorted_layout
from solvers.joint.policy import JointPolicy
from solvers.joint.transitions import Outcomes, expect_over_losses, spending_outcomes
from solvers.local.priced import PricedPolicy
from solvers.occupancy.value import later_visits


def _mean_after_spending(after: np.ndarray, outcomes: Outcomes, row: int, chosen: np.ndarray) -> np.ndarray:
    """In each column of one row, under that column's chosen action."""
    first, stop = outcomes.starts[chosen], outcomes.starts[chosen + 1]
    mean = np.zeros(len(chosen))
    for offset in range(int((stop - first).max())):
        columns = np.flatnonzero(first + offset < stop)
        outcome = first[columns] + offset
        mean[columns] += outcomes.probabilities[outcome] * after[row - outcomes.drops[outcome], columns]
    return mean


def regret_by_state(policy: PolicyLike, env: EnvLike, optimal: JointPolicy | PricedPolicy) -> np.ndarray:
    """A deterministic policy's regret, by each sensor's own state: [sensor, battery, level, harvest level].

    Each sensor's entries sum to the whole regret.
    """
    plan = plan_with_warnings(policy, env, Scoring())
    scenario, model = plan.target.scenario, plan.model
    job = f"Regret on {spell_count(scenario.n_states)} states"
    check_memory(60 * scenario.n_states, job, "Draw the power map alone.")

    def refuse(*why: object) -> NoReturn:
        raise InputError("policy: regret by state needs a deterministic policy that can be evaluated exactly.")

    if scenario.n_states > MAX_STATES:
        raise TooLargeError(f"{job} is over the limit of {MAX_STATES:,}. Draw the power map alone.")
    layout, chain = unsorted_layout(model), plan.run("value", "auto", lambda chain: chain, refuse, refuse)
    if len(chain.table.starts):
        refuse()
    table, numbering = chain.table, chain.numbering
    occupancy = chain.on_every_state(1.0, later_visits(chain)[0]).ravel()
    n_rows, n_columns = layout.shape
    columns = np.arange(n_columns)

    def states_in(row: int) -> np.ndarray:
        return layout.states_at(np.full(n_columns, row), columns)

    values = np.array([optimal.state_value(states_in(row)) for row in range(n_rows)])
    after, outcomes = Expectation(layout)(values), spending_outcomes(model, table.actions)
    expect_over_losses(after, layout.retention)
    regret = np.zeros((scenario.n_sensors, *scenario.sensor_shape))
    for row in range(n_rows):
        states = states_in(row)
        parts, numbers = split_states(states), states @ numbering.strides
        chosen = table.entries[np.full(n_columns, row) if table.by_row else numbers]
        applied = table.actions[chosen]
        worth = model.slot_reward.of_network(parts.channel_levels, applied) - model.penalty(applied.sum(axis=1))
        worth += scenario.discount * _mean_after_spending(after, outcomes, row, chosen)
        lost = occupancy[numbers] * (values[row] - worth)
        if not numbering.by_channel:
            lost *= model.channel_start[model.kind, parts.channel_levels].prod(axis=1)
        np.add.at(regret, (np.arange(scenario.n_sensors), *parts), lost[:, None])
    return regret
