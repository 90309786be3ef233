"""An upper bound on the optimum at any size, by information relaxation.

For the priced values Ṽ at λ, any policy's value is the dual value plus E Σ η^t (A_t + λ·excess_t − penalty_t),
where A ≤ 0 is the sensors' total priced advantage. A controller that sees a whole sample path of levels,
harvests and transmissions can only do better. On each path the budget is then priced by a multiplier ν_t for
each slot, which splits the path's problem by sensor. Any ν within the penalty's range gives a valid bound,
ν = λ gives the dual bound, and a short descent on ν tightens it.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ehdd_gym.compiling import compiled
from ehdd_gym.dynamics import Networks, stream_keys
from ehdd_gym.errors import check_count
from ehdd_gym.model.arrays import Model, build_model
from ehdd_gym.resources import check_memory
from solvers.core.notes import Noted
from solvers.core.progress import Progress
from solvers.core.statistics import FEWEST_SAMPLES, half_width
from solvers.core.threads import split
from solvers.envs.target import scenario_alone
from solvers.priced import continuation, reward_gains
from solvers.suboptimal import tightest_priced

CONFIDENCE = 0.999
_DESCENT_STEPS = 60
_OPERATIONS = 4e9
# Later slots keep the dual's multiplier, so stopping here loosens the bound without breaking it.
_TIME_CONSTANTS, _LONGEST_PATH = 6, 2000


@dataclass(frozen=True)
class UpperBound(Noted):
    """The optimum is at most `value + error_bound`, with 99.9% confidence. `dual_value` is the plain dual's."""

    value: float
    error_bound: float
    dual_value: float


@compiled(nogil=True)
def _tighten(
    first: int, stop: int, gaps: np.ndarray, states: np.ndarray, fires: np.ndarray, kinds: np.ndarray,
    gains: np.ndarray, kept: np.ndarray, base: np.ndarray, harvest_units: np.ndarray, discount: float,
    budget: int, price: float, ceiling: float,
) -> None:  # fmt: skip
    """Each path's least dual value less the plain dual's. Prices are per unit."""
    slots, batteries = fires.shape[1], gains.shape[2]
    choice = np.empty((slots, batteries), np.int64)
    future, present, after = np.empty(batteries), np.empty(batteries), np.empty(batteries)
    for path in range(first, stop):
        prices, steps, last_excess = np.full(slots, price), np.full(slots, ceiling / 16), np.zeros(slots)
        gaps[path] = 0.0
        for _ in range(_DESCENT_STEPS):
            excess, total = np.full(slots, -float(budget)), 0.0
            for slot in range(slots - 1, -1, -1):
                total = (prices[slot] - price) * budget + discount * total
            for sensor, kind in enumerate(kinds):
                future[:] = 0.0
                for slot in range(slots - 1, -1, -1):
                    level, harvest = states[path, slot, 3 * sensor + 1], states[path, slot, 3 * sensor + 2]
                    arriving = harvest_units[kind, states[path, slot + 1, 3 * sensor + 2]]
                    sends = fires[path, slot, sensor]
                    for battery in range(batteries):
                        onward = discount * future[min(battery + arriving, batteries - 1)]
                        # The price of a = b − left is charged as ν·b here and refunded as ν·left there.
                        after[battery] = kept[kind, battery, level, harvest] + sends * onward + prices[slot] * battery
                        best, chosen = -np.inf, 0
                        for units in range(battery + 1):
                            worth = gains[kind, level, units] + after[np.uint64(battery - units)]
                            chosen, best = units if worth > best else chosen, max(worth, best)
                        rest = base[kind, battery, level, harvest] + (not sends) * onward - prices[slot] * battery
                        present[battery], choice[slot, battery] = best + rest, chosen
                    future, present = present, future
                battery = states[path, 0, 3 * sensor]
                total += future[battery]
                for slot in range(slots):
                    units = choice[slot, battery]
                    excess[slot] += units
                    arriving = harvest_units[kind, states[path, slot + 1, 3 * sensor + 2]]
                    battery = min(battery - units * fires[path, slot, sensor] + arriving, batteries - 1)
            gaps[path] = min(gaps[path], total)
            # Each slot's step grows while its excess keeps its sign and shrinks when it flips.
            for slot in range(slots):
                trend = excess[slot] * last_excess[slot]
                steps[slot] = min(steps[slot] * (0.6 if trend < 0 else 1.15 if trend > 0 else 1.0), ceiling / 8)
                prices[slot] = min(max(prices[slot] + steps[slot] * np.sign(excess[slot]), 0.0), ceiling)
                last_excess[slot] = excess[slot] if excess[slot] else last_excess[slot]


def _sample_paths(model: Model, keys: np.ndarray, slots: int) -> tuple[np.ndarray, np.ndarray]:
    """States and transmissions under idling; only the first batteries are used."""
    networks = Networks(model.scenario, len(keys))
    networks.streams[:] = keys
    networks.restart()
    idle = np.zeros((len(keys), len(model.kind)), dtype=np.int64)
    states, fires = [networks.states.astype(np.int16)], []
    for _ in range(slots):
        fires.append(networks.step(idle).transmitted)
        states.append(networks.states.astype(np.int16))
    return np.stack(states, axis=1), np.stack(fires, axis=1)


def upper_bound(env: Any, *, paths: int | None = None, seed: int = 0) -> UpperBound:
    """A bound on the scenario's own optimum that is never above the dual bound.

    By default it takes as many sample paths, from 32 to 4,000, as a few seconds allow.
    """
    scenario, note = scenario_alone(env)
    model, seed = build_model(scenario), check_count("seed", seed, 0)
    discount, n_sensors, capacity = scenario.discount, scenario.n_sensors, scenario.battery_capacity
    slots = min(math.ceil(_TIME_CONSTANTS / (1 - discount)), _LONGEST_PATH) if discount else 1
    path_operations = _DESCENT_STEPS * slots * n_sensors * (capacity + 1) * (capacity + 12) / 2
    affordable = int(min(_OPERATIONS / path_operations, 4000))
    paths = max(affordable if paths is None else check_count("paths", paths, 2), FEWEST_SAMPLES)
    check_memory(16 * paths, f"paths: {paths:,}", "Use fewer.")
    priced = tightest_priced(model)
    if scenario.constraint == "price" or model.spendable_units == n_sensors * capacity:
        return UpperBound(priced.value, priced.error_bound, priced.value).with_note(note)

    after = discount * continuation(model, priced._values)
    kept = model.transmit_probability[:, None, None, None] * after
    ceiling = (
        min(model.multiplier, model.safe_multiplier) if scenario.constraint == "penalty" else model.safe_multiplier
    )
    tables = model.kind, reward_gains(model), kept, after - kept - priced._values, model.harvest_units
    rules = discount, model.spendable_units, priced.multiplier * scenario.unit_mw, ceiling * scenario.unit_mw
    keys, gaps = stream_keys(np.random.default_rng([seed, 1]), paths), np.empty(paths)
    batch = max(4, int(_OPERATIONS / 4 / path_operations))
    with Progress("Bounding the optimum") as progress:
        for first in range(0, paths, batch):
            part = slice(first, first + batch)
            sample = _sample_paths(model, keys[part], slots)
            split(_tighten, len(keys[part]), len(keys[part]) * path_operations, gaps[part], *sample, *tables, *rules)
            progress.update((first + batch) / paths)
    # A share of the paths may gain nothing on the dual and yet not be among those drawn.
    unseen_share = -math.log(1 - CONFIDENCE) / paths
    error = max(half_width(gaps, CONFIDENCE), unseen_share * abs(float(gaps.mean()))) + priced.error_bound
    return UpperBound(priced.value + float(gaps.mean()), error, priced.value).with_note(note)
