"""The compiled loops behind `Networks`.

Each network has a counter-based random stream (SplitMix64). A slot takes a fixed block of it,
whatever the actions and options, so policies run from one seed meet the same luck.
"""

import numpy as np

from ehdd_gym.compiling import compiled

HARD, PENALTY, PRICE = 0, 1, 2
# Draws in a slot's block: the hypothesis, the lifetime, then this many for each sensor.
_SENSOR_DRAWS = 5
_FIRES, _CHANNEL, _HARVEST, _GAIN, _NOISE = range(_SENSOR_DRAWS)
PICK_WIDTH = 4
# Networks that step as a group: enough for vector instructions, and few enough to stay in the cache.
_GROUP = 128
_STATE_WIDTH = np.uint64(3)
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)


@compiled(inline="always")
def _uniform(counter: np.uint64, draw: int) -> float:
    bits = counter + np.uint64(draw) * _INCREMENT
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53


@compiled(inline="always")
def _next_block(counter: np.uint64, n_sensors: int) -> np.uint64:
    return counter + np.uint64(2 + _SENSOR_DRAWS * n_sensors) * _INCREMENT


@compiled(forceinline=True)
def _pick(cumulative: np.ndarray, kind: int | np.uint64, row: int, uniform: float) -> int:
    """Draw from a row. Four comparisons at a time, with no branch on the draw; rows are padded to suit."""
    own, law, level, column = np.uint64(kind), np.uint64(row), 0, np.uint64(0)
    while True:
        for offset in range(PICK_WIDTH):
            level += uniform >= cumulative[own, law, column + np.uint64(offset)]
        column += np.uint64(PICK_WIDTH)
        # Signed against unsigned would be compared as floats.
        if column >= np.uint64(cumulative.shape[2]) or np.uint64(level) < column:
            return level


@compiled()
def _trim(units: np.ndarray, row: int | np.uint64, excess: int) -> None:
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


@compiled(nogil=True)
def trim_rows(units: np.ndarray, budget_units: int) -> None:
    for row in range(len(units)):
        excess = -budget_units
        for sensor in range(units.shape[1]):
            excess += units[row, sensor]
        if excess > 0:
            _trim(units, row, excess)


@compiled(nogil=True)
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


@compiled(nogil=True)
def spare_uniforms(streams: np.ndarray, n_sensors: int) -> np.ndarray:
    """The current block's draws for gains and for noise, as [2, network, sensor]."""
    uniforms = np.empty((2, len(streams), n_sensors))
    for row, counter in enumerate(streams):
        for sensor in range(n_sensors):
            uniforms[0, row, sensor] = _uniform(counter, 2 + _SENSOR_DRAWS * sensor + _GAIN)
            uniforms[1, row, sensor] = _uniform(counter, 2 + _SENSOR_DRAWS * sensor + _NOISE)
    return uniforms


@compiled()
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

    size = min(len(states), _GROUP)
    uniforms, totals = np.empty((_HARVEST + 1, size)), np.empty(size, np.int64)
    # Networks are the inner loops, as a loop over a few sensors is mostly overhead.
    # Unsigned indices spare the check for negative ones.
    for first in range(0, len(states), _GROUP):
        start = np.uint64(first)
        group = range(np.uint64(min(_GROUP, len(states) - first)))
        for place in group:
            row = start + place
            streams[row] = streams[row] if resting[row] else _next_block(streams[row], n_sensors)
            flags[2, row] = (_uniform(streams[row], 0) < prior_h1) & ~resting[row]
            totals[place], figures[1, row] = 0, 0.0

        for sensor in range(np.uint64(n_sensors)):
            for place in group:
                row = start + place
                units = min(requested[row, sensor], states[row, _STATE_WIDTH * sensor]) * ~resting[row]
                applied[row, sensor] = units
                totals[place] += units
        if mode == HARD:
            for place in group:
                if totals[place] > budget_units:
                    _trim(applied, start + place, totals[place] - int(budget_units))
                    totals[place] = int(budget_units)

        for sensor in range(np.uint64(n_sensors)):
            for draw in range(_HARVEST + 1):
                for place in group:
                    uniforms[draw, place] = _uniform(streams[start + place], 2 + _SENSOR_DRAWS * int(sensor) + draw)
            kind, battery = np.uint64(kinds[sensor]), _STATE_WIDTH * sensor
            channel, harvest = battery + np.uint64(1), battery + np.uint64(2)
            for place in group:
                row = start + place
                if resting[row]:
                    transmitted[row, sensor] = False
                    continue
                units, level = applied[row, sensor], states[row, channel]
                figures[1, row] += reward[kind, np.uint64(level), np.uint64(units)]
                fires = uniforms[_FIRES, place] < fire_probability[kind, np.uint64(flags[2, row])]
                transmitted[row, sensor] = fires
                states[row, channel] = _pick(channel_cumulative, kind, level, uniforms[_CHANNEL, place])
                if len(replayed):
                    level, arriving = replayed[row, sensor, 0], replayed[row, sensor, 1]
                else:
                    level = _pick(harvest_cumulative, kind, states[row, harvest], uniforms[_HARVEST, place])
                    arriving = harvest_units[kind, np.uint64(level)]
                states[row, harvest] = level
                states[row, battery] = min(states[row, battery] - units * fires + arriving, capacity)

        for place in group:
            row = start + place
            playing = not resting[row]
            excess_mw = (totals[place] - budget_units) * unit_mw if playing else 0.0
            cost_mw = max(excess_mw, 0.0)
            penalty = multiplier * (excess_mw if mode == PRICE else cost_mw)
            figures[0, row], figures[2, row] = figures[1, row] - penalty, penalty
            figures[3, row], figures[4, row] = cost_mw, totals[place] * unit_mw
            ages[row] += playing
            flags[0, row] = survival < 1.0 and playing and _uniform(streams[row], 1) >= survival
            flags[1, row] = playing and ages[row] >= horizon
    return True
