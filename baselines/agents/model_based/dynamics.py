"""Estimates of how the state moves, as fields of a scenario.

No action moves the channel or the harvest, and the battery's law has a known form. So every slot teaches something
about every battery state (Mastronarde and van der Schaar, arXiv:1009.5773).
"""

from typing import Any, NamedTuple

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

from baselines.agents.model_based.briefing import Briefing, Experience
from ehdd_gym.spaces import by_sensor

_FITTING_ROUNDS = 50


def estimate_dynamics(briefing: Briefing, seen: Experience) -> dict[str, Any]:
    # Only a limit on the mean makes the best policy depend on how the levels are spread.
    later_states = seen.continued_from if briefing.constraint == "mean" else seen.next_states
    moves = np.stack([by_sensor(own) for own in (seen.states, seen.next_states, later_states)])
    _, channel_moves, harvest_moves = moves.transpose(3, 2, 0, 1)
    channels = [_chain(own, briefing.channel_levels) for own in channel_moves]
    harvests = [_chain(own, briefing.harvest_levels) for own in harvest_moves[: 1 if briefing.shared_harvest else None]]
    sensors = range(briefing.n_sensors)
    wake_costs, leakages, harvest_units, _ = zip(*(_battery(briefing, seen, n) for n in sensors), strict=True)
    return {
        "channel_matrix": channels,
        "harvest_matrix": harvests[0] if briefing.shared_harvest else harvests,
        "wake_cost_units": wake_costs,
        "leakage": leakages,
        "harvest_units": harvest_units,
        **_tests(seen.transmitted),
    }


def _chain(moves: np.ndarray, size: int) -> np.ndarray:
    """The moves are counted. A level that has not been left yet moves as the levels are spread.

    A slow chain's few moves say little of that spread. Where `later_levels` count each new start as a move too, the
    estimate's spread is the one that was seen. A clock, which never stays, needs none of that.
    """
    levels, next_levels, later_levels = moves
    targets = later_levels if (levels == next_levels).any() else next_levels
    counts = np.bincount(levels * size + targets, minlength=size**2).reshape(size, size)
    counts[counts.sum(axis=1) == 0] = counts.sum(axis=0)
    return counts / counts.sum(axis=1, keepdims=True)


def _tests(transmitted: np.ndarray) -> dict[str, Any]:
    """The tests fire together, on an event that is not seen. That is a mixture of two classes, which EM fits."""
    fires = transmitted.astype(np.float32)
    has_event = 0.1 + 0.8 * fires.mean(axis=1)
    for _ in range(_FITTING_ROUNDS):
        shares = np.array([1 - has_event, has_event])
        slots = shares.sum(axis=1, dtype=float) + 1
        rates = (shares @ fires + 0.5) / slots[:, None]  # [hypothesis, sensor]
        weights = np.diff(scipy.special.logit(rates), axis=0)[0].astype(np.float32)
        has_event = scipy.special.expit(fires @ weights + np.diff(np.log(slots) + np.log1p(-rates).sum(axis=1)).item())
    separation = np.maximum(np.diff(scipy.special.ndtri(rates), axis=0)[0], 1e-3)
    return {"prior_h1": slots[1] / slots.sum(), "detection_probability": rates[1], "snr_db": 20 * np.log10(separation)}


class _Battery(NamedTuple):
    wake_cost_units: int
    leakage: float
    harvest_units: np.ndarray
    squared_error: float  # of the next batteries that it predicts


def _battery(briefing: Briefing, seen: Experience, sensor: int) -> _Battery:
    """A request that was clipped gives a floor under the wake cost. From there it rises while the fit improves."""
    batteries, (next_batteries, _, levels) = (
        by_sensor(seen.states)[:, sensor, 0],
        by_sensor(seen.next_states)[:, sensor].T,
    )
    applied, capacity = seen.applied[:, sensor], briefing.battery_capacity
    spare, woke = batteries - applied, applied > 0
    unspent = batteries - applied * seen.transmitted[:, sensor]

    def fitted(cost: int) -> _Battery:
        return _Battery(cost, *_fit_charging(unspent - cost * woke, levels, next_batteries, briefing))

    best = fitted(spare[applied < seen.requested[:, sensor]].max(initial=0).item())
    for cost in range(best.wake_cost_units + 1, spare[woke].min(initial=capacity) + 1):
        if (dearer := fitted(cost)).squared_error >= best.squared_error:
            break
        best = dearer
    return best


def _fit_charging(
    left: np.ndarray, levels: np.ndarray, next_batteries: np.ndarray, briefing: Briefing
) -> tuple[float, np.ndarray, float]:
    """Fit next battery = (1 − leakage) · left + the level's harvest, by least squares.

    A full battery hides a harvest's size, so only slots with room for the level's largest known rise are used. A level
    that has always filled the battery is taken to fill any, which leads the planner to find out.
    """
    capacity, n_levels = briefing.battery_capacity, briefing.harvest_levels
    largest_rise = np.zeros(n_levels, left.dtype)
    np.maximum.at(largest_rise, levels, next_batteries - left)
    has_room = left + largest_rise[levels] <= capacity
    own_left, own_levels, own_next = left[has_room], levels[has_room], next_batteries[has_room]
    slots = np.maximum(np.bincount(own_levels, minlength=n_levels), 1)
    mean_left, mean_next = (np.bincount(own_levels, own, n_levels) / slots for own in (own_left, own_next))

    # Losses show where a level brings nothing, and are certain once a battery has fallen.
    is_dark, leakage = largest_rise[levels] == 0, 0.0
    if (next_batteries < left).any() and left[is_dark].any():
        leakage = 1 - next_batteries[is_dark].sum() / left[is_dark].sum()
    elif (spread := own_left - mean_left[own_levels]).any():
        leakage = float(np.clip(1 - spread @ own_next / (spread @ spread), 0, 1))
    harvests = np.maximum(mean_next - (1 - leakage) * mean_left, 0)
    visits = np.bincount(levels, minlength=n_levels)
    harvests[(visits > 0) & (np.bincount(levels, next_batteries < capacity, n_levels) == 0)] = capacity
    errors = next_batteries - np.minimum((1 - leakage) * left + harvests[levels], capacity)
    return float(leakage), _whole_units(harvests, visits), float(errors @ errors)


def _whole_units(harvests: np.ndarray, visits: np.ndarray) -> np.ndarray:
    """A trace brings fractions of a unit. Those nearest the next unit are rounded up, until the mean is kept."""
    units, fractions = np.divmod(harvests + 1e-9, 1)
    order = np.argsort(-fractions)
    added = np.cumsum(np.append(0, visits[order]))
    units[order[: np.abs(added - visits @ fractions).argmin()]] += 1
    return units.astype(int)
