"""The optimum, by value iteration with a proven error bound.

Let d = TV − V, with least and greatest values lo(x) and hi(x) over the batteries at levels x. No action moves
the levels, so with P their chain and F = Σ_{t≥1} (ηP)^t,

    TV + F lo  ≤  the value of V's greedy policy  ≤  V*  ≤  TV + F hi.

Sweeps stop when η / (1 − η) · max(hi − lo), plus an allowance for rounding, is within the tolerance, and the
midpoint is returned. That takes as long as the batteries need to mix, however slowly the levels do.
"""

import math

from ehdd_gym.model import Model
from solvers.core.progress import Progress
from solvers.core.series import EPSILON, doublings, future_sum
from solvers.joint.bellman import Bellman
from solvers.joint.policy import JointPolicy, joint_fields
from solvers.joint.sizing import most_useful_units

_STALLED_SWEEPS = 20


def value_iteration(model: Model, tolerance: float, show_progress: bool) -> JointPolicy:
    discount, n_sensors = model.scenario.discount, model.scenario.n_sensors
    bellman = Bellman(model, model.kind, most_useful_units(model))
    largest_value = model.slot_reward.gain_range / (1 - discount)
    rounding = (2 * (n_sensors + 2) * EPSILON * largest_value + bellman.tie) / (1 - discount)
    target = max(tolerance - rounding, min(tolerance, rounding) / 10)
    widths: list[float] = []
    with Progress("Solving", show_progress) as progress:
        while True:
            low, high = bellman.sweep()
            widths.append(discount / (1 - discount) * float((high - low).max()))
            stalled = len(widths) > _STALLED_SWEEPS and widths[-1] >= widths[-_STALLED_SWEEPS]
            if widths[-1] <= target or stalled:
                break
            share = math.log(widths[0] / widths[-1]) / math.log(widths[0] / target)
            progress.update(share, f"sweep {len(widths)}, error at most {widths[-1]:.1e}")

    layout = bellman.layout
    drift = ((low + high) / 2)[layout.column_rank]
    chains = [doublings(chain[None], discount) for chain in (layout.chains.sun, *layout.chains.own)]
    (future,) = future_sum(drift[None], chains, discount)
    bellman.values += future[layout.sorted_numbers]
    error_bound = float(widths[-1] + rounding) + model.value_error_bound
    return JointPolicy(**joint_fields(bellman), error_bound=error_bound, sweeps=len(widths))
