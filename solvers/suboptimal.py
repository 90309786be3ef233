"""The paper's sub-optimal policy, with its multiplier found exactly.

The dual D(λ) is convex and piecewise linear, a line for each policy. Keep one line that overspends and one
that does not, and solve where they cross; when that yields no new line, the crossing is the minimum.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from ehdd_gym.model.arrays import Model, build_model
from solvers import subgradient
from solvers.core.progress import Progress
from solvers.envs.target import scenario_alone
from solvers.priced import LocalSolver, PricedPolicy, continuation, mean_at_start, priced_fields, solve_priced


def solve_suboptimal(env: Any, *, method: str = "exact", progress: bool = True, **options: Any) -> PricedPolicy:
    """The priced policy at the least multiplier that keeps the budget on discounted average.

    It has `.multiplier`, `.upper_bound` and `.predict`. `method="subgradient"` runs the paper's Algorithm 2,
    with the options of `solvers.subgradient.Schedule`.

    >>> round(solve_suboptimal("EHDD-v0").multiplier, 6)
    0.176478
    """
    scenario, note = scenario_alone(env)
    model = build_model(scenario)
    if schedule := subgradient.schedule_for(method, options):
        return subgradient.uniform_multiplier(model, schedule, progress).with_note(note)
    return solve_dual(model, progress).with_note(note)


class _Line:
    """Each kind's policy at one end of the bracket, with its discounted reward and units."""

    def __init__(self, price: float, choice: np.ndarray, reward: np.ndarray, units: np.ndarray) -> None:
        self.price, self.choice, self.reward, self.units = price, choice, reward, units

    def resolved(self, solver: LocalSolver, price: float, kinds: np.ndarray) -> "_Line":
        """This line with some kinds solved anew at `price`."""
        line = _Line(price, self.choice.copy(), self.reward.copy(), self.units.copy())
        solver.solve(price, kinds)
        line.choice[kinds], line.units[kinds] = solver.choice[kinds], solver.planned_units(kinds)[kinds]
        paid = price * solver.model.scenario.unit_mw * line.units[kinds]
        line.reward[kinds] = mean_at_start(solver.model, solver.values)[kinds] + paid
        return line


def solve_dual(model: Model, show_progress: bool = True) -> PricedPolicy:
    scenario, solver = model.scenario, LocalSolver(model)
    counts, n_kinds = solver.counts, len(solver.counts)
    allowed_units = scenario.budget_units / (1 - scenario.discount) * (1 + 1e-12) + 1e-13
    # At the safe multiplier no unit is worth its price.
    high = _Line(model.safe_multiplier, np.zeros_like(solver.choice), np.zeros(n_kinds), np.zeros(n_kinds))
    low = high.resolved(solver, 0.0, np.arange(n_kinds))
    if counts @ low.units <= allowed_units:
        return PricedPolicy(**priced_fields(solver, 0.0))

    with Progress("Finding the multiplier", show_progress) as progress:
        while True:
            # A policy that is best at both ends is best in between, so its kind needs no more solves.
            unsettled = np.flatnonzero((low.choice != high.choice).any(axis=(1, 2, 3)))
            progress.update(1 - len(unsettled) / n_kinds)
            gain, units = (
                counts[unsettled] @ (a - b)[unsettled] for a, b in ((low.reward, high.reward), (low.units, high.units))
            )
            price = float(np.clip(gain / (units * scenario.unit_mw), low.price, high.price))
            if min(price - low.price, high.price - price) <= 1e-11 * price:
                break
            line = high.resolved(solver, price, unsettled)
            if any(np.array_equal(line.choice, end.choice) for end in (low, high)):
                break
            low, high = (low, line) if counts @ line.units <= allowed_units else (line, high)
    solver.solve(price)
    _break_ties(solver, price, high.choice)
    return PricedPolicy(**priced_fields(solver, price))


def _break_ties(solver: LocalSolver, price: float, thrifty: np.ndarray) -> None:
    """At the minimum two policies tie; take the thrifty one's action wherever it is as good."""
    model = solver.model
    after = continuation(model, solver.values)
    kind, battery, level, harvest = np.ix_(*map(range, after.shape))

    def worth(units: np.ndarray) -> np.ndarray:
        kept = model.scenario.discount * model.transmit_probability[kind] * after[kind, battery - units, level, harvest]
        return solver.gains[kind, level, units] - price * model.scenario.unit_mw * units + kept

    as_good = worth(thrifty) >= worth(solver.choice) - 1e-8 * solver.gains.max()
    solver.choice[as_good] = thrifty[as_good]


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
