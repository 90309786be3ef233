"""Where a policy loses: optimum − value = Σ_s occupancy(s) · (V*(s) − Q*(s, the policy's action))."""

from typing import Any

import numpy as np

from ehdd_gym.errors import InputError
from ehdd_gym.resources import check_memory, spell_count
from solvers.joint.bellman import Expectation
from solvers.joint.transitions import spending_outcomes
from solvers.scoring.evaluation import Scoring, match_with_warnings
from solvers.scoring.exact import visits
from solvers.scoring.habits import watching


def regret_by_state(policy: Any, env: Any, optimal: Any) -> np.ndarray:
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
    layout, table, occupancy, _ = visits(model, actor)
    n_rows, n_columns = layout.shape
    columns = np.arange(n_columns)

    def states_in(row: int) -> np.ndarray:
        return layout.states_at(np.full(n_columns, row), columns)

    values = np.array([optimal.state_value(states_in(row)) for row in range(n_rows)])
    after, outcomes = Expectation(layout)(values), spending_outcomes(model, table.actions)
    chosen = np.broadcast_to(table.entries.reshape(n_rows, -1), layout.shape)
    regret = np.zeros((scenario.n_sensors, *scenario.sensor_shape))
    for row in range(n_rows):
        states, applied = states_in(row), table.actions[chosen[row]]
        worth = model.sensor_rewards(states, applied).sum(axis=1) - model.penalty(applied.sum(axis=1))
        first, stop = outcomes.starts[chosen[row]], outcomes.starts[chosen[row] + 1]
        for offset in range(int((stop - first).max())):
            outcome = np.minimum(first + offset, stop - 1)
            weight = scenario.discount * outcomes.probabilities[outcome] * (first + offset < stop)
            worth += weight * after[row - outcomes.drops[outcome], columns]
        own_states = np.arange(scenario.n_sensors), states[:, ::3], states[:, 1::3], states[:, 2::3]
        np.add.at(regret, own_states, (occupancy[row] * (values[row] - worth))[:, None])
    return regret
