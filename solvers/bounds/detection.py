"""Upper bounds on the optimum under "detection", whose reward is no sum over the sensors.

The tightest pays each sensor some φ(kind, condition, units), and lets V_n be its own optimum for that pay. No action
moves the levels, which start from their stationary distribution, so for any φ

    V* ≤ Σ_n V_n + E_levels max_a [r(levels, a) − Σ_n φ(kind_n, condition_n, a_n)] / (1 − η).

The best φ is the dual of a linear program. In it a distribution over the situations and plans must agree, on each
condition and number of units, with the sensors' own occupancies. The program only proposes φ: the bound is always
worked out from the inequality. Under the long-run criterion the V are gains, and nothing is divided by 1 − η.
Under a limit on the mean power, r is less a price for any power over the limit, and the program proposes that too.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

from ehdd_gym.model import Model
from ehdd_gym.progress import Progress
from ehdd_gym.resources import usable_bytes
from solvers.bounds.relaxation import UpperBound
from solvers.bounds.slot_plans import SPARE, SlotPlans, list_plans
from solvers.core.criterion import criterion_of, idle_value, reward_error_bound
from solvers.core.threads import interruptibly
from solvers.local.dual import solve_dual
from solvers.local.priced import solve_priced
from solvers.local.solver import LocalSolver
from solvers.local.spending import indices_left, mean_over_sending
from solvers.local.tables import chances_at_start, continuation, local_shape, start_values, within_budget

# A precise reward takes far longer to find, and the plans that differ only in their harvest levels share one.
_MOST_PRECISE_REWARDS, _MOST_PLANS = 40_000, 2e6
_MOST_STATES, _MOST_OCCUPANCIES = 2_000, 20_000
# So few plans all go into the first program. The rounds stop early once they have held so many entries in all.
_FEW_PLANS, _MOST_ENTRIES_SOLVED = 30_000, 3e6
_MOST_ROUNDS, _TOLERANCE = 40, 1e-7
_REWARDS_AT_ONCE = 20_000
# The limits of one program's nonzero entries, and of the time for all the rounds together.
_MOST_ENTRIES, _BYTES_PER_ENTRY, _TIME_LIMIT_S = 1.5e6, 200, 15.0
_LOOSER = "The linear program for the upper bound {}, so the bound is a looser one."
_TOO_LARGE, _OUT_OF_MEMORY = _LOOSER.format("is too large"), _LOOSER.format("does not fit the free memory")
_OUT_OF_TIME = _LOOSER.format("reached its time limit") + " It may differ on another machine."


def _largest_refund(model: Model) -> float:
    return -float(model.penalty(np.zeros(1))[0])


def _by_largest_plans(model: Model) -> float:
    """More power never hurts a decision, so give each sensor its largest plan in every slot."""
    reward = model.detection_reward.mean_over_levels(model.battery.most_units[model.kind, -1])
    return criterion_of(model.scenario).value_of(reward + _largest_refund(model))


def _by_bhattacharyya(model: Model) -> float:
    """P_e ≥ (1 − √(1 − 4 ζ0 ζ1 exp(−2B))) / 2, where B is the sum of the reports' Bhattacharyya distances.

    That is convex in B (Kailath, 1967), so it also holds for the most that B can be on average, which the dual bounds.
    """
    scenario, overlaps = model.scenario, model.fusion_errors.overlaps[:, :-1]
    distances = np.pad(-np.log(overlaps.clip(1e-300, 1)), ((0, 0), (0, 0), (1, 0)))
    summed = replace(model, scenario=scenario.replace(objective="divergence"), reward=distances)
    priced = solve_dual(summed) if model.enforces_budget or model.limits_mean else solve_priced(summed, 0.0)
    distance = criterion_of(scenario).per_slot(max(priced.priced_value + priced.error_bound, 0.0))
    reward = (1 + math.sqrt(1 - 4 * scenario.prior_h1 * (1 - scenario.prior_h1) * math.exp(-2 * distance))) / 2
    return criterion_of(scenario).value_of(reward + _largest_refund(model))


def _count_entries(model: Model) -> float:
    """Return roughly the nonzero entries of the occupancies' columns. Each has one for every state that can follow."""

    def mean_successors(matrices: np.ndarray) -> float:
        return float(np.count_nonzero(matrices, axis=-1).mean())

    _, _, n_levels, n_harvests = local_shape(model)
    n_occupancies = n_levels * n_harvests * int((model.battery.most_units + 1).sum())
    batteries = 2 if model.battery.retention is None else 1 + mean_successors(model.battery.retention)
    return n_occupancies * batteries * mean_successors(model.channel_matrix) * mean_successors(model.harvest_chains)


class _PayProgram:
    """The linear program. Its variables are the sensors' occupancies, and the chances of some of the plans."""

    def __init__(self, model: Model, plans: SlotPlans) -> None:
        self._model, self._plans, self._criterion = model, plans, criterion_of(model.scenario)
        n_kinds, n_batteries, n_levels, _ = local_shape(model)
        self._pay_shape = (n_kinds, n_batteries, n_levels, plans.n_harvests)  # The second axis is the units.
        self._first_plans = np.searchsorted(plans.situation, np.arange(len(plans.chances)))
        self._solver = LocalSolver(replace(model.with_summed_reward, battery=model.battery))

        plan, sensor = np.nonzero(plans.units)
        condition = plans.conditions[plans.situation[plan], sensor]
        paid = (model.kind[sensor] * n_batteries + plans.units[plan, sensor]) * n_levels * plans.n_harvests + condition
        shape = (len(plans.units), math.prod(self._pay_shape))
        self._paid_counts = scipy.sparse.csr_array((np.ones(len(plan)), (plan, paid)), shape=shape)
        self._gains, scenario = self._find_gains(), model.scenario
        self._excess_mw = model.limits_mean * (plans.units.sum(axis=1) * scenario.unit_mw - scenario.power_budget_mw)

    def _find_gains(self) -> np.ndarray:
        """Each plan's reward, less the idle one and its penalty."""
        model, plans = self._model, self._plans
        levels = np.where(plans.conditions == SPARE, 0, plans.conditions // plans.n_harvests)
        gains = -model.penalty(plans.units.sum(axis=1)) - model.detection_reward.idle
        with Progress("Listing the rewards") as progress:
            for first in range(0, len(gains), _REWARDS_AT_ONCE):
                rows = slice(first, first + _REWARDS_AT_ONCE)
                gains[rows] += model.detection_reward.of_network(levels[plans.situation[rows]], plans.units[rows])
                progress.update(first / len(gains))
        return gains

    @cached_property
    def _occupancies(self) -> tuple["scipy.sparse.sparray", np.ndarray]:
        """The columns of the occupancies, in the rows for the flow and for the pay, and the flow's right-hand side."""
        model, shape, sparse = self._model, local_shape(self._model), scipy.sparse
        n_states = math.prod(shape[1:])
        # The chance of each next state, by what is left.
        reaching = np.array([continuation(model, np.tile(one, shape[0]).reshape(shape)) for one in np.eye(n_states)])
        moves = sparse.block_diag([sparse.coo_array(own.reshape(n_states, -1)) for own in reaching.swapaxes(0, 1)])
        is_allowed = np.arange(shape[1]) <= model.battery.most_units[..., None, None, None]
        kind, battery, level, harvest, units = np.nonzero(np.broadcast_to(is_allowed, (*shape, shape[1])))

        local_states = kind, battery, level, harvest

        def one_in_each_column(rows: np.ndarray, entries: np.ndarray | float, n_rows: int) -> "scipy.sparse.sparray":
            places = rows, np.arange(len(rows))
            return sparse.csr_array((np.broadcast_to(entries, len(rows)), places), shape=(n_rows, len(rows)))

        now, if_silent, if_sent = (
            one_in_each_column(indices, 1.0, math.prod(shape))
            for indices in (np.ravel_multi_index(local_states, shape), *indices_left(model, local_states, units))
        )
        left = sparse.csr_array(mean_over_sending(model.transmit_probability[kind], if_silent, if_sent))
        flow, starts = now - self._criterion.discount * moves @ left, chances_at_start(model)
        if self._criterion.is_long_run:
            # The flow then only says that the occupancies are stationary, so their totals by the levels are given too.
            by_levels = starts.sum(axis=1)
            levels = np.ravel_multi_index((kind, level, harvest), by_levels.shape)
            flow = sparse.vstack([flow, one_in_each_column(levels, 1.0, by_levels.size)])
            starts = np.append(np.zeros(starts.size), by_levels)
        paid = np.ravel_multi_index((kind, units, level, harvest % self._plans.n_harvests), self._pay_shape)
        pay = one_in_each_column(paid, -1.0 * (units > 0) * np.bincount(model.kind)[kind], math.prod(self._pay_shape))
        return sparse.vstack([flow, pay]), self._criterion.per_slot(starts.ravel())

    def best_pay(self, chosen: np.ndarray, deadline_s: float) -> tuple[np.ndarray, float, float] | None:
        """With only these plans: φ, the price of power, and the mean gain in a slot. None if the solver fails.

        Raises:
            TimeoutError: If `time.monotonic` reaches the deadline first.
        """
        plans, sparse, (occupancy_columns, starts) = self._plans, scipy.sparse, self._occupancies
        (n_rows, n_occupancies), n_flows = occupancy_columns.shape, len(starts)
        no_flow = sparse.csr_array((n_flows, len(chosen)))
        places = plans.situation[chosen], np.arange(len(chosen))
        in_situation = sparse.csr_array((np.ones(len(chosen)), places), shape=(len(plans.chances), len(chosen)))
        plan_columns = sparse.vstack([no_flow, self._paid_counts[chosen].T])
        mean_limit = {"A_ub": np.append(np.zeros(n_occupancies), self._excess_mw[chosen])[None], "b_ub": [0.0]}
        solve = partial(
            scipy.optimize.linprog,
            np.concatenate([np.zeros(n_occupancies), -self._gains[chosen]]),
            A_eq=sparse.bmat([[occupancy_columns, plan_columns], [None, in_situation]]),
            b_eq=np.concatenate([starts, np.zeros(n_rows - n_flows), plans.chances]),
            method="highs-ipm",
            **(mean_limit if self._model.limits_mean else {}),
        )
        if (seconds := deadline_s - time.monotonic()) <= 0:
            raise TimeoutError
        result = interruptibly(partial(solve, options={"time_limit": seconds}))
        if not result.success and time.monotonic() >= deadline_s:
            raise TimeoutError
        if not result.success:
            return None
        pay = -result.eqlin.marginals[n_flows:n_rows].reshape(self._pay_shape)
        pay[:, 0] = 0.0
        return pay, max(-float(result.ineqlin.marginals.sum()), 0.0), -result.fun

    def bound_for(self, pay: np.ndarray, price: float) -> tuple[float, np.ndarray]:
        """The bound on the mean gain in a slot, and the best plan in each situation."""
        model, plans, solver = self._model, self._plans, self._solver
        net_gains = self._gains - self._paid_counts @ pay.ravel() - price * self._excess_mw
        best = np.maximum.reduceat(net_gains, self._first_plans)
        (tied,) = np.nonzero(net_gains == best[plans.situation])
        solver.solve_for(pay)
        own_values = float(solver.counts @ start_values(model, solver.values)) + solver.error_bound()
        bound = self._criterion.per_slot(own_values) + float(plans.chances @ best)
        return bound, tied[np.searchsorted(tied, self._first_plans)]

    def _bounds(self, best_plans: np.ndarray) -> Iterator[float]:
        """Yield a bound for each round of column generation, which adds the plans that were best in the last one."""
        deadline_s, least = time.monotonic() + _TIME_LIMIT_S, math.inf
        are_few = len(self._gains) <= _FEW_PLANS
        chosen = np.arange(len(self._gains)) if are_few else np.union1d(self._first_plans, best_plans)
        most_rounds = int(np.clip(_MOST_ENTRIES_SOLVED / self._occupancies[0].nnz, 1, _MOST_ROUNDS))
        with Progress("Finding the sensors' pay") as progress:
            for done in range(most_rounds):
                if (found := self.best_pay(chosen, deadline_s)) is None:
                    break
                bound, best_plans = self.bound_for(*found[:2])
                yield bound
                least, last_count, chosen = min(least, bound), len(chosen), np.union1d(chosen, best_plans)
                progress.update(done / most_rounds)
                if least - found[2] <= _TOLERANCE or len(chosen) == last_count:
                    break

    def least_bound(self) -> tuple[float, str]:
        """Return the bound, and a note if the program was not solved. A pay of 0 gives a bound without it."""
        least, best_plans = self.bound_for(np.zeros(self._pay_shape), 0.0)
        entries, (n_kinds, *sensor_shape), note = _count_entries(self._model), local_shape(self._model), ""
        if entries > _MOST_ENTRIES:
            note = _TOO_LARGE
        elif _BYTES_PER_ENTRY * entries + 16 * n_kinds * math.prod(sensor_shape) ** 2 > usable_bytes():
            note = _OUT_OF_MEMORY
        else:
            try:
                for bound in self._bounds(best_plans):
                    least = min(least, bound)
            except TimeoutError:
                note = _OUT_OF_TIME
            except MemoryError:
                note = _OUT_OF_MEMORY
        return idle_value(self._model) + self._criterion.value_of(least), note


def _by_pay(model: Model) -> tuple[float, str]:
    """Return the program's bound and note, or infinity if it has too many plans. It tells harvests apart if it can."""
    n_kinds, n_batteries, n_levels, n_harvests = local_shape(model)
    n_states = n_batteries * n_levels * n_harvests
    if n_states > _MOST_STATES or n_kinds * n_states * (model.battery.most_units.max() + 2) / 2 > _MOST_OCCUPANCIES:
        return math.inf, ""
    most_units = model.spendable_units if model.enforces_budget else model.all_units
    most_plans = _MOST_PRECISE_REWARDS if model.fusion_errors.is_precise else _MOST_PLANS
    try:
        if (plans := list_plans(model, 1, most_units, most_plans)) is None:
            return math.inf, ""
        return _PayProgram(model, list_plans(model, n_harvests, most_units, _MOST_PLANS) or plans).least_bound()
    except MemoryError:
        return math.inf, _OUT_OF_MEMORY


def detection_bound(model: Model) -> UpperBound:
    """Return the least of the three bounds."""
    limited = within_budget(model) if model.enforces_budget else model
    by_pay, note = _by_pay(limited)
    value = min(_by_largest_plans(limited), _by_bhattacharyya(limited), by_pay)
    return UpperBound(value, reward_error_bound(model), value).with_note(note)
