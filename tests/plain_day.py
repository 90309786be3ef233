"""A plain second solver for the suite's ids, which are too large for the explicit matrix of `support.PlainMDP`.

It needs a sun that steps round a day, and no leakage. It runs value iteration backwards through the day, over every
plan that the batteries can pay for. The chains and the reward of a slot are the model's, which are tested apart.
"""

import itertools

import numpy as np
from support import own_value

from ehdd_gym.model import build_model


def along(axis, matrix, table):
    return np.moveaxis(np.tensordot(matrix, table, (1, axis)), 0, axis)


class PlainDay:
    """A table of values has an axis for each sensor's battery, and then one for each sensor's channel level."""

    def __init__(self, scenario, price_per_mw=None):
        """With a price, the reward is charged for the power above the limit, and credited for that below it."""
        self.scenario, self.model = scenario, (model := build_model(scenario))
        self.sensors, (self.batteries, self.levels, self.day_slots) = range(scenario.n_sensors), scenario.sensor_shape
        assert (model.harvest_matrix == np.roll(np.eye(self.day_slots), 1, axis=1)).all() and not scenario.leakage
        self.discount = 1 if scenario.criterion == "average" else scenario.discount
        # A sensor's choices are its pairs of a battery and a plan that the battery can pay for.
        self.choices = [
            [(battery, units) for battery in range(self.batteries) for units in range(max(battery - wake, 0) + 1)]
            for wake in (own_value(scenario, "wake_cost_units", sensor) for sensor in self.sensors)
        ]
        units = np.ix_(*[[units for _, units in own] for own in self.choices])
        power_mw = sum(units) * scenario.unit_mw
        if price_per_mw is None:
            charge = model.multiplier * np.maximum(power_mw - scenario.budget_units * scenario.unit_mw, 0)
        else:
            charge = price_per_mw * (power_mw - scenario.power_budget_mw)
        self.reward = self._slot_rewards()[units] - charge.reshape(charge.shape + (1,) * scenario.n_sensors)

    def _slot_rewards(self):
        """As [each sensor's units, each sensor's channel level]."""
        shape = [self.batteries] * len(self.sensors) + [self.levels] * len(self.sensors)
        units, levels = np.hsplit(np.array(list(itertools.product(*map(range, shape)))), 2)
        if self.scenario.objective == "detection":
            return 1 - self.model.fusion_errors.probabilities(levels, units).reshape(shape)
        return self.model.reward[self.model.kind, levels, units].sum(axis=1).reshape(shape)

    def _next_battery(self, sensor, hypothesis, next_slot):
        """As [choice, battery]."""
        kind, matrix = self.model.kind[sensor], np.zeros((len(self.choices[sensor]), self.batteries))
        fires, harvest = self.model.fire_probability[kind, hypothesis], self.model.harvest_units[kind, next_slot]
        for row, (battery, units) in zip(matrix, self.choices[sensor], strict=True):
            awake = battery - own_value(self.scenario, "wake_cost_units", sensor) if units else battery
            row[min(awake - units + harvest, self.batteries - 1)] += fires
            row[min(awake + harvest, self.batteries - 1)] += 1 - fires
        return matrix

    def _one_slot_earlier(self, values, next_slot):
        for sensor, kind in enumerate(self.model.kind):
            values = along(len(self.sensors) + sensor, self.model.channel_matrix[kind], values)
        best = self.reward.copy()
        for hypothesis, prior in enumerate((1 - self.scenario.prior_h1, self.scenario.prior_h1)):
            expected = self.discount * prior * values
            for sensor in self.sensors:
                expected = along(sensor, self._next_battery(sensor, hypothesis, next_slot), expected)
            best += expected
        for sensor, own in enumerate(self.choices):
            best = np.maximum.reduceat(best, [own.index((battery, 0)) for battery in range(self.batteries)], sensor)
        return best

    def _mean_at_start(self, values):
        for kind in self.model.kind[::-1]:
            values = values @ self.model.channel_start[kind]
        return values.mean()

    def _one_day_earlier(self, values):
        """Return the values in the day's first slot, and their mean over the starts in all its slots."""
        means = []
        for slot in reversed(range(self.day_slots)):
            values = self._one_slot_earlier(values, (slot + 1) % self.day_slots)
            means.append(self._mean_at_start(values))
        return values, np.mean(means)

    def optimum(self, tolerance=1e-7):
        """Return the best value from the start, or the best gain. It stops by MacQueen's bounds."""
        values = np.zeros([self.batteries] * len(self.sensors) + [self.levels] * len(self.sensors))
        day_discount = self.discount**self.day_slots
        scale = 1 / self.day_slots if self.discount == 1 else day_discount / (1 - day_discount)
        while True:
            earlier, _ = self._one_day_earlier(values)
            change, values = earlier - values, earlier
            if scale * np.ptp(change) < tolerance:
                rest = scale * change.mean()
                return rest if self.discount == 1 else self._one_day_earlier(values + rest)[1]
