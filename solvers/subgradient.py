"""The paper's Algorithms 1 and 2: value iteration inside a projected subgradient on the multipliers.

Inside, sweeps stop when max |ΔV| < ε1 (1 − η) / (2η); each solve starts from the last one's values, which
keeps that rule's guarantee. Outside, λ ← [λ + (step_size / i) · λ̄ · excess]⁺ until every |Δλ| / λ < ε2. A
multiplier that stays at 0 has not changed, and one that leaves 0 has not converged.

The paper leaves the step open. Ours does not depend on the problem's units: λ̄ is the safe multiplier, above which no
answer lies, and the excess is a pure number. Steps that shrink can meet the paper's rule anywhere, so an iterate counts
as converged only if the exact solver finds it near the answer.

In the paper: Section III-A, equations (38) to (43), and Section III-B, equations (45) to (50).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any, ClassVar, NamedTuple, TypedDict

import numpy as np

from ehdd_gym.errors import InputError, check_choice, check_count, check_positive, warn
from ehdd_gym.model import Model, trimmed
from ehdd_gym.progress import Progress
from ehdd_gym.scenario import Scenario
from solvers.core.criterion import criterion_of, idle_value
from solvers.core.series import EPSILON
from solvers.core.tolerance import default_tolerance, reward_unit
from solvers.joint.bellman import Bellman
from solvers.joint.optimal import value_iteration
from solvers.joint.policy import JointPolicy, joint_fields
from solvers.local.demand import mean_units
from solvers.local.dual import cached_suboptimal, solver_for_paper
from solvers.local.priced import PricedPolicy, priced_fields
from solvers.occupancy.chain import PolicyChain
from solvers.occupancy.kernels import PolicyTable
from solvers.occupancy.numbering import Numbering
from solvers.occupancy.value import TableValue, value_of

_NEAR_SHARE = 0.01


class NotConvergedWarning(UserWarning):
    """The outer loop reached `max_steps` before its stopping rule held."""


@dataclass(frozen=True)
class Schedule:
    """The options of `method="subgradient"`."""

    step_size: float = 0.3
    max_steps: int = 400
    value_tolerance: float = 1e-4  # ε1
    multiplier_tolerance: float = 1e-3  # ε2

    def largest_change(self, scenario: Scenario) -> float:
        """Return the change in V below which the sweeps stop, which is ε1 (1 − η) / (2η)."""
        later_slots = criterion_of(scenario).later_value_of(1.0)
        return self.value_tolerance / (2 * later_slots) if later_slots else np.inf


class ScheduleOptions(TypedDict, total=False):
    """The fields of `Schedule`, as keywords."""

    step_size: float
    max_steps: int
    value_tolerance: float
    multiplier_tolerance: float


def schedule_for(model: Model, method: str, options: Mapping[str, Any]) -> Schedule | None:
    """None for the exact method, which takes no options."""
    check_choice("method", method, ("exact", "subgradient"))
    for name, value in options.items():
        check_choice("option", name, [option.name for option in fields(Schedule)])
        if method == "exact":
            raise InputError(f'{name}: applies only with method="subgradient".')
        check = check_count if name == "max_steps" else check_positive
        check(name, value)
    if method == "exact":
        return None
    return Schedule(**{"value_tolerance": Schedule.value_tolerance * reward_unit(model), **options})


@dataclass(frozen=True, eq=False, repr=False)
class _Outcome:
    """`history` has each outer step's dual value, mean multiplier, share over budget and inner sweeps."""

    converged: bool
    dual_value: float
    over_budget_share: float
    history: list[dict[str, float]] = field(repr=False)


@dataclass(frozen=True, eq=False)
class PerStateIterate(_Outcome, JointPolicy):
    """Algorithm 1's last iterate. `value` is what it earns, and the optimum is within `error_bound` of that."""

    file_kind: ClassVar[str] = "algorithm-1"

    @property
    def upper_bound(self) -> float:
        """The dual value. No policy that keeps the budget does better."""
        return self.dual_value


@dataclass(frozen=True, eq=False, repr=False)
class UniformIterate(_Outcome, PricedPolicy):
    """Algorithm 2's last iterate."""

    file_kind: ClassVar[str] = "algorithm-2"


class _Problem(NamedTuple):
    """What the outer loop needs of either algorithm."""

    name: str
    respond: Callable[[], tuple[Any, dict[str, float]]]  # to the multipliers, with the excess and a record
    multipliers: np.ndarray  # They end as those that `respond` last answered.
    ceiling: float
    is_near: Callable[[float], bool]  # whether they and their dual value are near the exact answer


def _ascend(problem: _Problem, schedule: Schedule, show_progress: bool) -> dict[str, Any]:
    history, multipliers = [], problem.multipliers
    with Progress(problem.name, show_progress) as progress:
        for step in range(1, schedule.max_steps + 1):
            excess, record = problem.respond()
            history.append({"multiplier": float(multipliers.mean()), **record})
            updated = np.clip(multipliers + schedule.step_size / step * problem.ceiling * excess, 0, problem.ceiling)
            change = np.abs(updated - multipliers)
            meets_the_rule = ((change == 0) | (change < schedule.multiplier_tolerance * multipliers)).all()
            converged = bool(meets_the_rule and problem.is_near(record["dual_value"]))
            if converged or step == schedule.max_steps:
                break
            multipliers[...] = updated
            progress.update(step / schedule.max_steps, f"dual value {record['dual_value']:.5f}")
    if not converged:
        message = f"{problem.name} has not converged in {step} steps; its dual value is still an upper bound."
        warn(f"{message} Raise max_steps, or use the exact method.", NotConvergedWarning)
    last = {key: record[key] for key in ("dual_value", "over_budget_share")}
    return {"converged": converged, "history": history, **last}


def _check_discounted(scenario: Scenario) -> None:
    if criterion_of(scenario).is_long_run:
        raise InputError(
            'criterion: the paper\'s algorithms need "discounted", since their sweeps converge, and stop, by the '
            'discount. Use method="exact" for the long run.'
        )


def _allowed_error(model: Model, exact_value: float) -> float:
    """Most of a value is paid for idling, so the share is of what is gained beyond that."""
    return _NEAR_SHARE * min(abs(exact_value), abs(exact_value - idle_value(model)))


def _sweep_settles(bellman: Bellman, threshold: float) -> bool:
    largest_change = np.abs(bellman.sweep()).max()
    # The last row has the fullest batteries, and so the largest values.
    rounding = 64 * EPSILON * np.abs(bellman.values[-1]).max()
    return bool(largest_change < max(threshold, rounding))


def _value_of_choice(bellman: Bellman) -> TableValue:
    """Under the scenario's own constraint."""
    budget, numbering = bellman.layout.model.budget, Numbering(bellman.layout.model)
    actions, entries = bellman.policy_table(numbering.in_batches(2**16), bellman.choice[None])
    applied = trimmed(budget, actions) if budget.is_trimmed_to else actions
    return value_of(PolicyChain(numbering, PolicyTable(applied, by_row=False, entries=entries.ravel())))


def multiplier_per_state(model: Model, schedule: Schedule, show_progress: bool) -> PerStateIterate:
    """Algorithm 1. Its excess is each state's own, in energy units."""
    _check_discounted(scenario := model.scenario)
    if scenario.constraint in ("price", "mean"):
        raise InputError(
            f'constraint: Algorithm 1 needs "penalty" or "hard"; "{scenario.constraint}" has no budget for a slot.'
        )
    bellman = Bellman(model, np.arange(scenario.n_sensors), model.all_units, own_multipliers=True)
    start_weights, threshold = bellman.layout.start_weights(), schedule.largest_change(scenario)
    total_sweeps = 0

    def respond() -> tuple[np.ndarray, dict[str, float]]:
        nonlocal total_sweeps
        sweeps = 1
        while not _sweep_settles(bellman, threshold):
            sweeps += 1
        total_sweeps += sweeps
        excess_mw = bellman.excess_mw[bellman.choice]
        dual_value = float(bellman.values.mean(axis=0) @ start_weights) + idle_value(model)
        return excess_mw / scenario.unit_mw, {
            "dual_value": dual_value,
            "over_budget_share": float((excess_mw > 0).mean()),
            "sweeps": sweeps,
        }

    @cache
    def optimum() -> float:
        return value_iteration(model, default_tolerance(model), show_progress=False).value

    def is_near(dual_value: float) -> bool:
        return abs(dual_value - optimum()) <= _allowed_error(model, optimum()) + schedule.value_tolerance

    # A weak penalty that the user set is the most that overspending can cost.
    ceiling = model.safe_multiplier if model.enforces_budget else model.multiplier
    outcome = _ascend(_Problem("Algorithm 1", respond, bellman.multipliers, ceiling, is_near), schedule, show_progress)
    solution = {**joint_fields(bellman), "sweeps": total_sweeps}
    achieved = _value_of_choice(bellman)
    gap = abs(solution["value"] - achieved.value) + achieved.error_bound + schedule.value_tolerance / 2
    solution["value"] = achieved.value
    return PerStateIterate(**solution, error_bound=gap, **outcome)


def uniform_multiplier(model: Model, schedule: Schedule, show_progress: bool) -> UniformIterate:
    """Algorithm 2. Its excess is the mean discounted power less the budget, in halves of the budget, kept within ±1."""
    _check_discounted(model.scenario)
    if not model.has_summed_reward:
        raise InputError(
            'method: Algorithm 2 needs a reward that is a sum over the sensors, and objective="detection" is none. '
            'Use method="exact", which gives the policy for the divergence.'
        )
    scenario, solver, price = model.scenario, solver_for_paper(model), np.zeros(1)

    def respond() -> tuple[np.ndarray, dict[str, float]]:
        solver.solve(price[0], largest_change=schedule.largest_change(scenario))
        excess_units = mean_units(model, [solver.choice]) - solver.budget_units
        record = {
            "dual_value": solver.dual_value(float(price[0])),
            "over_budget_share": _over_budget_share(model, solver.choice),
            "sweeps": solver.sweeps,
        }
        # At a price of 0 the sensors may want many budgets, and one step must not overshoot by as many.
        return np.clip(2 * excess_units / max(solver.budget_units, 1), -1, 1), record

    def is_near(dual_value: float) -> bool:
        exact = cached_suboptimal(model)
        # Where the dual is flat, any price is the answer whose value is right to the sweeps' own tolerance.
        allowed = scenario.n_sensors * schedule.value_tolerance
        if abs(price[0] - exact.multiplier) <= _NEAR_SHARE * price[0]:
            allowed += _allowed_error(model, exact.upper_bound)
        return abs(dual_value - exact.upper_bound) <= allowed

    outcome = _ascend(_Problem("Algorithm 2", respond, price, model.safe_multiplier, is_near), schedule, show_progress)
    solution = priced_fields(solver, float(price[0]))
    solution["error_bound"] = scenario.n_sensors * schedule.value_tolerance / 2
    solution["sweeps"] = sum(record["sweeps"] for record in outcome["history"])
    return UniformIterate(**solution, **outcome)


def inner_sweeps(model: Model) -> int:
    """How many sweeps Algorithm 2's inner loop takes from V = 0, at the exact multiplier."""
    _check_discounted(model.scenario)
    solver = solver_for_paper(model.with_summed_reward)
    largest_change = Schedule().largest_change(model.scenario) * reward_unit(solver.model)
    solver.solve(cached_suboptimal(model).multiplier, largest_change=largest_change)
    return solver.sweeps


def _over_budget_share(model: Model, choice: np.ndarray) -> float:
    """Among all joint states, counted evenly."""
    # Under one sun the sensors are independent only within each of its levels.
    tables = np.moveaxis(choice, -1, 0) if model.scenario.shared_harvest else [choice]
    shares = []
    for table in tables:
        distributions, total_distribution = [np.bincount(own.ravel()) / own.size for own in table], np.ones(1)
        for kind in model.kind:
            total_distribution = np.convolve(total_distribution, distributions[kind])
        shares.append(total_distribution[model.slot_limit_units + 1 :].sum())
    return float(np.mean(shares))
