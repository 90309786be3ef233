"""Where a policy loses: optimum − value = Σ_s occupancy(s) · E[V*(s) − Q*(s, the policy's action)] / (1 − η).

Under the long-run criterion the same holds for the gains, with the bias for V, and with no division.
"""

import numpy as np

from ehdd_gym.spaces import split_states
from solvers.core.criterion import criterion_of
from solvers.core.hints import EnvLike, PolicyLike
from solvers.core.policy import Policy
from solvers.evaluation.plan import Scoring
from solvers.evaluation.policy_values import state_values_by
from solvers.evaluation.value import plan_with_warnings

_BATCH_STATES = 2**18


def regret_by_state(policy: PolicyLike, env: EnvLike, optimal: Policy) -> np.ndarray:
    """A policy's regret, by each sensor's own state: [sensor, battery, level, harvest level].

    Each sensor's entries sum to the whole regret.
    """
    own = state_values_by(plan_with_warnings(policy, env, Scoring()))
    scenario = own.model.scenario
    best = state_values_by(plan_with_warnings(optimal, scenario, Scoring()))
    lost = criterion_of(scenario).value_of(own.occupancy * (best.values - own.one_step_before(best)))
    regret = np.zeros((scenario.n_sensors, *scenario.sensor_shape))
    for states in own.numbering.in_batches(_BATCH_STATES):
        indices = np.ravel_multi_index((np.arange(scenario.n_sensors), *split_states(states)), regret.shape)
        by_sensor = np.repeat(lost.take(states @ own.numbering.strides), scenario.n_sensors)
        regret += np.bincount(indices.ravel(), by_sensor, regret.size).reshape(regret.shape)
    return regret
