"""The features of which a fitted value is a weighted sum. `policy` gives the value's equation.

There are two families. `own_basis` gives tables of one sensor's local state, which are added over the sensors.
`draw_factors` gives functions of totals over the network, in the form of products over the sensors.
"""

import math
from typing import Any

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

from ehdd_gym.model import Model
from solvers.local.tables import continuation, local_shape
from solvers.planner.products import as_parts, products_at

VALUE_TERMS = 24
# Frequencies and rates of decay are per standard deviation of a total.
_FREQUENCIES, _FASTEST_DECAY = (0.1, 1.2), 3.0
# The chance that a term depends on each statistic besides its own.
_MIXING = 0.6
# A term can be at most e to this power times its usual size, or it would swamp the value in a rare state.
_LARGEST_GROWTH = 12.0
_MOST_RAMPS, _MOST_COLUMNS = 12, 1200
# The axes of a local table, and the sets of them by which local states are grouped, from the coarsest on.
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


def _statistics(model: Model, largest_plan: int) -> np.ndarray:
    """Return what a sensor has to offer in a slot and in the one after, as [local state, statistic].

    Each statistic is scaled to a range of 1, and any that is the same in all local states is left out.
    """
    kind, battery, level, harvest = np.indices(local_shape(model))
    most_units = np.minimum(model.battery.most_units[kind, battery], largest_plan)
    can_send = most_units > 0
    gains = model.with_summed_reward.summed_reward.gains  # [kind, level, units]
    best_gain = np.maximum.accumulate(gains - gains[..., :1], axis=2)[kind, level, most_units]

    now = can_send, best_gain, np.sqrt(battery)
    later = [continuation(model, own.astype(float)) for own in (can_send, battery, model.harvest_units[kind, harvest])]
    statistics = np.column_stack([table.ravel() for table in (*now, *later)])
    ranges = np.ptp(statistics, axis=0)
    varies = ranges > 1e-9 * np.abs(statistics).max(axis=0)
    return statistics[:, varies] / ranges[varies]


def _directions(draws: np.ndarray, covariance: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Return random weights of the totals, as [statistic, term], with which each term's sum has a variance of 1."""
    terms = np.arange(VALUE_TERMS)
    is_used = generator.random(draws.shape) < _MIXING
    is_used[terms % len(draws), terms] = True
    weights = is_used * draws / np.sqrt(covariance.diagonal())[:, None]
    return weights / np.sqrt((weights * (covariance @ weights)).sum(axis=0))


def draw_factors(model: Model, largest_plan: int, seen: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Return each sensor's factor in each product, as a local table of [real or imaginary, term], by the units left.

    With z_n the statistics of sensor n in the next slot, a term is a damped wave in their totals:

        exp((i ω − d) · Σ_n z_n)  =  Π_n exp((i ω − d) · z_n)

    The frequencies ω and the decays d are drawn at random. `seen` has the flat indices of the local states that some
    networks met, as [sample, sensor], and sets the scales.
    """
    # Centre the statistics, and find how their totals vary.
    statistics, n_sensors = _statistics(model, largest_plan), seen.shape[1]  # [local state, statistic]
    totals = np.column_stack([statistic[seen].sum(axis=1) for statistic in statistics.T])  # [sample, statistic]
    statistics -= totals.mean(axis=0) / n_sensors
    # The constant keeps a total that seldom changes from getting a huge scale.
    covariance = np.cov(totals.T, bias=True).reshape(totals.shape[1], -1) + 0.02 * np.eye(totals.shape[1])

    # Draw ω · z and d · z, as [local state, term].
    size, frequencies = (statistics.shape[1], VALUE_TERMS), np.geomspace(*_FREQUENCIES, VALUE_TERMS)
    angles = statistics @ _directions(generator.normal(size=size), covariance, generator) * frequencies
    decays = statistics @ _directions(generator.exponential(size=size), covariance, generator)

    # Scale each decay down, at least so far that its term cannot grow too large in any joint state.
    growths = -decays.reshape(model.n_kinds, -1, VALUE_TERMS).min(axis=1)[model.kind].sum(axis=0)  # [term]
    decays *= generator.random(VALUE_TERMS) * _LARGEST_GROWTH / np.maximum(growths, _LARGEST_GROWTH / _FASTEST_DECAY)

    # Take each factor's mean over the sensor's next harvest and channel.
    factors = as_parts(np.exp(1j * angles - decays)).reshape(*local_shape(model), 2, VALUE_TERMS)
    for part, term in np.ndindex(2, VALUE_TERMS):
        factors[..., part, term] = continuation(model, np.ascontiguousarray(factors[..., part, term]))

    # Give each product a mean square of 1 in the states that were seen.
    mean_squares = (products_at(factors, seen) ** 2).mean(axis=0).reshape(2, -1).sum(axis=0)  # [term]
    return factors / np.maximum(mean_squares, 1e-2) ** (0.5 / n_sensors)


def _ramps(batteries: np.ndarray, capacity: int) -> "scipy.sparse.coo_array":
    """Return functions that each rise from 0 to 1 over one stretch of the battery, as [local state, ramp]."""
    knots = np.unique(np.linspace(0, capacity, _MOST_RAMPS + 1).round())
    return scipy.sparse.coo_array(np.clip((batteries[:, None] - knots[:-1]) / np.diff(knots), 0, 1))


def own_basis(first_values: np.ndarray) -> "scipy.sparse.csr_array":
    """Return the changes that a fit may make to this local table, as [local state, column].

    The first column scales the table. Each other one is a ramp in the units left, within one group of local states.
    The coarse groups stay beside the fine ones, so a state that is seldom seen follows the states that are like it. The
    finest groups are left out of a large table.
    """
    shape, n_states = first_values.shape, first_values.size
    indices = np.indices(shape).reshape(len(shape), n_states)  # [axis, local state]
    ramps = _ramps(indices[_BATTERY], shape[_BATTERY] - 1)
    rises = (first_values - first_values[:, :1]).reshape(-1, 1)
    blocks = [scipy.sparse.coo_array(rises / max(np.abs(rises).max(), 1e-300))]
    for axes in _GROUPINGS:
        sizes = [shape[axis] for axis in axes]
        width = math.prod(sizes) * ramps.shape[1]
        if 1 in sizes or sum(block.shape[1] for block in blocks) + width > _MOST_COLUMNS:
            continue
        group: Any = np.ravel_multi_index(indices[list(axes)], sizes) if axes else np.zeros(n_states, np.int64)
        columns = group[ramps.row] * ramps.shape[1] + ramps.col
        blocks.append(scipy.sparse.coo_array((ramps.data, (ramps.row, columns)), shape=(n_states, width)))
    return scipy.sparse.csr_array(scipy.sparse.hstack(blocks))
