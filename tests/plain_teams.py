"""Tries every team of a tiny scenario, on the plain MDP."""

import itertools

import numpy as np
from support import PlainMDP


class PlainTeams(PlainMDP):
    def reward(self, levels, units):
        return float(self.model.slot_reward.of_network(np.array([levels]), np.array([units]))[0])

    def best_value(self):
        """Over every team."""
        steps = [[self.step(state, action) for action in self.actions] for state in self.states]
        rewards, moves = (np.array([[step[part] for step in row] for row in steps]) for part in (0, 3))
        states, actions = np.arange(len(self.states)), np.zeros((1, len(self.states)), int)
        for sensor in range(self.scenario.n_sensors):
            plans = [range(self.most_units(own * self.scenario.n_sensors)[sensor] + 1) for own in self.local]
            places = [self.local.index(state[3 * sensor : 3 * sensor + 3]) for state in self.states]
            units = np.array(list(itertools.product(*plans)))[:, places]
            actions = (actions[:, None] * (self.scenario.battery_capacity + 1) + units).reshape(-1, len(states))
        values = []
        for batch in np.array_split(actions, 1 + len(actions) // 500):
            matrices = np.eye(len(states)) - self.scenario.discount * moves[states, batch]
            values.append(np.linalg.solve(matrices, rewards[states, batch][..., None])[..., 0] @ self.start)
        return np.concatenate(values).max()
