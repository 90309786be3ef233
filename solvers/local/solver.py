"""One sensor at a fixed price λ per mW, where the problem splits.

    V(b, x) = max over the plans a that b can pay for of  r(x, a) − λ u a + η E W(b − drain, x)

x is the pair of levels. The drain follows the battery law, by whether the sensor transmits, and W is the expected
next V from what is left. Rewards are taken less the idle reward. Sweeps stop once the change no longer depends on
the battery; the rest of the change follows the levels alone, and is summed in closed form, as in `joint.optimal`.
`core.criterion` says what V is under the long-run criterion.

In the paper: Section III-B, equations (46) and (47).
"""

import math

import numpy as np

from ehdd_gym.model import Model
from ehdd_gym.progress import stop_if_unwanted
from ehdd_gym.resources import check_memory
from solvers.core.criterion import criterion_of, idle_value
from solvers.core.series import EPSILON, doublings, future_sum
from solvers.core.threads import split
from solvers.local import kernels
from solvers.local.matrices import can_eliminate, sum_over_future
from solvers.local.tables import by_condition, local_shape, start_values

_TIE = 1e-12
# A kind that has not settled after these sweeps is helped on by steps of policy iteration.
_SWEEPS_BEFORE_HELP, _SWEEPS_BETWEEN_STEPS, _MOST_STEPS = 1000, 30, 100
# A sweep's work grows with the square of the battery, and a step's with that of the conditions. So a step is worth
# about this many sweeps, times the conditions over the batteries.
_SWEEPS_PER_STEP, _FEWEST_SWEEPS = 800, 4


class LocalSolver:
    """Solves every kind of sensor at one price after another, starting each from the last."""

    def __init__(self, model: Model, budget_units: float | None = None) -> None:
        """`budget_units` replaces the scenario's, which for a slot is rounded down to whole units."""
        self.budget_units = model.limit_units if budget_units is None else budget_units
        shape = local_shape(model)
        job = f"Solving {model.n_kinds:,} different sensors with {math.prod(model.scenario.sensor_shape):,} states each"
        check_memory(96 * math.prod(shape), job, "Lower battery_capacity or the levels.")
        self.model, self.gains = model, model.summed_reward.gains
        self.counts = np.bincount(model.kind)
        self.values, self._criterion = np.zeros(shape), criterion_of(model.scenario)
        self.choice = np.zeros(shape, dtype=np.int16)
        self.spans = np.zeros(model.n_kinds)
        self.sweeps = 0
        self.tie = _TIE * model.summed_reward.largest_gain
        self._plans = np.arange(model.scenario.battery_capacity + 1)
        worth = _SWEEPS_PER_STEP * shape[2] * shape[3] // shape[1]
        self._sweeps_before_help = min(max(worth, 3 * _FEWEST_SWEEPS), _SWEEPS_BEFORE_HELP)
        self._sweeps_between_steps = min(max(worth // 4, _FEWEST_SWEEPS), _SWEEPS_BETWEEN_STEPS)
        self._sun_doublings: list[np.ndarray] = []

    def solve(self, price: float | np.ndarray, kinds: np.ndarray | None = None, largest_change: float = 0.0) -> None:
        """There may be a price for each harvest level. A positive `largest_change` selects the textbook rule."""
        cost = np.multiply.outer(self._plans, np.atleast_1d(price) * self.model.scenario.unit_mw)
        self.solve_for(self.gains.transpose(0, 2, 1)[..., None] - cost[:, None], kinds, largest_change)

    def solve_for(self, reward: np.ndarray, kinds: np.ndarray | None = None, largest_change: float = 0.0) -> None:
        """For any reward that broadcasts to [kind, units, channel level, harvest level]."""
        model, drift = self.model, np.zeros((self.model.n_kinds, *self.values.shape[-2:]))
        kinds = np.arange(model.n_kinds) if kinds is None else kinds
        by_units = by_condition(np.broadcast_to(reward, self.values.shape).astype(float, order="C"))
        # With a short horizon the sweeps alone settle soon enough, however slow the battery.
        is_slow = self._criterion.discount > 1 - 2 / self._sweeps_before_help
        may_need_help = self._criterion.is_long_run or (is_slow and not largest_change)
        most_sweeps = self._sweeps_before_help if may_need_help else math.inf
        task, sweeps = kernels.Task(kinds, by_units, self.tie, largest_change, float(most_sweeps)), np.zeros(len(drift))
        tables = by_condition(self.values), by_condition(self.choice), by_condition(drift)
        iterate = kernels.Iterate(*tables, self.spans, sweeps)
        self._sweep(task, iterate)
        self.sweeps = int(sweeps.max())
        for kind in np.flatnonzero(sweeps == most_sweeps):
            self._settle_by_policy_iteration(int(kind), task, iterate)
        if not largest_change:
            own, own_drift = self.values[kinds], drift[kinds]
            lacking = self._criterion.level_part(own, own_drift, lambda: self._future_of(own_drift, kinds))
            self.values[kinds] = own + lacking[:, None]

    def _sweep(self, task: kernels.Task, iterate: kernels.Iterate) -> None:
        operations = 1000.0 * len(task.kinds) * self.values[0].size
        split(kernels.sweep_until_settled, len(task.kinds), operations, kernels.sensors_of(self.model), task, iterate)

    def _settle_by_policy_iteration(self, kind: int, task: kernels.Task, iterate: kernels.Iterate) -> None:
        """Alternate between sweeps and a jump to the values of their choice. The span says how well that ended."""
        task, values, criterion = task._replace(kinds=np.array([kind])), self.values[kind : kind + 1], self._criterion
        can_jump = can_eliminate(self.model, kind)
        sweeps = self._sweeps_between_steps if can_jump else _SWEEPS_BEFORE_HELP
        for _ in range(_MOST_STEPS):
            stop_if_unwanted()
            if can_jump:
                before = criterion.relative(values).copy()
                self._sweep(task._replace(most_sweeps=1.0), iterate)
                change = (criterion.relative(values) - before) / criterion.step_size
                values[:] = before + sum_over_future(self.model, kind, self.choice[kind], change)
            self._sweep(task._replace(most_sweeps=float(sweeps)), iterate)
            self.sweeps += int(iterate.sweeps[kind])
            if self.spans[kind] <= 10 * (self.tie + EPSILON * np.abs(values).max()):
                return
        if not criterion.is_long_run:  # With a discount the sweeps are sure to settle in the end.
            self._sweep(task._replace(most_sweeps=math.inf), iterate)
            self.sweeps += int(iterate.sweeps[kind])

    def _future_of(self, drift: np.ndarray, kinds: np.ndarray) -> np.ndarray:
        model, discount = self.model, self._criterion.discount
        # One sun can have hundreds of levels, so its powers are kept from one solve to the next.
        if model.scenario.shared_harvest and not self._sun_doublings:
            self._sun_doublings = list(doublings(model.harvest_chains, discount))
        harvests = self._sun_doublings or doublings(model.harvest_chains[kinds], discount)
        return future_sum(drift, [doublings(model.channel_matrix[kinds], discount), harvests], discount)

    def dual_value(self, mean_price: float) -> float:
        """The network's priced optimum, once every kind is solved at this price, or at prices with this mean."""
        refund = self._criterion.value_of(mean_price * self.budget_units * self.model.scenario.unit_mw)
        return float(self.counts @ start_values(self.model, self.values)) + idle_value(self.model) + refund

    def error_bound(self) -> float:
        rounding = 8 * EPSILON * np.abs(self.values).max(axis=(1, 2, 3)) + self.tie
        return self._criterion.value_of(float(self.counts @ (self.spans + rounding)))
