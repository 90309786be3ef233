"""The loops of `relaxation`: the least dual value of a sample path that is known in advance. Prices are per unit.

The mean after spending of `local.spending` is taken here in its two terms, since the path adds to each what really
follows, and the term for staying silent is the same for all the plans that send.
"""

from typing import NamedTuple

import numpy as np

from ehdd_gym.compiling import Index, compiled, jitable, kernel_step
from ehdd_gym.model import SILENT, BatteryLaw, average_over_losses, kept_after_losses
from solvers.local.spending import units_left

DESCENT_STEPS = 60
# In place of a first battery: the controller takes the one that suits it best.
ANY_BATTERY = -1
_GOLDEN_RATIO = 0.6180339887498949


class Relaxation(NamedTuple):
    kind: np.ndarray  # [sensor]
    gains: np.ndarray  # [kind, level, units]
    values: np.ndarray  # the priced V, as a local table
    after: np.ndarray  # its η W
    transmit_probability: np.ndarray  # [kind]
    refill: np.ndarray
    battery: BatteryLaw
    # [kind, units], or None where a plan costs just its units, which spares the innermost loop a look-up.
    sending_costs: np.ndarray | None
    discount: float
    budget_units: int
    prices: np.ndarray  # the dual's, by harvest level; they differ only under one sun
    ceiling: float  # the highest price that keeps the bound valid


class Paths(NamedTuple):
    """A battery's losses are not revealed, which keeps the bound valid and makes it tighter."""

    first_batteries: np.ndarray  # [path, sensor]
    channel_levels: np.ndarray  # [path, slot, sensor], with one more slot than `fires`
    harvest_levels: np.ndarray  # likewise
    fires: np.ndarray  # [path, slot, sensor]


class _Descent(NamedTuple):
    """Each is [slot]."""

    prices: np.ndarray
    steps: np.ndarray
    excess: np.ndarray  # in units
    last_excess: np.ndarray  # the last that was not 0


class _PathValues(NamedTuple):
    """One sensor's values on one path. All but the first are by the units left in the battery."""

    net_gains: np.ndarray  # [slot, units planned]: the gain less the slot's price
    if_sent: np.ndarray  # [slot, units]: the terms that follow the battery as it would be after transmitting
    if_silent: np.ndarray  # [slot, units]
    future: np.ndarray  # [units]: the best total from the next slot on
    onward: np.ndarray  # [units]: the same, discounted, and before the losses and the harvest


class _Moment(NamedTuple):
    """One sensor in one slot of a path."""

    kind: Index
    slot: Index
    level: Index
    harvest: Index
    fires: float  # 1 or 0
    price: float


@jitable
def _sending_cost(costs: np.ndarray | None, kind: Index, units: Index) -> np.uint64:
    if costs is None:
        return np.uint64(units)
    return np.uint64(costs[kind, units])


@kernel_step
def _best_sending(
    problem: Relaxation, kind: Index, net_gains: np.ndarray, if_sent: np.ndarray, awake_units: Index, most: int
) -> float:
    """Return the best value among the plans from 1 unit to `most`, without their common term for staying silent."""
    best = -np.inf
    for units in range(np.uint64(1), np.uint64(most + 1)):
        best = max(best, net_gains[units] + if_sent[awake_units - _sending_cost(problem.sending_costs, kind, units)])
    return best


@kernel_step
def _back_up(problem: Relaxation, on_path: _PathValues, now: _Moment) -> None:
    """Fill this slot's values, and put each battery's best total from this slot on into `future`."""
    net_gains, if_sent, if_silent = (
        on_path.net_gains[now.slot],
        on_path.if_sent[now.slot],
        on_path.if_silent[now.slot],
    )
    gains, sends = problem.gains[now.kind, now.level], problem.transmit_probability[now.kind]
    values = problem.values[now.kind, :, now.level, now.harvest]
    after = problem.after[now.kind, :, now.level, now.harvest]
    most_units, waking_cost = (
        problem.battery.most_units[now.kind],
        np.uint64(problem.battery.drain[now.kind, 1, SILENT]),
    )
    # One pass will do, since a battery needs only the values of as many units or fewer.
    for units in range(np.uint64(len(gains))):
        sent = sends * after[units] + now.fires * on_path.onward[units]
        silent = (1 - sends) * after[units] + (1 - now.fires) * on_path.onward[units]
        net_gains[units] = gains[units] - now.price * np.int64(units)
        if_sent[units], if_silent[units] = sent, silent
        awake = _best_sending(problem, now.kind, net_gains, if_sent, np.uint64(units) - waking_cost, most_units[units])
        if units >= waking_cost:
            awake += if_silent[np.uint64(units) - waking_cost]
        on_path.future[units] = max(awake, net_gains[0] + sent + silent) - values[units]


@kernel_step
def _best_plan(law: BatteryLaw, on_path: _PathValues, kind: Index, slot: Index, battery: int) -> int:
    net_gains, if_sent, if_silent = on_path.net_gains[slot], on_path.if_sent[slot], on_path.if_silent[slot]
    best, chosen = -np.inf, 0
    for units in range(law.most_units[kind, battery] + 1):
        left_if_silent, left_if_sent = units_left(law.drain, kind, battery, units)
        value = net_gains[units] + if_sent[np.uint64(left_if_sent)] + if_silent[np.uint64(left_if_silent)]
        chosen = units if value > best else chosen
        best = max(best, value)
    return chosen


@kernel_step
def _look_onward(problem: Relaxation, on_path: _PathValues, kind: Index, new_harvest: Index) -> None:
    for kept in range(len(on_path.onward)):
        on_path.onward[kept] = problem.discount * on_path.future[np.uint64(problem.refill[kind, kept, new_harvest])]
    average_over_losses(problem.battery.retention, kind, on_path.onward)


@kernel_step
def _solve_backwards(
    problem: Relaxation, paths: Paths, prices: np.ndarray, on_path: _PathValues, path: int, sensor: int
) -> int:
    """Find one sensor's best totals of priced advantages on this path, in `future`, and return its first battery."""
    kind = np.uint64(problem.kind[sensor])
    for battery in range(len(on_path.future)):
        on_path.future[battery] = 0.0
    for next_slot in range(len(prices), 0, -1):
        slot = np.uint64(next_slot - 1)
        _look_onward(problem, on_path, kind, np.uint64(paths.harvest_levels[path, next_slot, sensor]))
        now = _Moment(
            kind=kind,
            slot=slot,
            level=np.uint64(paths.channel_levels[path, slot, sensor]),
            harvest=np.uint64(paths.harvest_levels[path, slot, sensor]),
            fires=np.float64(paths.fires[path, slot, sensor]),
            price=prices[slot],
        )
        _back_up(problem, on_path, now)
    first_battery = max(paths.first_batteries[path, sensor], 0)
    for battery in range(len(on_path.future) if paths.first_batteries[path, sensor] == ANY_BATTERY else 0):
        first_battery = battery if on_path.future[battery] > on_path.future[first_battery] else first_battery
    return first_battery


@kernel_step
def _play_forwards(
    problem: Relaxation, paths: Paths, descent: _Descent, on_path: _PathValues, path: int, sensor: int, battery: int
) -> None:
    """Add the plans of the sensor that was just solved to each slot's excess."""
    kind, law = np.uint64(problem.kind[sensor]), problem.battery
    for slot in range(len(descent.prices)):
        units = _best_plan(law, on_path, kind, np.uint64(slot), battery)
        descent.excess[slot] += units
        left_if_silent, left_if_sent = units_left(law.drain, kind, battery, units)
        left = left_if_sent if paths.fires[path, slot, sensor] else left_if_silent
        # These losses only steer the descent, so evenly spread numbers will do for draws.
        kept = kept_after_losses(law.retention, kind, left, (slot + sensor) * _GOLDEN_RATIO % 1.0)
        battery = problem.refill[kind, kept, paths.harvest_levels[path, slot + 1, sensor]]


@kernel_step
def _dual_gap(problem: Relaxation, paths: Paths, descent: _Descent, on_path: _PathValues, path: int) -> float:
    """The path's dual value at these prices, less the plain dual's. It also finds each slot's excess."""
    gap = 0.0
    for slot in range(len(descent.prices) - 1, -1, -1):
        dual_price = problem.prices[paths.harvest_levels[path, slot, 0]]
        gap = (descent.prices[slot] - dual_price) * problem.budget_units + problem.discount * gap
        descent.excess[slot] = -problem.budget_units
    for sensor in range(len(problem.kind)):
        first_battery = _solve_backwards(problem, paths, descent.prices, on_path, path, sensor)
        gap += on_path.future[first_battery]
        _play_forwards(problem, paths, descent, on_path, path, sensor, first_battery)
    return gap


@kernel_step
def _move_prices(descent: _Descent, ceiling: float) -> None:
    """Each slot's step grows while its excess keeps its sign, and shrinks when it flips."""
    for slot, excess in enumerate(descent.excess):
        if excess == 0:
            continue
        step, trend = descent.steps[slot], excess * descent.last_excess[slot]
        if trend != 0:
            step = min(step * (1.15 if trend > 0 else 0.6), ceiling / 8)
        price = descent.prices[slot] + (step if excess > 0 else -step)
        descent.prices[slot] = min(max(price, 0.0), ceiling)
        descent.steps[slot], descent.last_excess[slot] = step, excess


@compiled(nogil=True)
def _descend(
    first: int,
    stop: int,
    problem: Relaxation,
    paths: Paths,
    descent: _Descent,
    on_path: _PathValues,
    gaps: np.ndarray,
) -> None:
    for path in range(first, stop):
        for slot in range(len(descent.prices)):
            descent.prices[slot] = problem.prices[paths.harvest_levels[path, slot, 0]]
            descent.steps[slot], descent.last_excess[slot] = problem.ceiling / 16, 0.0
        gaps[path] = 0.0
        for _ in range(DESCENT_STEPS):
            gaps[path] = min(gaps[path], _dual_gap(problem, paths, descent, on_path, path))
            _move_prices(descent, problem.ceiling)


def tighten(first: int, stop: int, problem: Relaxation, paths: Paths, gaps: np.ndarray) -> None:
    """Fill `gaps` with the least `_dual_gap` that a short descent finds on each path."""
    slots, batteries = paths.fires.shape[1], problem.gains.shape[-1]
    on_path = _PathValues(
        net_gains=np.empty((slots, batteries)),
        if_sent=np.empty((slots, batteries)),
        if_silent=np.empty((slots, batteries)),
        future=np.empty(batteries),
        onward=np.empty(batteries),
    )
    descent = _Descent(np.empty(slots), np.empty(slots), np.empty(slots), np.empty(slots))
    _descend(first, stop, problem, paths, descent, on_path, gaps)
