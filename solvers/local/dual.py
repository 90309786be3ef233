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
from solvers.local.priced import PricedPolicy, priced_fields, solve_priced
from solvers.local.solver import LocalSolver
from solvers.local.spending import mean_after_spending
from solvers.local.tables import later_values, start_values, within_budget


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
    tie_loss: float = 0.0  # the most value that is lost by taking plans which only nearly tie


def solver_for_paper(model: Model) -> LocalSolver:
    """Return a solver for the paper's problem. Its mean budget is P_tot itself, and no one plan may pass P_tot.

    Under a limit on the mean power no slot has a budget, so any plan is allowed.
    """
    scenario = model.scenario
    return LocalSolver(
        model if model.limits_mean else within_budget(model), scenario.power_budget_mw / scenario.unit_mw
    )


def solve_dual(model: Model, show_progress: bool = True, as_in_paper: bool = False) -> PricedPolicy:
    """Unless `as_in_paper`, it is the dual of the scenario's own penalty: on whole units, and with every plan."""
    if not model.has_summed_reward:
        return solve_dual(model.with_summed_reward, show_progress, as_in_paper).carried_over_to(model)
    solver = solver_for_paper(model) if as_in_paper else LocalSolver(model)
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
    (lower, own_losses), (higher, other_losses) = (_where_as_good(solver, price, line.choice) for line in (high, low))
    loss = criterion_of(model.scenario).value_of(float(solver.counts @ np.maximum(own_losses, other_losses)))
    return Corner(price, lower, higher, loss)


def _where_as_good(solver: LocalSolver, price: float, preferred: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the solver's choice with the preferred plan wherever that ties, and each kind's greatest loss by that."""
    model, scenario = solver.model, solver.model.scenario
    after = later_values(model, solver.values)
    kind, _, level, _ = every_state = np.ix_(*map(range, after.shape))

    def action_values(units: np.ndarray) -> np.ndarray:
        reward = solver.gains[kind, level, units] - price * scenario.unit_mw * units
        return reward + mean_after_spending(model, after, every_state, units)

    losses = action_values(solver.choice) - action_values(preferred)
    as_good = losses <= 1e-8 * model.summed_reward.largest_gain
    return np.where(as_good, preferred, solver.choice), losses.max(axis=(1, 2, 3), where=as_good, initial=0.0)


@lru_cache(maxsize=4)
def cached_dual(model: Model) -> PricedPolicy:
    """For lookahead, bounds and control variates, which one comparison asks for many times."""
    return solve_dual(model)


@lru_cache(maxsize=4)
def cached_suboptimal(model: Model) -> PricedPolicy:
    """Return the paper's policy."""
    scenario = model.scenario
    is_whole = scenario.power_budget_mw / scenario.unit_mw == scenario.budget_units
    is_the_dual = model.limits_mean or (is_whole and within_budget(model) is model)
    return cached_dual(model) if is_the_dual else solve_dual(model, as_in_paper=True)


@lru_cache(maxsize=4)
def tightest_priced(model: Model) -> PricedPolicy:
    """The priced problem with the least value that still bounds the scenario's own optimum."""
    constraint = model.scenario.constraint
    if constraint == "price" or (constraint == "penalty" and model.multiplier < cached_dual(model).multiplier):
        return solve_priced(model, model.multiplier)
    return cached_dual(model)
