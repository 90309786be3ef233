"""One slot of one network, to be read from top to bottom. The tests hold the compiled step to it, draw for draw."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ehdd_gym.model import SENT, SILENT, Model, kept_after_losses, recharged
from ehdd_gym.spaces import by_sensor, split_states


class Draws(NamedTuple):
    """A slot's luck, as uniform numbers from 0 to 1. All but the first have one for each sensor."""

    event: float
    fire: Sequence[float]
    loss: Sequence[float]
    channel: Sequence[float]
    harvest: Sequence[float]


def _next_level(probabilities: np.ndarray, uniform: float) -> int:
    return int(np.searchsorted(np.cumsum(probabilities), uniform, side="right"))


def plain_step(model: Model, state: np.ndarray, requested: np.ndarray, draws: Draws) -> tuple[np.ndarray, float]:
    """The next state and the expected reward, with the harvest drawn from the scenario's chain."""
    scenario = model.scenario

    # Each request is clipped to what its battery can pay for. Under the hard constraint the plan is then trimmed.
    (plan,) = model.applied_actions(state[None], requested[None])

    # The plan is paid for at the channel levels that the policy saw, less the penalty on its total power.
    (divergence,) = model.slot_reward.of_network(split_states(state[None]).channel_levels, plan[None])
    reward = float(divergence - model.penalty(plan.sum()))

    # One event, present or absent, is watched by all the sensors.
    hypothesis = int(draws.event < scenario.prior_h1)

    next_state: list[int] = []
    for sensor, (battery, channel_level, harvest_level) in enumerate(by_sensor(state)):
        kind = model.kind[sensor]

        # The sensor transmits if its own test fires. Its battery pays for waking and for sending, and then leaks.
        fires = draws.fire[sensor] < model.fire_probability[kind, hypothesis]
        battery -= model.battery.drain[kind, plan[sensor], SENT if fires else SILENT]
        battery = kept_after_losses(model.battery.retention, kind, battery, draws.loss[sensor])

        # The two levels move by their own chains. Under one sun, the first sensor's draw moves every harvest level.
        channel_level = _next_level(model.channel_matrix[kind, channel_level], draws.channel[sensor])
        harvest_draw = draws.harvest[0 if scenario.shared_harvest else sensor]
        harvest_level = _next_level(model.harvest_matrix[kind, harvest_level], harvest_draw)

        # The new level's harvest arrives, and whatever the battery cannot hold is lost.
        battery = recharged(battery, model.harvest_units[kind, harvest_level], scenario.battery_capacity)
        next_state += [battery, channel_level, harvest_level]

    return np.array(next_state), reward
