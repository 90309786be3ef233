"""How many units each kind of sensor plans at each harvest level, with discount, under a table of choices."""

from typing import NamedTuple

import numpy as np

from ehdd_gym.compiling import compiled, kernel_step
from ehdd_gym.model import SENT, SILENT, Model
from solvers.core.threads import split
from solvers.local.kernels import Sensors, sensors_of

# The demand only steers a search for prices, so it need not be exact.
_TOLERANCE = 1e-6


class _Distributions(NamedTuple):
    """One kind's state on its way through a slot. Each is [battery, channel level, harvest level]."""

    now: np.ndarray
    kept: np.ndarray
    next: np.ndarray


@kernel_step
def _spend_and_leak(
    sensors: Sensors, kind: int, choice: np.ndarray, retention: np.ndarray, distributions: _Distributions
) -> None:
    sends, drain = sensors.transmit_probability[kind], sensors.battery.drain[kind]
    distributions.kept[:] = 0.0
    for battery, level, harvest in np.ndindex(choice.shape):
        for outcome in (SILENT, SENT):
            mass = distributions.now[battery, level, harvest] * (sends if outcome == SENT else 1 - sends)
            left = battery - drain[choice[battery, level, harvest], outcome]
            if len(retention):
                for kept in range(left + 1):
                    distributions.kept[kept, level, harvest] += mass * retention[kind, left, kept]
            else:
                distributions.kept[left, level, harvest] += mass


@kernel_step
def _move_and_recharge(sensors: Sensors, kind: int, distributions: _Distributions) -> None:
    moves, channel = sensors.harvest_moves, sensors.channel_matrix[kind]
    distributions.next[:] = 0.0
    for kept, new_level, harvest in np.ndindex(distributions.kept.shape):
        mass = 0.0
        for level in range(len(channel)):
            mass += distributions.kept[kept, level, harvest] * channel[level, new_level]
        for move in range(moves.starts[kind, harvest], moves.starts[kind, harvest + 1]):
            new_harvest = moves.targets[move]
            distributions.next[sensors.refill[kind, kept, new_harvest], new_level, new_harvest] += (
                mass * moves.chances[move]
            )


@compiled(nogil=True)
def _add_up(
    first: int, stop: int, sensors: Sensors, choice: np.ndarray, retention: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """Pushes each kind's distribution forward until it settles, and takes the later slots to repeat it."""
    demand, shape = np.zeros((stop - first, choice.shape[-1])), choice.shape[1:]
    distributions = _Distributions(np.empty(shape), np.empty(shape), np.empty(shape))
    for kind in range(first, stop):
        for battery, level, harvest in np.ndindex(shape):
            distributions.now[battery, level, harvest] = start[kind, level, harvest]
        weight, is_settled, moved = 1.0, False, 1.0
        while not is_settled:
            is_settled = moved * weight < _TOLERANCE * (1 - sensors.discount)
            share = weight / (1 - sensors.discount) if is_settled else weight
            _spend_and_leak(sensors, kind, choice[kind], retention, distributions)
            _move_and_recharge(sensors, kind, distributions)
            moved, weight = 0.0, weight * sensors.discount
            for battery, level, harvest in np.ndindex(shape):
                mass, next_mass = (
                    distributions.now[battery, level, harvest],
                    distributions.next[battery, level, harvest],
                )
                demand[kind - first, harvest] += share * mass * choice[kind, battery, level, harvest]
                moved += abs(next_mass - mass)
                distributions.now[battery, level, harvest] = next_mass
    return demand


def demand_by_harvest_level(model: Model, choice: np.ndarray) -> np.ndarray:
    """From the start, as [kind, harvest level]. `choice` is a local table."""
    start = model.channel_start[:, :, None] * model.harvest_start[:, None] / choice.shape[1]
    retention = np.zeros((0, 0, 0)) if model.battery.retention is None else model.battery.retention
    return np.vstack(split(_add_up, model.n_kinds, 1000.0 * choice.size, sensors_of(model), choice, retention, start))
