"""The paper's sub-optimal policy, with its multiplier found exactly.

The dual D(λ) is convex and piecewise linear, a line for each policy. Keep one line that overspends and one
that does not, and solve where they cross; when that yields no new line, the crossing is the minimum.

In the paper: Section III-B, equation (49).
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ehdd_gym.model import Model
from ehdd_gym.progress import Progress
from solvers.core.criterion import criterion_of
from solvers.local.demand import planned_units
from solvers.local.priced import LocalSolver, PricedPolicy, priced_fields, solve_priced
from solvers.local.spending import mean_after_spending
from solvers.local.tables import later_values, start_values


class _Line(NamedTuple):
    """Each kind's policy at one end of the bracket, with its reward and its units, both added up as a value is."""

    price: float
    choice: np.ndarray
    reward: np.ndarray
    units: np.ndarray

    def resolved(self, solver: LocalSolver, price: float, kinds: np.ndarray) -> "_Line":
        """This line with some kinds solved anew at `price`."""
        line = _Line(price, self.choice.copy(), self.reward.copy(), self.units.copy())
        solver.solve(price, kinds)
        line.choice[kinds] = solver.choice[kinds]
        line.units[kinds] = planned_units(solver.model, [solver.choice], kinds=kinds)[kinds].sum(axis=1)
        paid = price * solver.model.scenario.unit_mw * line.units[kinds]
        line.reward[kinds] = start_values(solver.model, solver.values)[kinds] + paid
        return line


def _crossing_price(solver: LocalSolver, low: _Line, high: _Line, kinds: np.ndarray) -> float:
    """Where two lines meet that differ only in these kinds."""
    more_reward = solver.counts[kinds] @ (low.reward - high.reward)[kinds]
    more_units = solver.counts[kinds] @ (low.units - high.units)[kinds]
    return float(np.clip(more_reward / (more_units * solver.model.scenario.unit_mw), low.price, high.price))


class Corner(NamedTuple):
    """The dual's minimum, where two policies tie. They are one if the budget does not bind."""

    price: float
    lower_power: np.ndarray  # a local table of plans, which keep the budget on average
    higher_power: np.ndarray  # one of plans that pass it


def solve_dual(model: Model, show_progress: bool = True) -> PricedPolicy:
    if not model.has_summed_reward:
        return solve_dual(model.with_summed_reward, show_progress).carried_over_to(model)
    solver = LocalSolver(model)
    corner = find_corner(solver, show_progress)
    return PricedPolicy(**priced_fields(solver, corner.price, corner.lower_power))


def find_corner(solver: LocalSolver, show_progress: bool) -> Corner:
    """Return the dual's minimum, and leave the solver solved at that price."""
    model, n_kinds = solver.model, solver.model.n_kinds
    allowed_units = criterion_of(model.scenario).value_of(solver.budget_units) * (1 + 1e-12) + 1e-13
    # At the safe multiplier no unit is worth its price.
    high = _Line(model.safe_multiplier, np.zeros_like(solver.choice), np.zeros(n_kinds), np.zeros(n_kinds))
    low = high.resolved(solver, 0.0, np.arange(n_kinds))
    if solver.counts @ low.units <= allowed_units:
        return Corner(0.0, solver.choice, solver.choice)

    with Progress("Finding the multiplier", show_progress) as progress:
        while True:
            # A policy that is best at both ends is best in between, so its kind needs no more solves.
            unsettled = np.flatnonzero((low.choice != high.choice).any(axis=(1, 2, 3)))
            progress.update(1 - len(unsettled) / n_kinds)
            price = _crossing_price(solver, low, high, unsettled)
            if min(price - low.price, high.price - price) <= 1e-11 * price:
                break
            line = high.resolved(solver, price, unsettled)
            if any(np.array_equal(line.choice, end.choice) for end in (low, high)):
                break
            if solver.counts @ line.units <= allowed_units:
                high = line
            else:
                low = line
    solver.solve(price)
    return Corner(price, *(_where_as_good(solver, price, line.choice) for line in (high, low)))


def _where_as_good(solver: LocalSolver, price: float, preferred: np.ndarray) -> np.ndarray:
    """The solver's choice, with the preferred plan wherever that ties with it."""
    model, scenario = solver.model, solver.model.scenario
    after = later_values(model, solver.values)
    kind, _, level, _ = every_state = np.ix_(*map(range, after.shape))

    def action_values(units: np.ndarray) -> np.ndarray:
        reward = solver.gains[kind, level, units] - price * scenario.unit_mw * units
        return reward + mean_after_spending(model, after, every_state, units)

    as_good = action_values(preferred) >= action_values(solver.choice) - 1e-8 * model.summed_reward.largest_gain
    return np.where(as_good, preferred, solver.choice)


@lru_cache(maxsize=4)
def cached_dual(model: Model) -> PricedPolicy:
    """For lookahead, bounds and control variates, which one comparison asks for many times."""
    return solve_dual(model)


@lru_cache(maxsize=4)
def tightest_priced(model: Model) -> PricedPolicy:
    """The priced problem with the least value that still bounds the scenario's own optimum."""
    constraint = model.scenario.constraint
    if constraint == "price" or (constraint == "penalty" and model.multiplier < cached_dual(model).multiplier):
        return solve_priced(model, model.multiplier)
    return cached_dual(model)
