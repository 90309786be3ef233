"""Each network's own counter-based random stream (SplitMix64).

A slot takes a fixed block of the stream, whatever the actions and options, so policies run from one seed meet the
same draws. The block's layout decides every seeded episode, so it must not change.
"""

import numpy as np

from ehdd_gym.compiling import Index, compiled, jitable

# A block holds the network's draws, and then each sensor's.
_NETWORK_DRAWS, _SENSOR_DRAWS = 2, 5
EVENT_DRAW, LIFETIME_DRAW = range(_NETWORK_DRAWS)
FIRE_DRAW, CHANNEL_DRAW, HARVEST_DRAW, GAIN_DRAW, NOISE_DRAW = range(_SENSOR_DRAWS)
# No test fires at a restart, so the first battery takes that draw.
FIRST_BATTERY_DRAW = FIRE_DRAW

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
# The block has no room for a battery's losses, so they come from a stream far away.
_LOSS_OFFSET = np.uint64(0xD1B54A32D192ED03)
_PICK_WIDTH = 4


def stream_keys(generator: np.random.Generator, count: int) -> np.ndarray:
    return generator.integers(2**64, size=count, dtype=np.uint64)


@jitable
def next_block(counter: np.uint64, n_sensors: int) -> np.uint64:
    return counter + np.uint64(_NETWORK_DRAWS + _SENSOR_DRAWS * n_sensors) * _INCREMENT


@jitable
def uniform(counter: np.uint64, draw: int) -> float:
    bits = counter + np.uint64(draw) * _INCREMENT
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53


@jitable
def sensor_uniform(counter: np.uint64, sensor: int, draw: int) -> float:
    return uniform(counter, _NETWORK_DRAWS + _SENSOR_DRAWS * int(sensor) + draw)


@jitable
def loss_uniform(counter: np.uint64, sensor: int) -> float:
    return uniform(counter + _LOSS_OFFSET, int(sensor))


@compiled(nogil=True)
def sensor_uniforms(streams: np.ndarray, n_sensors: int, draw: int) -> np.ndarray:
    """One draw of the current block, as [network, sensor]."""
    uniforms = np.empty((len(streams), n_sensors))
    for row, counter in enumerate(streams):
        for sensor in range(n_sensors):
            uniforms[row, sensor] = sensor_uniform(counter, sensor, draw)
    return uniforms


def with_start(matrix: np.ndarray, start: np.ndarray) -> np.ndarray:
    """A chain as [kind, row, level]: a row for each level, and then one for the start."""
    return np.concatenate([matrix, start[:, None]], axis=1)


def boundaries_of(distributions: np.ndarray) -> np.ndarray:
    """A uniform number draws the level that is the count of the boundaries that it reaches.

    A boundary is 2 where no later level is possible, so that rounding cannot reach one.
    """
    mass_from_level = np.flip(np.cumsum(np.flip(distributions, -1), axis=-1), -1)
    mass_to_level = np.cumsum(distributions, axis=-1)
    return np.where(mass_from_level[..., 1:] > 0, mass_to_level[..., :-1], 2.0)


def level_boundaries(matrix: np.ndarray, start: np.ndarray) -> np.ndarray:
    """A chain as `pick` reads it, [kind, row, boundary]."""
    padding = 1 + -matrix.shape[-1] % _PICK_WIDTH
    return np.pad(boundaries_of(with_start(matrix, start)), ((0, 0), (0, 0), (0, padding)), constant_values=2.0)


@jitable
def pick(boundaries: np.ndarray, kind: Index, row: int, uniform: float) -> int:
    """Draw a level. Four comparisons at a time, with no branch on the draw; the rows are padded to suit."""
    own, distribution, level, column = np.uint64(kind), np.uint64(row), 0, np.uint64(0)
    while True:
        for offset in range(_PICK_WIDTH):
            level += uniform >= boundaries[own, distribution, column + np.uint64(offset)]
        column += np.uint64(_PICK_WIDTH)
        # Signed against unsigned would be compared as floats.
        if column >= np.uint64(boundaries.shape[2]) or np.uint64(level) < column:
            return level
