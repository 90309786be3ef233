"""One sensor at a fixed price λ per mW, where the problem splits.

    V(b, x) = max over a ≤ b of  r(x, a) − λ u a + η (p W(b − a, x) + (1 − p) W(b, x))

x is the pair of levels, p the transmit probability, and W(b, x) = E V(min(b + harvest, K), x'). Rewards are
taken less the idle reward. Sweeps stop once the change no longer depends on the battery; the rest of the
change follows the levels alone, and is summed in closed form (docs/solvers.md).
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ehdd_gym.compiling import compiled
from ehdd_gym.model.arrays import Model
from ehdd_gym.resources import check_memory
from ehdd_gym.scenario import Scenario
from solvers.core.policy import SolvedPolicy
from solvers.core.threads import split

EPSILON = float(np.finfo(float).eps)
_TIE = 1e-12


@compiled(nogil=True)
def _expect(
    values: np.ndarray, channel: np.ndarray, harvest: np.ndarray, units: np.ndarray, out: np.ndarray, mixed: np.ndarray
) -> None:
    batteries, levels, harvests = values.shape
    for battery in range(batteries):
        for level in range(levels):
            for new in range(harvests):
                filled, total = min(battery + units[new], batteries - 1), 0.0
                for reached in range(levels):
                    total += channel[level, reached] * values[filled, reached, new]
                mixed[new] = total
            for old in range(harvests):
                total = 0.0
                for new in range(harvests):
                    total += harvest[old, new] * mixed[new]
                out[battery, level, old] = total


@compiled(nogil=True)
def _iterate(
    first: int, stop: int, kinds: np.ndarray, values: np.ndarray, choice: np.ndarray, drift: np.ndarray,
    spans: np.ndarray, reward: np.ndarray, transmit: np.ndarray, channel: np.ndarray, harvest: np.ndarray,
    units: np.ndarray, discount: float, improve: bool, tie: float, largest_change: float,
) -> int:  # fmt: skip
    """Sweep each kind in place, choosing actions if `improve`, and return the most sweeps taken.

    A positive `largest_change` selects the textbook stopping rule instead of the battery span.
    """
    _, batteries, levels, harvests = values.shape
    after, mixed, most_sweeps = np.empty((batteries, levels, harvests)), np.empty(harvests), 0
    for kind in kinds[first:stop]:
        fires, best_span, stalls, sweeps = transmit[kind], np.inf, 0, 0
        while True:
            _expect(values[kind], channel[kind], harvest[kind], units[kind], after, mixed)
            span = scale = change = 0.0
            for level in range(levels):
                for old in range(harvests):
                    low, high = np.inf, -np.inf
                    for battery in range(batteries):
                        chosen = 0 if improve else choice[kind, battery, level, old]
                        best = -np.inf
                        for spent in range(chosen, battery + 1 if improve else chosen + 1):
                            worth = reward[kind, level, spent] + discount * fires * after[battery - spent, level, old]
                            if worth > best + tie:
                                best, chosen = worth, spent
                        best += discount * (1 - fires) * after[battery, level, old]
                        step = best - values[kind, battery, level, old]
                        values[kind, battery, level, old], choice[kind, battery, level, old] = best, chosen
                        low, high, scale = min(low, step), max(high, step), max(scale, abs(best))
                    drift[kind, level, old] = (low + high) / 2
                    span, change = max(span, high - low), max(change, high, -low)
            sweeps += 1
            spans[kind] = measure = change if largest_change > 0 else span
            stalls = 0 if measure < best_span else stalls + 1
            best_span = min(best_span, measure)
            if measure <= max(largest_change, 8 * EPSILON * scale) or stalls > 20:
                break
        most_sweeps = max(most_sweeps, sweeps)
    return most_sweeps


def idle_value(model: Model) -> float:
    return model.idle_reward / (1 - model.scenario.discount)


def reward_gains(model: Model) -> np.ndarray:
    """r − the idle reward, as [kind, level, units]."""
    return model.reward - model.reward[:, :, :1]


def continuation(model: Model, values: np.ndarray) -> np.ndarray:
    """W for each kind's V; both are [kind, battery, level, harvest level]."""
    after, mixed = np.empty_like(values), np.empty(values.shape[3])
    for kind, own in enumerate(values):
        chain = model.channel_matrix[kind], model.harvest_matrix[kind], model.harvest_units[kind]
        _expect(own, *chain, after[kind], mixed)
    return after


def mean_at_start(model: Model, values: np.ndarray) -> np.ndarray:
    return np.einsum("kge,kg,ke->k", values.mean(axis=1), model.channel_start, model.harvest_start)


def sensor_lookup(model: Model, table: np.ndarray, states: np.ndarray, spent: np.ndarray | int = 0) -> np.ndarray:
    """Each sensor's entry of a local table, as [batch, sensor]."""
    return table[model.kind, states[:, ::3] - spent, states[:, 1::3], states[:, 2::3]]


class LocalSolver:
    """Solves every kind of sensor at one price after another, starting each from the last."""

    def __init__(self, model: Model) -> None:
        shape = (len(model.reward), *model.scenario.sensor_shape)
        job = f"Solving {shape[0]:,} different sensors with {np.prod(shape[1:]):,} states each"
        check_memory(80 * int(np.prod(shape)), job, "Lower battery_capacity or the levels.")
        self.model, self.gains = model, reward_gains(model)
        self.counts = np.bincount(model.kind)
        self.values, self._units = np.zeros(shape), np.zeros(shape)
        self.choice = np.zeros(shape, dtype=np.int16)
        self.spans = np.zeros(shape[0])
        self.sweeps = 0
        self.tie = _TIE * float(self.gains.max())

    def solve(self, price: float, kinds: np.ndarray | None = None, largest_change: float = 0.0) -> None:
        cost = price * self.model.scenario.unit_mw * np.arange(self.gains.shape[2])
        self.sweeps = self._run(self.values, self.gains - cost, kinds, True, self.spans, largest_change)

    def planned_units(self, kinds: np.ndarray | None = None) -> np.ndarray:
        """The discounted units that each kind plans under `choice`, from the start."""
        units = np.zeros_like(self.gains) + np.arange(self.gains.shape[2])
        self._run(self._units, units, kinds, False, np.empty_like(self.spans), 0.0)
        return mean_at_start(self.model, self._units)

    def dual_value(self, price: float) -> float:
        """The network's priced optimum, once every kind is solved at this price."""
        scenario = self.model.scenario
        refund = price * scenario.budget_units * scenario.unit_mw / (1 - scenario.discount)
        return float(self.counts @ mean_at_start(self.model, self.values)) + idle_value(self.model) + refund

    def error_bound(self) -> float:
        rounding = 8 * EPSILON * np.abs(self.values).max(axis=(1, 2, 3)) + self.tie
        return float(self.counts @ (self.spans + rounding)) / (1 - self.model.scenario.discount)

    def _run(
        self, values: np.ndarray, reward: np.ndarray, kinds: np.ndarray | None, improve: bool,
        spans: np.ndarray, largest_change: float,
    ) -> int:  # fmt: skip
        model, discount = self.model, self.model.scenario.discount
        kinds = np.arange(len(values)) if kinds is None else kinds
        drift = np.zeros_like(values[:, 0])
        sweeps = split(
            _iterate, len(kinds), 1000.0 * len(kinds) * values[0].size, kinds, values, self.choice, drift, spans,
            reward, model.transmit_probability, model.channel_matrix, model.harvest_matrix, model.harvest_units,
            discount, improve, self.tie, largest_change,
        )  # fmt: skip
        if not largest_change:
            chains = [model.channel_matrix[kinds], model.harvest_matrix[kinds]]
            values[kinds] += future_sum(drift[kinds], chains, discount)[:, None]
        return max(sweeps)


def future_sum(drift: np.ndarray, chains: list[np.ndarray], discount: float) -> np.ndarray:
    """Σ_{t≥1} (ηP)^t drift, by doubling. P moves each axis after the first by its own [batch, from, to] chain."""

    def step(values: np.ndarray) -> np.ndarray:
        for chain in chains:
            # Each product also rotates the axes, so that after the last they are back in order.
            values = values.reshape(len(drift), chain.shape[1], -1).transpose(0, 2, 1) @ chain.transpose(0, 2, 1)
        return values.reshape(drift.shape)

    total, slots = discount * step(drift), 1
    while (weight := discount**slots) > EPSILON:
        total += weight * step(total)
        squares = [chain @ chain for chain in chains]
        chains, slots = [square / square.sum(axis=2, keepdims=True) for square in squares], 2 * slots
    return total


@dataclass(frozen=True, eq=False)
class PricedPolicy(SolvedPolicy):
    """Each sensor acts on its own state, at `multiplier` per mW. `value` is the priced optimum."""

    scenario: Scenario = field(repr=False)
    multiplier: float
    value: float
    error_bound: float
    sweeps: int
    _values: np.ndarray = field(repr=False)
    _choice: np.ndarray = field(repr=False)

    @property
    def upper_bound(self) -> float:
        """The dual's value: no policy that keeps the budget does better."""
        return self.value

    def act(self, states: np.ndarray) -> np.ndarray:
        return sensor_lookup(self.physics, self._choice, states).astype(np.int64)

    def state_value(self, observation: Any) -> Any:
        """The priced optimum from one observation or a batch."""
        model = self.physics
        offset = self.value - mean_at_start(model, self._values)[model.kind].sum()
        return self._for_each(lambda s: sensor_lookup(model, self._values, s).sum(axis=1) + offset, observation)

    def _table_specs(self) -> dict[str, tuple[tuple[int, ...], int | None]]:
        shape = (len(self.physics.reward), *self.scenario.sensor_shape)
        return {"_values": (shape, None), "_choice": (shape, shape[1])}


def priced_fields(solver: LocalSolver, price: float) -> dict[str, Any]:
    """The fields of a `PricedPolicy`, from a solver that has just solved every kind at this price."""
    return {
        "scenario": solver.model.scenario,
        "multiplier": float(price),
        "value": solver.dual_value(price),
        "error_bound": solver.error_bound(),
        "sweeps": solver.sweeps,
        "_values": solver.values,
        "_choice": solver.choice,
    }


def solve_priced(model: Model, price: float) -> PricedPolicy:
    solver = LocalSolver(model)
    solver.solve(price)
    return PricedPolicy(**priced_fields(solver, price))
