"""The search for a slot's best joint plan, when its value is a sum plus a few products over the sensors:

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


class Parameters(NamedTuple):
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
    values: np.ndarray  # [entry]
    units: np.ndarray  # [sensor, entry]
    parents: np.ndarray  # [sensor, entry]: the entry that it extends
    plan: np.ndarray  # [sensor]: the present one


@kernel_step
def _list_choices(parameters: Parameters, states: np.ndarray, row: int, choices: _Choices) -> None:
    """Given the hypothesis the sensors fire independently, so the mean of a product is the product of the means."""
    n_value_terms = parameters.value_factors.shape[-1]
    for sensor, kind in enumerate(parameters.kind):
        state, sends = states[row, sensor], parameters.transmit_probability[kind]
        level, harvest = state.channel_level, state.harvest_level
        choices.most_units[sensor] = min(parameters.battery.most_units[kind, state.battery], parameters.largest_plan)
        for units in range(choices.most_units[sensor] + 1):
            left_if_silent, left_if_sent = units_left(parameters.battery.drain, kind, state.battery, units)
            if_silent, if_sent = (kind, left_if_silent, level, harvest), (kind, left_if_sent, level, harvest)
            kept_value = mean_over_sending(sends, parameters.own_values[if_silent], parameters.own_values[if_sent])
            choices.own[sensor, units] = parameters.gains[kind, level, units] + kept_value
            factors, report = choices.factors[sensor, units], parameters.report_factors[kind, level, units]
            for hypothesis in range(2):
                fires, first_term = parameters.fire_probability[kind, hypothesis], hypothesis * n_value_terms
                mix(fires, parameters.value_factors[if_sent], parameters.value_factors[if_silent], factors, first_term)
            mix(1.0, report, report, factors, 2 * n_value_terms)


@jitable
def _present_value(parameters: Parameters, choices: _Choices, beam: _Beam) -> float:
    """Return the value of the present plan, and fill `later` for it."""
    value, total_units, later, plan = 0.0, 0, beam.later, beam.plan
    mix(1.0, parameters.weights, parameters.weights, later[len(plan)], 0)
    for sensor in range(len(plan) - 1, -1, -1):
        multiply(later[sensor + 1], choices.factors[sensor, plan[sensor]], later[sensor])
        value, total_units = value + choices.own[sensor, plan[sensor]], total_units + plan[sensor]
    for term in range(later.shape[-1]):
        value += later[0, REAL, term]
    return value - parameters.penalties[total_units]


@kernel_step
def _worst_entry(values: np.ndarray, first: int, width: int, tie: float) -> int:
    worst = first
    for entry in range(first + 1, first + width):
        worst = entry if values[entry] < values[worst] - tie else worst
    return worst


@jitable
def _add_sensors(parameters: Parameters, choices: _Choices, beam: _Beam) -> int:
    """Extend the partial plans by one sensor after another, and return the present plan's total."""
    n_entries, width, total_units = len(beam.values), parameters.width, 0
    for sensor in range(len(beam.plan)):
        now, total_units = sensor % 2, total_units + beam.plan[sensor]
        n_allowed = min(n_entries, (parameters.reach + len(parameters.penalties) - total_units) * width)
        for entry in range(n_entries):
            beam.values[entry] = beam.sums[1 - now, entry] = -np.inf
        for units in range(choices.most_units[sensor] + 1):
            multiply(choices.factors[sensor, units], beam.later[sensor + 1], beam.with_later)
            shift = (units - beam.plan[sensor]) * width
            for parent in range(max(-shift, 0), min(n_allowed - shift, n_entries)):
                total = beam.sums[now, parent] + choices.own[sensor, units]
                if total == -np.inf:
                    continue
                # The extended plan takes the place of the worst with the same total, if it is better.
                value = total + real_dot(beam.products[now, parent], beam.with_later)
                worst = _worst_entry(beam.values, parent // width * width + shift, width, parameters.tie)
                if value > beam.values[worst] + parameters.tie:
                    beam.values[worst], beam.sums[1 - now, worst] = value, total
                    beam.units[sensor, worst] = units
                    beam.parents[sensor, worst] = parent
        for entry in range(n_allowed if sensor + 1 < len(beam.plan) else 0):
            if beam.values[entry] > -np.inf:
                before = beam.products[now, beam.parents[sensor, entry]]
                multiply(before, choices.factors[sensor, beam.units[sensor, entry]], beam.products[1 - now, entry])
    return total_units


@kernel_step
def _improve(parameters: Parameters, choices: _Choices, beam: _Beam) -> int:
    """One pass, which returns the change in the total. It takes a plan that is better, or as good with fewer units."""
    present_value, unchanged = _present_value(parameters, choices, beam), parameters.reach * parameters.width
    for entry in range(len(beam.values)):
        beam.sums[0, entry] = 0.0 if entry == unchanged else -np.inf
    for term in range(beam.products.shape[-1]):
        beam.products[0, unchanged, REAL, term], beam.products[0, unchanged, IMAGINARY, term] = 1.0, 0.0
    total_units = _add_sensors(parameters, choices, beam)
    best_value, best = -np.inf, unchanged
    for entry in range(len(beam.values)):
        if beam.values[entry] > -np.inf:
            value = (
                beam.values[entry] - parameters.penalties[total_units + entry // parameters.width - parameters.reach]
            )
            if value > best_value + parameters.tie:
                best_value, best = value, entry
    if best_value <= present_value + (parameters.tie if best >= unchanged else -parameters.tie):
        return 0
    change = best // parameters.width - parameters.reach
    for sensor in range(len(beam.plan) - 1, -1, -1):
        beam.plan[sensor] = beam.units[sensor, best]
        best = beam.parents[sensor, best]
    return change


@jitable
def _copy_plan(source: np.ndarray, target: np.ndarray) -> None:
    for sensor, units in enumerate(source):
        target[sensor] = units


@compiled(nogil=True, fastmath={"contract"})
def _search_rows(
    first: int, stop: int, parameters: Parameters, states: np.ndarray, plans: np.ndarray, choices: _Choices, beam: _Beam
) -> None:
    for row in range(first, stop):
        _list_choices(parameters, states, row, choices)
        best_value, best_start = -np.inf, 0
        for start in range(len(plans)):
            _copy_plan(plans[start, row], beam.plan)
            value = _present_value(parameters, choices, beam)
            if value > best_value + parameters.tie:
                best_value, best_start = value, start
        _copy_plan(plans[best_start, row], beam.plan)
        for _ in range(_MOST_PASSES):
            if _improve(parameters, choices, beam) == 0:
                break
        _copy_plan(beam.plan, plans[0, row])


def search(first: int, stop: int, parameters: Parameters, states: np.ndarray, plans: np.ndarray) -> None:
    """It starts from the best of `plans`, which are allowed ones as [start, row, sensor], and overwrites the first."""
    n_sensors, n_plans, terms = len(parameters.kind), parameters.largest_plan + 1, parameters.weights.shape
    n_entries = (2 * parameters.reach + 1) * parameters.width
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
        values=np.empty(n_entries),
        units=np.empty((n_sensors, n_entries), np.int64),
        parents=np.empty((n_sensors, n_entries), np.int64),
        plan=np.empty(n_sensors, np.int64),
    )
    _search_rows(first, stop, parameters, states, plans, choices, beam)
