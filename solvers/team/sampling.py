"""Short simulations of a team, on common random numbers: its rough value, and the reward of each sensor's plans."""

from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

from ehdd_gym.dynamics import stream_keys
from ehdd_gym.model import Model, penalty_for
from ehdd_gym.progress import stop_if_unwanted
from ehdd_gym.spaces import split_states
from solvers.core.criterion import criterion_of
from solvers.core.rollouts import started_networks
from solvers.core.tolerance import without_noise
from solvers.local.control import PricedControl
from solvers.local.team_policy import planned_by

_TIME_CONSTANTS, _MOST_SLOTS, _FEWEST_EPISODES = 3, 600, 8
# A simulation has this many slots of one sensor, times the number of sensors to the power 2/3.
_SENSOR_SLOTS = 2e4
# So many terms of the series for P_e cost as much as the rest of a sensor's slot.
_TERMS_OF_EQUAL_COST = 32


class Sample(NamedTuple):
    """The slots of all the episodes, in one batch."""

    states: np.ndarray
    requested: np.ndarray
    applied: np.ndarray
    value: float  # up to a constant


class Sampler:
    def __init__(self, model: Model) -> None:
        scenario, n_sensors = model.scenario, len(model.kind)
        self._model, sensor_slots = model, _SENSOR_SLOTS * n_sensors ** (2 / 3)
        self._n_plans = int(model.battery.most_units.max()) + 1
        if model.has_summed_reward:
            self._control = PricedControl(model)
        else:
            # A team that is worth keeping seldom plans twice the budget.
            most_reports = min(n_sensors, 2 * model.spendable_units) if model.enforces_budget else n_sensors
            self._series = model.fusion_errors.short_series(self._n_plans - 1, most_reports)
            sensor_slots /= max(len(self._series.coefficients) / _TERMS_OF_EQUAL_COST, 1)
        criterion = criterion_of(scenario)
        self._slots = criterion.rollout_slots(_TIME_CONSTANTS, _MOST_SLOTS)
        episodes = max(int(sensor_slots / (n_sensors * self._slots)), _FEWEST_EPISODES)
        self._weights = np.repeat(criterion.slot_weights(self._slots, tail_from=self._slots // 2) / episodes, episodes)
        self._keys = stream_keys(np.random.default_rng([0, 3]), episodes)
        self._latest: tuple[bytes, Sample] | None = None
        self._values: dict[bytes, float] = {}

    def sample(self, rules: np.ndarray) -> Sample:
        if self._latest is None or self._latest[0] != rules.tobytes():
            self._latest = rules.tobytes(), self._simulate(rules)
        return self._latest[1]

    def value(self, rules: np.ndarray) -> float:
        if (key := rules.tobytes()) not in self._values:
            self._values[key] = without_noise(self.sample(rules).value, self._model.slot_reward.largest_gain, 1e-8)
        return self._values[key]

    def _simulate(self, rules: np.ndarray) -> Sample:
        stop_if_unwanted()
        model, networks, slots = self._model, started_networks(self._model.scenario, self._keys), []
        for _ in range(self._slots):
            states = networks.states.copy()
            requested = planned_by(rules, states)
            slots.append((states, requested, networks.step(requested).applied.copy()))
        states, requested, applied = map(np.vstack, zip(*slots, strict=True))
        levels = split_states(states).channel_levels
        if model.has_summed_reward:
            rewards = model.summed_reward.of_network(levels, applied) + self._control.slot_terms(states, applied)
        else:
            products = np.tile(self._series.coefficients, (len(states), 1))
            for sensor, kind in enumerate(model.kind):
                reports = np.flatnonzero(applied[:, sensor])
                products[reports] *= self._series.transforms[kind, levels[reports, sensor], applied[reports, sensor]]
            rewards = -products.real.sum(axis=1)
        return Sample(states, requested, applied, float(self._weights @ (rewards - model.penalty(applied.sum(axis=1)))))

    def plan_rewards(self, sample: Sample, multiplier: float) -> np.ndarray:
        """The network's mean reward if one sensor alone changed its plan, less a constant for each sensor.

        It is [sensor, units, channel level, sun level], with a single sun level where the harvests are not shared.
        Each mW over the budget is charged at `multiplier`.
        """
        model, mean = self._model, self._mean_given_sun(sample)
        budget = model.budget._replace(multiplier=multiplier)
        others = sample.requested.sum(axis=1, keepdims=True) - sample.requested
        penalty_by_total = penalty_for(budget, np.arange(others.max() + self._n_plans))
        penalties = np.array([mean @ penalty_by_total[units:].take(others) for units in range(self._n_plans)])
        if model.has_summed_reward:
            rewards = model.summed_reward.gains[model.kind, :, : self._n_plans].transpose(0, 2, 1)[..., None]
        else:
            transforms = self._series.transforms[model.kind]
            rewards = -np.einsum("nlut,nst->nuls", transforms, self._mean_of_others(sample, mean)).real
        return rewards - penalties.transpose(2, 0, 1)[:, :, None]

    def _mean_given_sun(self, sample: Sample) -> "scipy.sparse.csr_array":
        """Weights, as [sun level, slot]. A level that no episode met takes the mean over all the slots."""
        scenario, suns = self._model.scenario, split_states(sample.states).harvest_levels[:, 0]
        n_suns = scenario.sensor_shape[-1] if scenario.shared_harvest else 1
        is_at = suns % n_suns == np.arange(n_suns)[:, None]
        weights = (is_at | ~is_at.any(axis=1, keepdims=True)) * self._weights
        return scipy.sparse.csr_array(weights / weights.sum(axis=1, keepdims=True))

    def _mean_of_others(self, sample: Sample, mean: "scipy.sparse.csr_array") -> np.ndarray:
        """The series for P_e without one sensor's report, as [sensor, sun level, term]."""
        levels = split_states(sample.states).channel_levels
        reports = self._series.transforms[self._model.kind[:, None], levels.T, sample.applied.T]
        # A transform can be 0, so a report cannot be divided out. The products before and after it are used instead.
        after = np.ones_like(reports)
        for sensor in range(len(reports) - 1, 0, -1):
            np.multiply(after[sensor], reports[sensor], out=after[sensor - 1])
        before, means = np.tile(self._series.coefficients, (len(levels), 1)), []
        for own, later in zip(reports, after, strict=True):
            means.append(mean @ (before * later))
            before *= own
        return np.array(means)
