"""*Local tables*: those over one sensor's own state, as [kind, battery, channel level, harvest level]."""

from dataclasses import replace

import numpy as np

from ehdd_gym.model import Model
from solvers.core.criterion import criterion_of
from solvers.local import kernels


def local_shape(model: Model) -> tuple[int, ...]:
    return model.n_kinds, *model.scenario.sensor_shape


def within_budget(model: Model) -> Model:
    """Return the same model, but one in which no sensor may plan more than the whole budget."""
    most_units = np.minimum(model.battery.most_units, model.spendable_units)
    if np.array_equal(most_units, model.battery.most_units):
        return model
    return replace(model, battery=model.battery._replace(most_units=most_units))


def by_condition(table: np.ndarray) -> np.ndarray:
    """Return a view with the two levels as one axis."""
    return table.reshape(*table.shape[:-2], -1)


def continuation(model: Model, values: np.ndarray) -> np.ndarray:
    """Return W, the expected next V, as a local table by the units that are left after spending."""
    after = np.empty(values.shape)
    kernels.expect_all(kernels.sensors_of(model), by_condition(values), by_condition(after))
    return after


def later_values(model: Model, values: np.ndarray) -> np.ndarray:
    """Return the second term of the Bellman equation, which is W as the criterion counts it."""
    criterion = criterion_of(model.scenario)
    return criterion.discount * continuation(model, criterion.relative(values))


def chances_at_start(model: Model) -> np.ndarray:
    """Return the chance that a sensor starts in each local state, as a local table."""
    levels = model.channel_start[:, None, :, None] * model.harvest_start[:, None, None]
    return np.broadcast_to(levels / (model.scenario.battery_capacity + 1), local_shape(model))


def start_values(model: Model, values: np.ndarray) -> np.ndarray:
    """Return each kind's value from the start, given its local table of values."""
    by_levels = criterion_of(model.scenario).from_the_start(values).mean(axis=1)
    return np.einsum("kge,kg,ke->k", by_levels, model.channel_start, model.harvest_start)
