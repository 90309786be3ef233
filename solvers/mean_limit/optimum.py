"""The best policy under a limit on the mean power.

Keep the best point above the limit and the best below it. Solve at the price where they tie, and let the new point
replace one of them, until it is no better than they are. Both are then optimal at that price, and so is a mix of their
actions, state by state. The mix that just meets the limit is the optimum.
"""

import math
from dataclasses import fields

import numpy as np

from ehdd_gym.model import Model
from ehdd_gym.progress import Progress
from solvers.core.criterion import criterion_of, reward_error_bound
from solvers.joint.policy import MixedJointPolicy
from solvers.local.mixed import MixedPricedPolicy, probability_at_limit, solve_mixed
from solvers.mean_limit.points import JointPoints, Point, crossing_price, priced_value

# The solves get this share of the tolerance, so that what they leave open adds up to less than the whole.
_SHARE_OF_TOLERANCE = 0.05
# In the long run, a point's actions need only be good in the states that it visits, and a mix visits others too. So
# where they are worse than the best by more than so many tolerances, the best is taken. These are tried in turn.
_ALLOWED_LOSSES = (math.inf, 100.0, 1.0)


def _tied_points(model: Model, points: JointPoints, tolerance: float, progress: Progress) -> tuple[Point, Point, Point]:
    """Return the lower-power point, the higher-power one, and the last that was solved for."""
    lower, higher, limit_mw = points.idle, points.at(0.0), model.scenario.power_budget_mw
    if higher.power_mw <= limit_mw:
        return higher, higher, higher
    while True:
        new = points.at(price := crossing_price(model, lower, higher))
        gap = new.most_priced_value - priced_value(model, lower, price)
        progress.update(1 / max(math.log10(max(gap / tolerance, 1)), 1), f"multiplier {price:.6g}")
        if gap <= tolerance / 2 or not lower.power_mw < new.power_mw < higher.power_mw:
            return lower, higher, new
        lower, higher = (new, higher) if new.power_mw <= limit_mw else (lower, new)


def _joint_optimum(model: Model, tolerance: float, show_progress: bool) -> MixedJointPolicy:
    points, scenario = JointPoints(model, _SHARE_OF_TOLERANCE * tolerance), model.scenario
    with Progress("Finding the multiplier", show_progress) as progress:
        lower, higher, last = _tied_points(model, points, tolerance, progress)
        refund = criterion_of(scenario).value_of(last.price * scenario.power_budget_mw)
        mixes: list[tuple[float, float, float, np.ndarray, np.ndarray]] = []
        for allowed in _ALLOWED_LOSSES:
            first, second = (points.bellman.where_as_good(own.choice, allowed * tolerance) for own in (lower, higher))

            def excess_units(probability: float, pair: tuple[np.ndarray, np.ndarray] = (first, second)) -> float:
                return (points.figures(*pair, probability).mean_power_mw - scenario.power_budget_mw) / scenario.unit_mw

            probability = probability_at_limit(excess_units) if last.price else 0.0
            earned = points.figures(first, second, probability)
            if not mixes or earned.mean_power_mw <= scenario.power_budget_mw + 1e-7 * scenario.unit_mw:
                error = max(last.most_priced_value + refund - earned.value, 0.0) + earned.error_bound
                mixes.append((error, earned.value, probability, first, second))
            if mixes[-1][0] - reward_error_bound(model) <= tolerance:
                break
    error, value, probability, first, second = min(mixes, key=lambda mix: mix[0])
    solved = {own.name: getattr(points.solved, own.name) for own in fields(points.solved)}
    solved |= {"value": value, "error_bound": error, "_choice": first, "_values": points.solved._values + refund}
    return MixedJointPolicy(**solved, multiplier=last.price, bold_probability=probability, _bold_choice=second)


def constrained_optimum(model: Model, tolerance: float, show_progress: bool) -> MixedJointPolicy | MixedPricedPolicy:
    if model.has_summed_reward:
        return solve_mixed(model, show_progress)
    return _joint_optimum(model, tolerance, show_progress)
