"""The exact figures of a policy whose sensors act alone, where no slot has a limit and the reward is a sum.

Each sensor is then a small chain of its own, so this works at any number of sensors. For any table V, let d be what
one step of the policy's Bellman equation adds to it. The levels start from their stationary distribution π, so the
policy's value lies between V's own plus value_of(π · min d) and the same with max d, both taken over the batteries.
"""

from typing import NamedTuple

import numpy as np

from ehdd_gym.model import Model
from ehdd_gym.progress import Progress
from solvers.core.criterion import criterion_of, idle_value
from solvers.core.policy import SensorPlans
from solvers.core.series import EPSILON
from solvers.core.tolerance import reward_unit, unit_for
from solvers.local.spending import indices_left, mean_over_sending
from solvers.local.tables import later_values, local_shape, start_values

_TOLERANCE, _MOST_ERROR = 1e-8, 1e-6
_MOST_SWEEPS, _MOST_ENTRIES_SWEPT = 50_000, 2e9


class LocalValue(NamedTuple):
    value: float
    error_bound: float
    mean_power_mw: float


def evaluate_sensors(model: Model, plans: SensorPlans) -> LocalValue | None:
    """Return the network's figures, or None if the batteries settle too slowly for a proof."""
    criterion, counts, shape = criterion_of(model.scenario), np.bincount(model.kind), local_shape(model)
    kind, battery, level, _ = every_state = np.ix_(*map(range, shape))
    units = np.minimum(plans.units, model.battery.most_units[kind, battery])
    if_silent, if_sent = indices_left(model, every_state, units)

    def mean(by_alternative: np.ndarray) -> np.ndarray:
        return np.broadcast_to((plans.chances * by_alternative).sum(axis=0), shape)

    def over_levels(by_levels: np.ndarray) -> float:
        return float(np.einsum("k,kge,kg,ke->", counts, by_levels, model.channel_start, model.harvest_start))

    def value_of(rewards: np.ndarray, unit: float) -> tuple[float, float]:
        """Return the value and its error. The tolerances are in this unit."""
        values, least_error, stalls = np.zeros(shape), np.inf, 0
        for sweep in range(int(min(_MOST_SWEEPS, _MOST_ENTRIES_SWEPT / if_sent.size)) + 1):
            values = criterion.relative(values)
            after = later_values(model, values)
            later = mean_over_sending(model.transmit_probability[kind], after.take(if_silent), after.take(if_sent))
            change = rewards + mean(later) - values
            low, high = change.min(axis=1), change.max(axis=1)
            rounding = (8 + len(units)) * EPSILON * float(counts @ np.abs(values + change).max(axis=(1, 2, 3)))
            error = criterion.value_of(over_levels(high - low) / 2 + rounding)
            least_error, stalls = min(least_error, error), stalls + 1 if error >= least_error else 0
            if error <= _TOLERANCE * unit or (error <= _MOST_ERROR * unit and stalls > 20):
                break
            values = values + criterion.step_size * change
            progress.update(0, f"sweep {sweep:,}")
        else:
            return np.nan, np.inf
        return float(counts @ start_values(model, values)) + criterion.value_of(over_levels(low + high) / 2), error

    with Progress("Evaluating each sensor") as progress:
        value, error_bound = value_of(mean(model.summed_reward.gains[kind, level, units]), reward_unit(model))
        if error_bound == np.inf:
            return None
        unit_mw = model.scenario.unit_mw
        power, power_error = value_of(
            mean(criterion.per_slot(unit_mw) * units), unit_mw * min(unit_for(model.limit_units), 1)
        )
    value += idle_value(model)
    return LocalValue(value, error_bound + 1e-14 * abs(value), max(power, 0.0)) if power_error < np.inf else None
