"""Roughly how long an exact score will take, so that a long wait can be announced."""

import math
import timeit

import numpy as np

from ehdd_gym.spaces import random_states
from solvers.evaluation.evaluation import Scoring, reason_to_simulate
from solvers.evaluation.exact import MAX_STATES
from solvers.evaluation.habits import watching
from solvers.evaluation.matchup import Matchup
from solvers.occupancy.moves import count_reachable

# As measured on two cores, on the registered ids and on four default sensors.
_OWN_ANSWER_S, _SWEEP_S_PER_STATE, _SWEEP_S_PER_REACHABLE = 8e-8, 1e-9, 6e-9
# On fewer states no agent is slow enough to be worth timing.
_FEWEST_TIMED_STATES, _TIMED_STATES = 100_000, 2048


def exact_seconds(matchup: Matchup, options: Scoring) -> float:
    """0 where the value would be simulated. A user's agent is timed on a sample of the states."""
    model, actor = matchup.model, matchup.actor
    scenario = model.scenario
    if not _FEWEST_TIMED_STATES <= scenario.n_states <= MAX_STATES:
        return 0.0
    with watching(matchup, options.seed) as habits:
        if reason_to_simulate(matchup, habits, options):
            return 0.0
        answer_s = _OWN_ANSWER_S
        if not actor.is_tabular and (actor.callers or not actor.is_mixed):
            states = random_states(scenario, np.random.default_rng(0), _TIMED_STATES)
            answer_s += min(timeit.repeat(lambda: actor.act(states), number=1, repeat=2)) / _TIMED_STATES
        if actor.callers:
            habits.forget()
    n_slabs = scenario.sensor_shape[1] ** scenario.n_sensors
    n_states = scenario.n_states // (n_slabs if actor.ignores_levels else 1)
    reachable_share = count_reachable(model) * n_slabs / scenario.n_states
    # Batteries that harvest little settle slowly, and the discount is then what ends the sweeps.
    sweeps = 20 + reachable_share * min(10 / math.sqrt(1 - scenario.discount), 100)
    sweep_s = _SWEEP_S_PER_STATE + _SWEEP_S_PER_REACHABLE * reachable_share
    if model.battery.retention is not None:
        sweep_s += _SWEEP_S_PER_STATE * scenario.n_sensors * scenario.battery_capacity / 6
    return n_states * (answer_s + sweeps * sweep_s)
