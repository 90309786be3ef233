"""The compiled loops behind `Networks`.

Each network has a counter-based random stream (SplitMix64). A slot takes a fixed block of it,
whatever the actions and options, so policies run from one seed meet the same luck.
"""

import numpy as np
from numba import njit

HARD, PENALTY, PRICE = 0, 1, 2
# Draws in a slot's block: the hypothesis, the lifetime, then this many for each sensor.
_SENSOR_DRAWS = 5
_FIRES, _CHANNEL, _HARVEST, _GAIN, _NOISE = range(_SENSOR_DRAWS)
PICK_WIDTH = 4
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)


@njit(inline="always")
def _uniform(counter: np.uint64, draw: int) -> float:
    bits = counter + np.uint64(draw) * _INCREMENT
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53


@njit(inline="always")
def _next_block(counter: np.uint64, n_sensors: int) -> np.uint64:
    return counter + np.uint64(2 + _SENSOR_DRAWS * n_sensors) * _INCREMENT


@njit(cache=True, forceinline=True)
def _pick(cumulative: np.ndarray, kind: int | np.uint64, row: int, uniform: float) -> int:
    """Draw from a row. Four comparisons at a time, with no branch on the draw; rows are padded to suit."""
    own, law, level, column = np.uint64(kind), np.uint64(row), 0, np.uint64(0)
    while True:
        for offset in range(PICK_WIDTH):
            level += uniform >= cumulative[own, law, column + np.uint64(offset)]
        column += np.uint64(PICK_WIDTH)
        if column >= cumulative.shape[2] or level < column:
            return level


@njit(cache=True)
def _trim(units: np.ndarray, row: int, excess: int) -> None:
    """A unit at a time from the largest request, the first sensor on a tie."""
    largest = 0
    for sensor in range(units.shape[1]):
        largest = max(largest, units[row, sensor])
    while excess > 0:
        for sensor in range(units.shape[1]):
            if excess > 0 and units[row, sensor] == largest:
                units[row, sensor] -= 1
                excess -= 1
        largest -= 1


@njit(cache=True, nogil=True)
def trim_rows(units: np.ndarray, budget_units: int) -> None:
    for row in range(len(units)):
        excess = -budget_units
        for sensor in range(units.shape[1]):
            excess += units[row, sensor]
        if excess > 0:
            _trim(units, row, excess)


@njit(cache=True, nogil=True)
def restart(
    states: np.ndarray,
    streams: np.ndarray,
    chosen: np.ndarray,
    kinds: np.ndarray,
    channel_cumulative: np.ndarray,
    harvest_cumulative: np.ndarray,
    capacity: int,
) -> None:
    """Uniform batteries and stationary levels; each table's last row holds its start law."""
    channel_start, harvest_start = channel_cumulative.shape[1] - 1, harvest_cumulative.shape[1] - 1
    for row in chosen:
        counter = streams[row] = _next_block(streams[row], len(kinds))
        for sensor, kind in enumerate(kinds):
            draw = 2 + _SENSOR_DRAWS * sensor
            states[row, 3 * sensor] = int(_uniform(counter, draw) * (capacity + 1))
            states[row, 3 * sensor + 1] = _pick(
                channel_cumulative, kind, channel_start, _uniform(counter, draw + _CHANNEL)
            )
            states[row, 3 * sensor + 2] = _pick(
                harvest_cumulative, kind, harvest_start, _uniform(counter, draw + _HARVEST)
            )


@njit(cache=True, nogil=True)
def spare_uniforms(streams: np.ndarray, n_sensors: int) -> np.ndarray:
    """The current block's draws for gains and for noise, as [2, network, sensor]."""
    uniforms = np.empty((2, len(streams), n_sensors))
    for row, counter in enumerate(streams):
        for sensor in range(n_sensors):
            uniforms[0, row, sensor] = _uniform(counter, 2 + _SENSOR_DRAWS * sensor + _GAIN)
            uniforms[1, row, sensor] = _uniform(counter, 2 + _SENSOR_DRAWS * sensor + _NOISE)
    return uniforms


@njit(cache=True)
def advance(
    requested: np.ndarray,
    applied: np.ndarray,
    transmitted: np.ndarray,
    figures: np.ndarray,
    flags: np.ndarray,
    states: np.ndarray,
    streams: np.ndarray,
    ages: np.ndarray,
    resting: np.ndarray,
    replayed: np.ndarray,
    kinds: np.ndarray,
    reward: np.ndarray,
    fire_probability: np.ndarray,
    channel_cumulative: np.ndarray,
    harvest_cumulative: np.ndarray,
    harvest_units: np.ndarray,
    rules: np.ndarray,
) -> bool:
    """Play a slot in each network that is not resting. False, with no state changed, on a bad action.

    Fills `applied` and `transmitted`; `figures` with reward, divergence, penalty, cost and power; and
    `flags` with terminated, truncated and the hypothesis. `replayed`, unless empty, holds each sensor's
    next harvest level and units.
    """
    mode, budget_units, unit_mw, multiplier = rules[0], rules[1], rules[2], rules[3]
    prior_h1, survival, horizon = rules[4], rules[5], rules[6]
    n_sensors, capacity = len(kinds), reward.shape[2] - 1
    outside = False
    for units in requested.ravel():
        outside |= (units < 0) | (units > capacity)
    if outside:
        return False

    for row in range(len(states)):
        if resting[row]:
            for sensor in range(n_sensors):
                applied[row, sensor], transmitted[row, sensor] = 0, False
            for figure in range(5):
                figures[figure, row] = 0.0
            flags[0, row] = flags[1, row] = flags[2, row] = False
            continue
        total = 0
        for sensor in range(n_sensors):
            applied[row, sensor] = units = min(requested[row, sensor], states[row, np.uint64(3 * sensor)])
            total += units
        if mode == HARD and total > budget_units:
            _trim(applied, row, total - int(budget_units))
            total = int(budget_units)

        counter = streams[row] = _next_block(streams[row], n_sensors)
        event = _uniform(counter, 0) < prior_h1
        divergence = 0.0
        for sensor in range(n_sensors):
            # Unsigned indices spare the check for negative ones.
            kind, draw = np.uint64(kinds[sensor]), 2 + _SENSOR_DRAWS * sensor
            battery, channel = np.uint64(3 * sensor), np.uint64(3 * sensor + 1)
            harvest = np.uint64(3 * sensor + 2)
            units, level = applied[row, sensor], states[row, channel]
            divergence += reward[kind, np.uint64(level), np.uint64(units)]
            fires = _uniform(counter, draw + _FIRES) < fire_probability[kind, np.uint64(event)]
            transmitted[row, sensor] = fires
            states[row, channel] = _pick(channel_cumulative, kind, level, _uniform(counter, draw + _CHANNEL))
            if len(replayed):
                level, arriving = replayed[row, sensor, 0], replayed[row, sensor, 1]
            else:
                uniform = _uniform(counter, draw + _HARVEST)
                level = _pick(harvest_cumulative, kind, states[row, harvest], uniform)
                arriving = harvest_units[kind, np.uint64(level)]
            states[row, harvest] = level
            states[row, battery] = min(states[row, battery] - units * fires + arriving, capacity)

        excess_mw = (total - budget_units) * unit_mw
        cost_mw = max(excess_mw, 0.0)
        penalty = multiplier * (excess_mw if mode == PRICE else cost_mw)
        figures[0, row], figures[1, row], figures[2, row] = divergence - penalty, divergence, penalty
        figures[3, row], figures[4, row] = cost_mw, total * unit_mw
        ages[row] += 1
        flags[0, row] = survival < 1.0 and _uniform(counter, 1) >= survival
        flags[1, row], flags[2, row] = ages[row] >= horizon, event
    return True
