"""The compiled step against the plain one, on the same draws."""

import numpy as np
import pytest
from support import random_wider_scenario

from ehdd_gym.dynamics import Networks, stream_keys, streams
from ehdd_gym.dynamics.plain_step import Draws, plain_step


def draws_of(counter, n_sensors):
    with np.errstate(over="ignore"):
        fire, channel, harvest = (
            [streams.sensor_uniform(counter, sensor, draw) for sensor in range(n_sensors)]
            for draw in (streams.FIRE_DRAW, streams.CHANNEL_DRAW, streams.HARVEST_DRAW)
        )
        losses = [streams.loss_uniform(counter, sensor) for sensor in range(n_sensors)]
        return Draws(streams.uniform(counter, streams.EVENT_DRAW), fire, losses, channel, harvest)


@pytest.mark.parametrize("seed", range(24))
def test_the_compiled_step_is_the_plain_one(seed):
    detection = {"objective": "detection", "reward_table": None} if seed % 5 == 0 else {}
    scenario, generator = random_wider_scenario(seed, **detection), np.random.default_rng(seed)
    networks = Networks(scenario, 5)
    networks.streams[:] = stream_keys(generator, 5)
    networks.restart()
    for _ in range(30):
        before = networks.states.copy()
        requests = generator.integers(scenario.battery_capacity + 1, size=(5, scenario.n_sensors))
        rewards = networks.step(requests).rewards
        for row, counter in enumerate(networks.streams):
            state, reward = plain_step(
                networks.model, before[row], requests[row], draws_of(counter, scenario.n_sensors)
            )
            assert state.tolist() == networks.states[row].tolist()
            assert reward == pytest.approx(rewards[row], rel=1e-12, abs=1e-12)
