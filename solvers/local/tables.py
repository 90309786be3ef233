"""Tables over one sensor's own state, as [kind, battery, channel level, harvest level]."""

from dataclasses import replace

import numpy as np

from ehdd_gym.model import SENT, SILENT, Model
from solvers.local import kernels


def local_shape(model: Model) -> tuple[int, ...]:
    return model.n_kinds, *model.scenario.sensor_shape


def within_budget(model: Model) -> Model:
    """The same, but no sensor may plan more than the whole budget."""
    most_units = np.minimum(model.battery.most_units, model.spendable_units)
    if np.array_equal(most_units, model.battery.most_units):
        return model
    return replace(model, battery=model.battery._replace(most_units=most_units))


def by_condition(table: np.ndarray) -> np.ndarray:
    """A view with the two levels as one axis."""
    return table.reshape(*table.shape[:-2], -1)


def idle_value(model: Model) -> float:
    """What the solvers leave out of their tables, since they work with the reward's gains."""
    return model.slot_reward.idle / (1 - model.scenario.discount)


def continuation(model: Model, values: np.ndarray) -> np.ndarray:
    """W, the expected next V, by the units that are left after spending."""
    after = np.empty(values.shape)
    kernels.expect_all(kernels.sensors_of(model), by_condition(values), by_condition(after))
    return after


def mean_at_start(model: Model, values: np.ndarray) -> np.ndarray:
    """As [kind]."""
    return np.einsum("kge,kg,ke->k", values.mean(axis=1), model.channel_start, model.harvest_start)


def mean_after_spending(
    model: Model, after: np.ndarray, places: tuple[np.ndarray, ...], units: np.ndarray
) -> np.ndarray:
    """The mean of `after` at what the plans leave. `places` are the four indices of a local table."""
    kind, battery, level, harvest = places
    _, n_batteries, n_levels, n_harvests = after.shape
    # Flat indices are much quicker than four separate ones.
    cell = ((kind * n_batteries + battery) * n_levels + level) * n_harvests + harvest
    plan = kind * n_batteries + units
    cells_down = model.battery.drain * (n_levels * n_harvests)
    if_sent = after.take(cell - cells_down[..., SENT].take(plan))
    if_silent = after.take(cell - cells_down[..., SILENT].take(plan))
    sends = model.transmit_probability[kind]
    return sends * if_sent + (1 - sends) * if_silent


def mean_units(model: Model, *mix: tuple[float, np.ndarray]) -> float:
    """What the network plans in a slot, weighing the slots as a value does, under these shares of tables of plans."""
    discount, units = model.scenario.discount, np.zeros(local_shape(model))
    every_state = np.ix_(*map(range, units.shape))
    while True:
        after = continuation(model, units)
        change = -units
        for share, plans in mix:
            change += share * (plans + discount * mean_after_spending(model, after, every_state, plans))
        units += change
        # Once the change does not depend on the battery, the rest of it is a geometric series.
        if np.ptp(change, axis=1).max() <= 1e-13 * units.max():
            by_kind = (1 - discount) * mean_at_start(model, units) + discount * mean_at_start(model, change)
            return float(by_kind[model.kind].sum())
