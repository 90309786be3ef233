"""Fixed shares: each sensor gets a cap on its plans, and does the best that it can under that cap."""

import numpy as np

from ehdd_gym.compiling import compiled
from ehdd_gym.model import Model
from ehdd_gym.progress import stop_if_unwanted
from solvers.local.knapsack import best_within_budget
from solvers.local.solver import LocalSolver
from solvers.local.tables import start_values

_MOST_BLOCKS = 12


@compiled()
def _choose_caps(values: np.ndarray, most: np.ndarray, tie: float, best: np.ndarray, caps: np.ndarray) -> None:
    best_within_budget(values, most, tie, best, caps)


class FixedShares:
    """Under "detection" the shares are those for the divergence."""

    def __init__(self, model: Model) -> None:
        solver, scenario = LocalSolver(model.with_summed_reward), model.scenario
        units = np.arange(scenario.battery_capacity + 1)[:, None, None]
        price = model.multiplier if model.splits_by_sensor else 0.0
        reward = solver.gains.transpose(0, 2, 1)[..., None] - price * scenario.unit_mw * units
        rules, values = [], []
        # Once no sensor wants the units that a cap takes away, the larger caps are all alike.
        solver.solve_for(reward)
        for cap in range(int(min(solver.choice.max(), model.battery.most_units.max())), -1, -1):
            stop_if_unwanted()
            solver.solve_for(np.where(units <= cap, reward, -np.inf))
            rules.append(solver.choice.copy())
            values.append(start_values(model, solver.values))
        self._kind, self._tie = model.kind, solver.tie
        self._rules, self._values = np.array(rules[::-1]), np.array(values[::-1])
        self.largest_cap = len(rules) - 1

    def with_caps(self, caps: int | np.ndarray) -> np.ndarray:
        """The team's rules."""
        return self._rules[np.minimum(caps, self.largest_cap), self._kind]

    def best_caps(self, total_units: int) -> np.ndarray:
        """The most valuable caps that add up to at most this."""
        n_sensors = len(self._kind)
        caps = np.empty(n_sensors, np.int64)
        best = np.zeros((n_sensors + 1, min(total_units, n_sensors * self.largest_cap) + 1))
        values = np.ascontiguousarray(self._values.T[self._kind])
        _choose_caps(values, np.full(n_sensors, self.largest_cap), self._tie, best, caps)
        return caps

    def taking_turns(self, caps: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """At each harvest level the caps are passed round at random. Under one sun all know whose turn it is."""
        # Sensors move in blocks, so that a large network has few different rules.
        n_blocks, n_levels = min(len(caps), _MOST_BLOCKS), self._rules.shape[-1]
        shifts = [int(generator.integers(n_blocks)) * len(caps) // n_blocks for _ in range(n_levels)]
        return np.stack([self.with_caps(np.roll(caps, shift))[..., level] for level, shift in enumerate(shifts)], -1)
