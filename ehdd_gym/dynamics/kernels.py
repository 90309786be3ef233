"""The compiled loops behind `Networks`.

`advance` plays a slot as a sequence of steps, each on a group of networks. The networks are the inner loops, since a
loop over a few sensors is mostly overhead. `plain_step.py` has the same slot for one network, and is easier to read.
"""

from typing import NamedTuple

import numpy as np

from ehdd_gym.compiling import Held, compiled, jitable
from ehdd_gym.dynamics.replay import REPLAYED_LEVEL, REPLAYED_UNITS
from ehdd_gym.dynamics.slot import COST_MW, DIVERGENCE, EVENT, PENALTY, POWER_MW, REWARD, TERMINATED, TRUNCATED, Slot
from ehdd_gym.dynamics.streams import (
    CHANNEL_DRAW,
    EVENT_DRAW,
    FIRE_DRAW,
    FIRST_BATTERY_DRAW,
    HARVEST_DRAW,
    LIFETIME_DRAW,
    level_boundaries,
    loss_uniform,
    next_block,
    pick,
    sensor_uniform,
    uniform,
)
from ehdd_gym.model import BatteryLaw, Budget, Model, cost_of, kept_after_losses, penalty_for, recharged, trim
from ehdd_gym.spaces import SENSOR_STATE

# Networks that step as a group: enough for vector instructions, and few enough to stay in the cache.
_GROUP = 128
_DRAWS_AHEAD = (FIRE_DRAW, CHANNEL_DRAW, HARVEST_DRAW)


class Physics(NamedTuple):
    """The model, as the loops read it."""

    kind: np.ndarray
    reward: np.ndarray
    fire_probability: np.ndarray
    channel_boundaries: np.ndarray
    harvest_boundaries: np.ndarray
    harvest_units: np.ndarray
    shares_harvest: bool  # Every sensor then takes the first sensor's harvest level.
    battery: BatteryLaw
    budget: Budget
    capacity: int
    prior_h1: float


def physics_of(model: Model) -> Physics:
    return Physics(
        kind=model.kind,
        reward=model.reward,
        fire_probability=model.fire_probability,
        channel_boundaries=level_boundaries(model.channel_matrix, model.channel_start),
        harvest_boundaries=level_boundaries(model.harvest_chains, model.harvest_start[: len(model.harvest_chains)]),
        harvest_units=model.harvest_units,
        shares_harvest=model.scenario.shared_harvest,
        battery=model.battery,
        budget=model.budget,
        capacity=model.scenario.battery_capacity,
        prior_h1=model.scenario.prior_h1,
    )


class Lifetime(NamedTuple):
    survival: float  # the chance that an episode outlives a slot
    horizon: float  # the slots after which it is truncated, which may be infinite


class Batch(NamedTuple):
    """What changes as the networks play."""

    sensors: np.ndarray  # [network, sensor] of `spaces.SENSOR_STATE`
    streams: np.ndarray
    ages: np.ndarray  # in slots
    resting: np.ndarray  # A network that rests sits out a slot.
    total_units: np.ndarray  # scratch: this slot's plan
    uniforms: np.ndarray  # scratch: one sensor's draws, as [draw, network of the group]


def batch_of(states: np.ndarray, streams: np.ndarray, ages: np.ndarray, resting: np.ndarray) -> Batch:
    """It shares their memory."""
    total_units, uniforms = np.zeros(len(states), np.int64), np.zeros((len(_DRAWS_AHEAD), min(len(states), _GROUP)))
    return Batch(states.view(SENSOR_STATE), streams, ages, resting, total_units, uniforms)


@compiled(nogil=True)
def restart(networks: Held, rows: np.ndarray) -> None:
    """Uniform batteries and stationary levels. `networks` holds the physics and the batch."""
    physics, batch = networks.contents
    channel, harvest = physics.channel_boundaries, physics.harvest_boundaries
    channel_start, harvest_start = channel.shape[1] - 1, harvest.shape[1] - 1
    for row in rows:
        counter = batch.streams[row] = next_block(batch.streams[row], len(physics.kind))
        batch.ages[row], batch.resting[row] = 0, False
        for sensor, kind in enumerate(physics.kind):
            state = batch.sensors[row, sensor]
            state.battery = int(sensor_uniform(counter, sensor, FIRST_BATTERY_DRAW) * (physics.capacity + 1))
            state.channel_level = pick(channel, kind, channel_start, sensor_uniform(counter, sensor, CHANNEL_DRAW))
            if physics.shares_harvest and sensor > 0:
                state.harvest_level = batch.sensors[row, 0].harvest_level
            else:
                state.harvest_level = pick(harvest, kind, harvest_start, sensor_uniform(counter, sensor, HARVEST_DRAW))


# These steps are compiled apart: pasted into `advance`, they make a step of 1,000 sensors about 15% slower.
@jitable
def _is_outside_space(requested: np.ndarray, capacity: int) -> bool:
    is_outside = False
    for units in requested.flat:
        is_outside |= (units < 0) | (units > capacity)
    return is_outside


@jitable
def _draw_events(physics: Physics, batch: Batch, slot: Slot, rows: range) -> None:
    """Move each stream on to this slot's block, and draw the hypothesis."""
    for row in rows:
        counter, resting = batch.streams[row], batch.resting[row]
        batch.streams[row] = counter = counter if resting else next_block(counter, len(physics.kind))
        slot.flags[EVENT, row] = (uniform(counter, EVENT_DRAW) < physics.prior_h1) & ~resting


@jitable
def _plan(physics: Physics, batch: Batch, slot: Slot, rows: range, requested: np.ndarray) -> None:
    """Clip the requests to the batteries."""
    for row in rows:
        batch.total_units[row] = 0
    for sensor in range(np.uint64(len(physics.kind))):
        kind = np.uint64(physics.kind[sensor])
        for row in rows:
            most_units = physics.battery.most_units[kind, np.uint64(batch.sensors[row, sensor].battery)]
            units = min(requested[row, sensor], most_units) * ~batch.resting[row]
            slot.applied[row, sensor] = units
            batch.total_units[row] += units


@jitable
def _trim_plans(budget: Budget, applied: np.ndarray, total_units: np.ndarray, rows: range) -> None:
    for row in rows:
        if total_units[row] > budget.units:
            trim(applied, row, total_units[row] - int(budget.units))
            total_units[row] = int(budget.units)


@jitable
def _pay(physics: Physics, batch: Batch, slot: Slot, rows: range) -> None:
    """The reward of the plan at the last channel levels."""
    figures = slot.figures
    for row in rows:
        figures[DIVERGENCE, row] = 0.0
    for sensor in range(np.uint64(len(physics.kind))):
        kind = np.uint64(physics.kind[sensor])
        for row in rows:
            level, units = np.uint64(batch.sensors[row, sensor].channel_level), np.uint64(slot.applied[row, sensor])
            figures[DIVERGENCE, row] += physics.reward[kind, level, units]


@jitable
def _charge(budget: Budget, totals: np.ndarray, resting: np.ndarray, figures: np.ndarray, rows: range) -> None:
    """The penalty, and the figures that follow from it and from the total."""
    for row in rows:
        total_units, playing = totals[row], not resting[row]
        divergence = figures[DIVERGENCE, row] if playing else 0.0
        penalty = penalty_for(budget, total_units) if playing else 0.0
        figures[REWARD, row] = divergence - penalty
        figures[DIVERGENCE, row] = divergence
        figures[PENALTY, row] = penalty
        figures[COST_MW, row] = cost_of(budget, total_units)
        figures[POWER_MW, row] = total_units * budget.unit_mw


@jitable
def _draw_ahead(batch: Batch, rows: range, sensor: int) -> None:
    """A sensor's draws, in loops of their own so that they use vector instructions."""
    for draw in _DRAWS_AHEAD:
        for row in rows:
            batch.uniforms[np.uint64(draw), row - rows.start] = sensor_uniform(batch.streams[row], sensor, draw)


@jitable
def _move_sensor(physics: Physics, batch: Batch, slot: Slot, rows: range, sensor: int, replayed: np.ndarray) -> None:
    """Its test fires or not, its battery pays, its levels move, and the harvest arrives."""
    kind, battery = np.uint64(physics.kind[sensor]), physics.battery
    follows_first = physics.shares_harvest and sensor > 0
    for row in rows:
        if batch.resting[row]:
            slot.transmitted[row, sensor] = False
            continue
        state, place = batch.sensors[row, sensor], row - rows.start
        fires = batch.uniforms[FIRE_DRAW, place] < physics.fire_probability[kind, np.uint64(slot.flags[EVENT, row])]
        slot.transmitted[row, sensor] = fires
        left = state.battery - battery.drain[kind, np.uint64(slot.applied[row, sensor]), np.uint64(fires)]
        kept = kept_after_losses(battery.retention, kind, left, loss_uniform(batch.streams[row], sensor))
        state.channel_level = pick(
            physics.channel_boundaries, kind, state.channel_level, batch.uniforms[CHANNEL_DRAW, place]
        )
        if len(replayed):
            level, arriving = replayed[row, sensor, REPLAYED_LEVEL], replayed[row, sensor, REPLAYED_UNITS]
        elif follows_first:
            level = batch.sensors[row, 0].harvest_level
            arriving = physics.harvest_units[kind, np.uint64(level)]
        else:
            level = pick(physics.harvest_boundaries, kind, state.harvest_level, batch.uniforms[HARVEST_DRAW, place])
            arriving = physics.harvest_units[kind, np.uint64(level)]
        state.harvest_level = level
        state.battery = recharged(kept, arriving, physics.capacity)


@jitable
def _end_episodes(lifetime: Lifetime, batch: Batch, slot: Slot, rows: range) -> None:
    for row in rows:
        playing = not batch.resting[row]
        batch.ages[row] += playing
        may_end = playing and lifetime.survival < 1.0
        slot.flags[TERMINATED, row] = may_end and uniform(batch.streams[row], LIFETIME_DRAW) >= lifetime.survival
        slot.flags[TRUNCATED, row] = playing and batch.ages[row] >= lifetime.horizon


@compiled()
def advance(networks: Held, lifetime: Lifetime, slot: Slot, requested: np.ndarray, replayed: np.ndarray) -> bool:
    """Play a slot in each network that is not resting, and fill `slot`. False, with no change, on a bad action.

    `replayed` is empty, or else holds what `Replay.upcoming` gives.
    """
    physics, batch = networks.contents
    if _is_outside_space(requested, physics.capacity):
        return False
    count = len(batch.sensors)
    for first in range(0, count, _GROUP):
        rows = range(np.uint64(first), np.uint64(min(first + _GROUP, count)))
        _draw_events(physics, batch, slot, rows)
        _plan(physics, batch, slot, rows, requested)
        if physics.budget.is_trimmed_to:
            _trim_plans(physics.budget, slot.applied, batch.total_units, rows)
        _pay(physics, batch, slot, rows)
        _charge(physics.budget, batch.total_units, batch.resting, slot.figures, rows)
        for sensor in range(np.uint64(len(physics.kind))):
            _draw_ahead(batch, rows, sensor)
            _move_sensor(physics, batch, slot, rows, sensor, replayed)
        _end_episodes(lifetime, batch, slot, rows)
    return True


@compiled()
def pay_from_table(
    table: np.ndarray, shape: tuple[int, int], resting: np.ndarray, slot: Slot, last_levels: np.ndarray
) -> bool:
    """Pay a reward that is no sum over the sensors, or return False if the table still lacks one.

    The table is flat, with `shape` (levels, plans) for each sensor.
    """
    n_levels, n_plans = shape
    for row in range(len(last_levels)):
        place = 0
        for sensor in range(last_levels.shape[1]):
            place = (place * n_levels + last_levels[row, sensor]) * n_plans + slot.applied[row, sensor]
        if np.isnan(table[place]):
            return False
        slot.figures[DIVERGENCE, row] = 0.0 if resting[row] else table[place]
        slot.figures[REWARD, row] = slot.figures[DIVERGENCE, row] - slot.figures[PENALTY, row]
    return True
