"""What a fitted value is made of: tables of each sensor's own state, and functions of totals over the network."""

import math

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

from ehdd_gym.model import Model
from solvers.local.tables import continuation, local_shape
from solvers.planner.products import as_parts, products_at

VALUE_TERMS = 24
# Frequencies and rates of decay are per standard deviation of a total.
_FREQUENCIES, _FASTEST_DECAY = (0.1, 1.2), 3.0
# The chance that a term depends on each summary besides its own.
_MIXING = 0.6
# A term can be at most e to this power times its usual size, or it would swamp the value in a rare state.
_LARGEST_GROWTH = 12.0
_MOST_RAMPS, _MOST_COLUMNS = 12, 1200
_KIND, _BATTERY, _LEVEL, _HARVEST = range(4)
_GROUPINGS = (
    (),
    (_LEVEL,),
    (_HARVEST,),
    (_KIND,),
    (_KIND, _LEVEL),
    (_KIND, _HARVEST),
    (_LEVEL, _HARVEST),
    (_KIND, _LEVEL, _HARVEST),
)


def _summaries(model: Model, largest_plan: int) -> np.ndarray:
    """What a sensor has to offer in a slot and in the one after, as [cell of a local table, summary]."""
    kind, battery, level, harvest = np.indices(local_shape(model))
    most_units = np.minimum(model.battery.most_units[kind, battery], largest_plan)
    gains = model.with_summed_reward.summed_reward.gains
    best_gain = np.maximum.accumulate(gains - gains[..., :1], axis=2)[kind, level, most_units]
    can_send = most_units > 0
    later = [continuation(model, own.astype(float)) for own in (can_send, battery, model.harvest_units[kind, harvest])]
    return np.column_stack([own.ravel() for own in (can_send, best_gain, np.sqrt(battery), *later)])


def draw_factors(model: Model, largest_plan: int, seen: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """A local table of [2, term], by the units left. `seen` holds cells that the networks meet, as [sample, sensor].

    A term is exp((i · frequencies − decays) · totals of the summaries), a damped wave in a random direction. The table
    holds each sensor's mean factor in the next slot, which allows for the luck of its harvest and its channel.
    """
    summaries = _summaries(model, largest_plan)
    summaries = summaries[:, np.ptp(summaries, axis=0) > 1e-9 * np.abs(summaries).max(axis=0)]
    summaries /= np.ptp(summaries, axis=0)
    totals = np.column_stack([summary[seen].sum(axis=1) for summary in summaries.T])
    summaries -= totals.mean(axis=0) / seen.shape[1]
    # The constant keeps a total that seldom changes from getting a huge scale.
    covariance = np.cov(totals.T, bias=True).reshape(totals.shape[1], -1) + 0.02 * np.eye(totals.shape[1])

    def directions(draws: np.ndarray) -> np.ndarray:
        is_used = generator.random(draws.shape) < _MIXING
        is_used[np.arange(VALUE_TERMS) % len(draws), np.arange(VALUE_TERMS)] = True
        draws = is_used * draws / np.sqrt(covariance.diagonal())[:, None]
        return draws / np.sqrt((draws * (covariance @ draws)).sum(axis=0))

    size = (summaries.shape[1], VALUE_TERMS)
    angles = summaries @ directions(generator.normal(size=size)) * np.geomspace(*_FREQUENCIES, VALUE_TERMS)
    decays = summaries @ directions(generator.exponential(size=size))
    growths = -decays.reshape(model.n_kinds, -1, VALUE_TERMS).min(axis=1)[model.kind].sum(axis=0)
    decays *= generator.random(VALUE_TERMS) * _LARGEST_GROWTH / np.maximum(growths, _LARGEST_GROWTH / _FASTEST_DECAY)

    factors = as_parts(np.exp(1j * angles - decays)).reshape(*local_shape(model), 2, VALUE_TERMS)
    for part, term in np.ndindex(2, VALUE_TERMS):
        factors[..., part, term] = continuation(model, np.ascontiguousarray(factors[..., part, term]))
    mean_squares = (products_at(factors, seen) ** 2).mean(axis=0).reshape(2, -1).sum(axis=0)
    return factors / np.maximum(mean_squares, 1e-2) ** (0.5 / seen.shape[1])


def own_basis(first_values: np.ndarray) -> "scipy.sparse.csr_array":
    """The changes that a fit may make to this local table, as [cell, column].

    The first column scales the table. Each other one is a ramp in the units left, within a group of cells. The coarse
    groups stay beside the fine ones, so a cell that is seldom seen follows the cells that are like it. The finest are
    left out of a large table.
    """
    shape, n_cells = first_values.shape, first_values.size
    indices = np.indices(shape).reshape(len(shape), n_cells)
    knots = np.unique(np.linspace(0, shape[_BATTERY] - 1, _MOST_RAMPS + 1).round())
    ramps = scipy.sparse.coo_array(np.clip((indices[_BATTERY, :, None] - knots[:-1]) / np.diff(knots), 0, 1))
    rises = (first_values - first_values[:, :1]).reshape(-1, 1)
    blocks = [scipy.sparse.coo_array(rises / max(np.abs(rises).max(), 1e-300))]
    for axes in _GROUPINGS:
        width = math.prod(shape[axis] for axis in axes) * ramps.shape[1]
        if all(shape[axis] > 1 for axis in axes) and sum(own.shape[1] for own in blocks) + width <= _MOST_COLUMNS:
            group = np.zeros(n_cells, np.int64)
            for axis in axes:
                group = group * shape[axis] + indices[axis]
            columns = group[ramps.row] * ramps.shape[1] + ramps.col
            blocks.append(scipy.sparse.coo_array((ramps.data, (ramps.row, columns)), shape=(n_cells, width)))
    return scipy.sparse.csr_array(scipy.sparse.hstack(blocks))
