"""The criterion, and the sums over slots that rest on it, beside plain sums."""

import numpy as np
import pytest
from support import PlainMDP, random_wider_scenario

from ehdd_gym.model import build_model
from solvers.core.criterion import Discounted
from solvers.core.statistics import FEWEST_SAMPLES, half_width
from solvers.local.demand import mean_units
from solvers.local.tables import local_shape


@pytest.mark.parametrize("discount", [0, 0.5, 0.97])
def test_values_are_sums_over_the_slots(discount):
    criterion, weights = Discounted(discount), discount ** np.arange(5000)
    assert criterion.value_of(3.0) == pytest.approx(3 * weights.sum())
    assert criterion.later_value_of(3.0) == pytest.approx(3 * weights[1:].sum())
    assert criterion.per_slot(criterion.value_of(3.0)) == pytest.approx(3)


@pytest.mark.parametrize("tail_from", [0, 4, 9])
def test_a_rollout_with_its_tail_has_the_value_of_a_reward_that_has_settled(tail_from):
    criterion, rewards = Discounted(0.9), np.maximum(tail_from - np.arange(5000), 0) + 2.0
    assert criterion.slot_weights(10, tail_from) @ rewards[:10] == pytest.approx(0.9 ** np.arange(5000) @ rewards)
    assert criterion.slot_weights(10) == pytest.approx(0.9 ** np.arange(10))


@pytest.mark.parametrize("seed", range(24))
def test_the_demand_of_a_mix_of_policies_is_that_of_a_dense_solve(seed):
    drawn, rng = random_wider_scenario(seed, constraint="penalty"), np.random.default_rng(seed)
    scenario = drawn.replace(discount=[0, 0.6, 0.99, 0.9999][seed % 4])
    model = build_model(scenario)
    policies = rng.integers(model.battery.most_units[..., None, None] + 1, size=(2, *local_shape(model)))

    def mixture(state):
        return [
            (chance, model.sensor_entries(own, np.array([state]))[0])
            for chance, own in zip((0.3, 0.7), policies, strict=True)
        ]

    mean_power_mw = PlainMDP(scenario).evaluate(mixture)[3]
    assert mean_units(model, policies, (0.3, 0.7)) * scenario.unit_mw == pytest.approx(mean_power_mw, abs=1e-9)


def test_an_interval_covers_the_mean_of_few_skewed_samples():
    samples = np.random.default_rng(0).exponential(size=(4000, FEWEST_SAMPLES))
    assert 0.94 < np.mean([abs(own.mean() - 1) <= half_width(own) for own in samples]) < 0.98
