"""The search for a slot's best joint plan, when its worth is a sum plus a few products over the sensors:

    Σ_n own[n, a_n]  +  Re Σ_j weight_j Π_n factor[n, a_n, j]  −  penalty(Σ_n a_n)

A *pass* is a beam search over the sensors, in the manner of a knapsack. It judges each partial plan with the later
sensors at their present plans, and keeps the best few for each change in the total. Passes are repeated until the total
stays as it is. That is a local search, which may miss the best plan.
"""

from typing import NamedTuple

import numpy as np

from ehdd_gym.compiling import compiled, jitable, kernel_step
from ehdd_gym.model import BatteryLaw
from solvers.local.spending import mean_over_sending, units_left
from solvers.planner.products import IMAGINARY, REAL, mix, multiply, real_dot

_MOST_PASSES = 30


class Stakes(NamedTuple):
    """The products are those of the value without the event, those with it, and then those of the reward."""

    kind: np.ndarray  # [sensor]
    battery: BatteryLaw
    transmit_probability: np.ndarray  # [kind]
    fire_probability: np.ndarray  # [kind, hypothesis]
    gains: np.ndarray  # [kind, level, units]: the part of the reward that is a sum
    report_factors: np.ndarray  # [kind, level, units, 2, term]: the part that is products
    own_values: np.ndarray  # the discounted value's sum, as a local table by the units left
    value_factors: np.ndarray  # its products' factors, as a local table of [2, term]
    weights: np.ndarray  # [2, term of any of the products]
    penalties: np.ndarray  # [total units], as far as the total may go
    largest_plan: int
    reach: int  # how far a pass lets the total stray from the present plan's
    width: int  # how many partial plans it keeps for each total
    tie: float


class _Choices(NamedTuple):
    """What the sensors can do in one state."""

    most_units: np.ndarray  # [sensor]
    own: np.ndarray  # [sensor, units]
    factors: np.ndarray  # [sensor, units, 2, term]


class _Beam(NamedTuple):
    """The partial plans that a pass keeps. Each change in the total, from −reach up, has `width` *entries*."""

    later: np.ndarray  # [sensor, 2, term]: the weights times the present factors from that sensor on
    with_later: np.ndarray  # [2, term]
    sums: np.ndarray  # [even or odd sensor, entry]; −∞ where an entry is empty
    products: np.ndarray  # [even or odd sensor, entry, 2, term]
    worths: np.ndarray  # [entry]
    units: np.ndarray  # [sensor, entry]
    parents: np.ndarray  # [sensor, entry]: the entry that it extends
    plan: np.ndarray  # [sensor]: the present one


@kernel_step
def _list_choices(stakes: Stakes, states: np.ndarray, row: int, choices: _Choices) -> None:
    """Given the hypothesis the sensors fire independently, so the mean of a product is the product of the means."""
    n_value_terms = stakes.value_factors.shape[-1]
    for sensor, kind in enumerate(stakes.kind):
        state, sends = states[row, sensor], stakes.transmit_probability[kind]
        level, harvest = state.channel_level, state.harvest_level
        choices.most_units[sensor] = min(stakes.battery.most_units[kind, state.battery], stakes.largest_plan)
        for units in range(choices.most_units[sensor] + 1):
            left_if_silent, left_if_sent = units_left(stakes.battery.drain, kind, state.battery, units)
            if_silent, if_sent = (kind, left_if_silent, level, harvest), (kind, left_if_sent, level, harvest)
            kept_value = mean_over_sending(sends, stakes.own_values[if_silent], stakes.own_values[if_sent])
            choices.own[sensor, units] = stakes.gains[kind, level, units] + kept_value
            factors, report = choices.factors[sensor, units], stakes.report_factors[kind, level, units]
            for hypothesis in range(2):
                fires, first_term = stakes.fire_probability[kind, hypothesis], hypothesis * n_value_terms
                mix(fires, stakes.value_factors[if_sent], stakes.value_factors[if_silent], factors, first_term)
            mix(1.0, report, report, factors, 2 * n_value_terms)


@jitable
def _worth(stakes: Stakes, choices: _Choices, beam: _Beam) -> float:
    """Of the present plan, for which it also fills `later`."""
    worth, total_units, later, plan = 0.0, 0, beam.later, beam.plan
    mix(1.0, stakes.weights, stakes.weights, later[len(plan)], 0)
    for sensor in range(len(plan) - 1, -1, -1):
        multiply(later[sensor + 1], choices.factors[sensor, plan[sensor]], later[sensor])
        worth, total_units = worth + choices.own[sensor, plan[sensor]], total_units + plan[sensor]
    for term in range(later.shape[-1]):
        worth += later[0, REAL, term]
    return worth - stakes.penalties[total_units]


@kernel_step
def _offer(stakes: Stakes, beam: _Beam, sensor: int, parent: int, units: int, total: float) -> None:
    """The extended plan takes the place of the worst with the same total, if it is better."""
    worth = total + real_dot(beam.products[sensor % 2, parent], beam.with_later)
    worst = first = (parent // stakes.width + units - beam.plan[sensor]) * stakes.width
    for entry in range(first + 1, first + stakes.width):
        worst = entry if beam.worths[entry] < beam.worths[worst] - stakes.tie else worst
    if worth > beam.worths[worst] + stakes.tie:
        beam.worths[worst], beam.sums[1 - sensor % 2, worst] = worth, total
        beam.units[sensor, worst], beam.parents[sensor, worst] = units, parent


@kernel_step
def _add_sensor(stakes: Stakes, choices: _Choices, beam: _Beam, sensor: int, spare_units: int) -> None:
    """The plans so far may take `spare_units` more than the present ones do."""
    now, n_entries = sensor % 2, len(beam.worths)
    n_allowed = min(n_entries, (stakes.reach + spare_units + 1) * stakes.width)
    for entry in range(n_entries):
        beam.worths[entry] = beam.sums[1 - now, entry] = -np.inf
    for units in range(choices.most_units[sensor] + 1):
        multiply(choices.factors[sensor, units], beam.later[sensor + 1], beam.with_later)
        shift = (units - beam.plan[sensor]) * stakes.width
        for parent in range(max(-shift, 0), min(n_allowed - shift, n_entries)):
            if beam.sums[now, parent] > -np.inf:
                _offer(stakes, beam, sensor, parent, units, beam.sums[now, parent] + choices.own[sensor, units])
    for entry in range(n_allowed if sensor + 1 < len(stakes.kind) else 0):
        if beam.worths[entry] > -np.inf:
            before = beam.products[now, beam.parents[sensor, entry]]
            multiply(before, choices.factors[sensor, beam.units[sensor, entry]], beam.products[1 - now, entry])


@kernel_step
def _improve(stakes: Stakes, choices: _Choices, beam: _Beam) -> int:
    """One pass, which returns the change in the total. It takes a plan that is better, or as good with fewer units."""
    present_worth, unchanged, total_units = _worth(stakes, choices, beam), stakes.reach * stakes.width, 0
    for entry in range(len(beam.worths)):
        beam.sums[0, entry] = 0.0 if entry == unchanged else -np.inf
    for term in range(beam.products.shape[-1]):
        beam.products[0, unchanged, REAL, term], beam.products[0, unchanged, IMAGINARY, term] = 1.0, 0.0
    for sensor in range(len(beam.plan)):
        total_units += beam.plan[sensor]
        _add_sensor(stakes, choices, beam, sensor, len(stakes.penalties) - 1 - total_units)
    best_worth, best = -np.inf, unchanged
    for entry in range(len(beam.worths)):
        if beam.worths[entry] > -np.inf:
            worth = beam.worths[entry] - stakes.penalties[total_units + entry // stakes.width - stakes.reach]
            if worth > best_worth + stakes.tie:
                best_worth, best = worth, entry
    if best_worth <= present_worth + (stakes.tie if best >= unchanged else -stakes.tie):
        return 0
    change = best // stakes.width - stakes.reach
    for sensor in range(len(beam.plan) - 1, -1, -1):
        beam.plan[sensor], best = beam.units[sensor, best], beam.parents[sensor, best]
    return change


@jitable
def _copy_plan(source: np.ndarray, target: np.ndarray) -> None:
    for sensor, units in enumerate(source):
        target[sensor] = units


@compiled(makes_arrays=False, nogil=True, fastmath={"contract"})
def _search_rows(
    first: int, stop: int, stakes: Stakes, states: np.ndarray, plans: np.ndarray, choices: _Choices, beam: _Beam
) -> None:
    for row in range(first, stop):
        _list_choices(stakes, states, row, choices)
        best_worth, best_start = -np.inf, 0
        for start in range(len(plans)):
            _copy_plan(plans[start, row], beam.plan)
            worth = _worth(stakes, choices, beam)
            if worth > best_worth + stakes.tie:
                best_worth, best_start = worth, start
        _copy_plan(plans[best_start, row], beam.plan)
        for _ in range(_MOST_PASSES):
            if _improve(stakes, choices, beam) == 0:
                break
        _copy_plan(beam.plan, plans[0, row])


def search(first: int, stop: int, stakes: Stakes, states: np.ndarray, plans: np.ndarray) -> None:
    """It starts from the best of `plans`, which are allowed ones as [start, row, sensor], and overwrites the first."""
    n_sensors, n_plans, terms = len(stakes.kind), stakes.largest_plan + 1, stakes.weights.shape
    n_entries = (2 * stakes.reach + 1) * stakes.width
    choices = _Choices(
        most_units=np.empty(n_sensors, np.int64),
        own=np.empty((n_sensors, n_plans)),
        factors=np.empty((n_sensors, n_plans, *terms)),
    )
    beam = _Beam(
        later=np.empty((n_sensors + 1, *terms)),
        with_later=np.empty(terms),
        sums=np.empty((2, n_entries)),
        products=np.empty((2, n_entries, *terms)),
        worths=np.empty(n_entries),
        units=np.empty((n_sensors, n_entries), np.int64),
        parents=np.empty((n_sensors, n_entries), np.int64),
        plan=np.empty(n_sensors, np.int64),
    )
    _search_rows(first, stop, stakes, states, plans, choices, beam)
