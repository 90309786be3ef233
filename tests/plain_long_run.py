"""The long-run criterion on explicit matrices, by the textbook's methods (Puterman, 1994, chapters 8 and 9)."""

import numpy as np
from scipy.optimize import linprog
from support import PlainMDP, random_wider_scenario

from ehdd_gym import Scenario
from ehdd_gym.model import build_model

A = Scenario(n_sensors=2, battery_capacity=3, channel_levels=2, harvest_units=[0, 1], power_budget_mw=2, snr_db=9)
B = A.replace(snr_db=14, mean_gain=20, objective="detection")
C = Scenario(
    n_sensors=2,
    battery_capacity=4,
    channel_levels=2,
    shared_harvest=True,
    harvest_units=[0, 0, 3],
    harvest_matrix=[[0, 1, 0], [0, 0, 1], [1, 0, 0]],
    power_budget_mw=3,
    wake_cost_units=1,
    leakage=0.02,
    snr_db=12,
)


def awkward_scenario(seed, most_states=300, **fields):
    """Small, and often with levels that cycle or never move, no harvest, or batteries that leave nothing to chance."""
    while (scenario := random_wider_scenario(seed)).n_states > most_states:
        seed += 1001
    rng, (_, levels, harvests) = np.random.default_rng([seed, 35]), scenario.sensor_shape
    absorbing = np.eye(harvests)
    absorbing[0] = 1 / harvests
    drawn = {"criterion": "average"}
    for chance, choice in (
        (0.2, {"channel_matrix": np.eye(levels)}),
        (0.15, {"harvest_matrix": np.eye(harvests)}),
        (0.15, {"harvest_matrix": absorbing}),
        (0.15, {"harvest_matrix": np.roll(np.eye(harvests), 1, axis=1)}),
        (0.08, {"harvest_units": [0] * harvests}),
        (0.3, {"llr_threshold": -500, "leakage": 0}),
        (0.2, {"objective": "detection", "reward_table": None}),
    ):
        drawn |= choice if rng.random() < chance else {}
    return scenario.replace(**{"reward_table": scenario.reward_table} | drawn | fields)


class ExplicitMDP(PlainMDP):
    def reward(self, levels, units):
        if self.scenario.objective == "divergence":
            return super().reward(levels, units)
        return build_model(self.scenario).detection_reward.of_network(np.array([levels]), np.array([units]))[0]

    def pairs(self):
        """For each pair of a state and an action: whether it is each state's, its reward, its mW and its next state."""
        pairs = [(s, a) for s, state in enumerate(self.states) for a in self.affordable(state)]
        rewards, _, units, rows = map(np.array, zip(*(self.step(self.states[s], a) for s, a in pairs), strict=True))
        return np.eye(len(self.states))[[s for s, _ in pairs]], rewards, units * self.scenario.unit_mw, rows

    def by_linear_program(self, limit_mw=None):
        """The best value, over occupancies. For the long run this is the multichain program, with its two flows."""
        (owners, rewards, power_mw, rows), discount = self.pairs(), self.scenario.discount
        if self.scenario.criterion == "average":
            flow = (owners - rows).T
            equations, totals = np.block([[flow, 0 * flow], [owners.T, flow]]), np.append(0 * self.start, self.start)
            rewards, power_mw = np.append(rewards, 0 * rewards), np.append(power_mw, 0 * power_mw)
        else:
            equations, totals, power_mw = (owners - discount * rows).T, self.start, (1 - discount) * power_mw
        limit = {} if limit_mw is None else {"A_ub": power_mw[None], "b_ub": [1000 * limit_mw]}
        options = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
        for method in ("highs-ds", "highs-ipm"):  # Either can fail on so degenerate a program.
            result = linprog(-rewards, A_eq=equations, b_eq=1000 * totals, method=method, options=options, **limit)
            if result.success:
                return -result.fun / 1000
        raise AssertionError(result.message)

    def long_run(self, mixture):
        """A policy's gain and bias in each state, its mean mW, and its occupancy."""
        matrix, figures = np.zeros((len(self.states),) * 2), np.zeros((len(self.states), 2))
        for s, state in enumerate(self.states):
            for chance, action in mixture(state):
                reward, _, units, row = self.step(state, action)
                matrix[s] += chance * row
                figures[s] += chance * np.array([reward, units * self.scenario.unit_mw])
        limit = (matrix + (identity := np.eye(len(matrix)))) / 2
        for _ in range(40):
            limit = limit @ limit
            limit /= limit.sum(axis=1, keepdims=True)
        gains, power_mw = (limit @ figures).T
        bias = np.linalg.solve(identity - matrix + limit, figures[:, 0] - gains)
        return gains, bias, self.start @ power_mw, self.start @ limit


def following(policy):
    return lambda state: [(1.0, policy.predict(state)[0])]
