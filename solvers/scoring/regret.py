"""Where a policy loses: optimum − value = Σ_s occupancy(s) · (V*(s) − Q*(s, the policy's action))."""

import numpy as np

from ehdd_gym.errors import InputError
from ehdd_gym.resources import check_memory, spell_count
from ehdd_gym.spaces import split_states
from solvers.core.hints import EnvLike, PolicyLike
from solvers.joint.bellman import Expectation
from solvers.joint.policy import JointPolicy
from solvers.joint.table_value import occupancy_of
from solvers.joint.transitions import Outcomes, expect_over_losses, spending_outcomes
from solvers.local.priced import PricedPolicy
from solvers.scoring.evaluation import Scoring, match_with_warnings
from solvers.scoring.exact import tabulate
from solvers.scoring.habits import watching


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
    matchup = match_with_warnings(policy, env, Scoring())
    scenario, model, actor = matchup.target.scenario, matchup.model, matchup.actor
    with watching(matchup, seed=0) as habits:
        if matchup.is_played or matchup.target.replay or actor.is_mixed or habits.obstacle:
            raise InputError("policy: regret by state needs a deterministic policy that can be evaluated exactly.")
    job = f"Regret on {spell_count(scenario.n_states)} states"
    check_memory(60 * scenario.n_states, job, "Draw the power map alone.")
    layout, table = tabulate(model, actor)
    occupancy, _ = occupancy_of(layout, table)
    n_rows, n_columns = layout.shape
    columns = np.arange(n_columns)

    def states_in(row: int) -> np.ndarray:
        return layout.states_at(np.full(n_columns, row), columns)

    values = np.array([optimal.state_value(states_in(row)) for row in range(n_rows)])
    after, outcomes = Expectation(layout)(values), spending_outcomes(model, table.actions)
    expect_over_losses(after, layout.retention)
    chosen = np.broadcast_to(table.entries.reshape(n_rows, -1), layout.shape)
    regret = np.zeros((scenario.n_sensors, *scenario.sensor_shape))
    for row in range(n_rows):
        parts, applied = split_states(states_in(row)), table.actions[chosen[row]]
        worth = model.slot_reward.of_network(parts.channel_levels, applied) - model.penalty(applied.sum(axis=1))
        worth += scenario.discount * _mean_after_spending(after, outcomes, row, chosen[row])
        lost = occupancy[row] * (values[row] - worth)
        np.add.at(regret, (np.arange(scenario.n_sensors), *parts), lost[:, None])
    return regret
