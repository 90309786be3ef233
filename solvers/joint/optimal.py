"""The optimum, by modified policy iteration with a proven error bound.

Let d = TV − V, with least and greatest values lo(x) and hi(x) over the batteries at levels x. No action moves
the levels, so with P their chain and F = Σ_{t≥1} (ηP)^t,

    TV + F lo  ≤  the value of V's greedy policy  ≤  V*  ≤  TV + F hi.

Sweeps stop when η / (1 − η) · max(hi − lo), plus an allowance for rounding, is within the tolerance, and the
midpoint is returned. That takes as long as the batteries need to mix, however slowly the levels do.

This holds for any V. So between the sweeps that search all the actions come cheap ones that keep the last choice,
and some of those extrapolate.
"""

import math

from ehdd_gym.model import Model
from ehdd_gym.progress import Progress
from solvers.core.criterion import criterion_of, reward_error_bound
from solvers.core.series import EPSILON, doublings, future_sum
from solvers.joint.aitken import Aitken
from solvers.joint.bellman import Bellman, Change
from solvers.joint.policy import JointPolicy, joint_fields
from solvers.joint.sizing import most_useful_units

_STALLED_SEARCHES, _MOST_SWEEPS_ON_ONE_CHOICE = 20, 12


def value_iteration(model: Model, tolerance: float, show_progress: bool) -> JointPolicy:
    discount, n_sensors = model.scenario.discount, model.scenario.n_sensors
    bellman = Bellman(model, model.kind, most_useful_units(model))
    criterion = criterion_of(model.scenario)
    largest_value = criterion.value_of(model.slot_reward.gain_range)
    rounding = criterion.value_of(2 * (n_sensors + 2) * EPSILON * largest_value + bellman.tie)
    target = max(tolerance - rounding, min(tolerance, rounding) / 10)

    def width_of(change: Change) -> float:
        return criterion.later_value_of(float((change.greatest - change.least).max()))

    first_width, least_width, sweeps, stalls, aitken = 0.0, math.inf, 0, 0, Aitken()
    with Progress("Solving", show_progress) as progress:
        while True:
            low, high = change = bellman.sweep()
            width, sweeps = width_of(change), sweeps + 1
            first_width, stalls = first_width or width, 0 if width < least_width else stalls + 1
            least_width = min(least_width, width)
            if width <= target or stalls >= _STALLED_SEARCHES:
                break
            share = math.log(first_width / width) / math.log(first_width / target)
            progress.update(share, f"sweep {sweeps}, error at most {width:.1e}")
            # Early choices are rough, and not worth following far.
            aitken.begin_run(width)
            extrapolation = 0.0
            for _ in range(min(sweeps, _MOST_SWEEPS_ON_ONE_CHOICE)):
                change = bellman.sweep(keeps_choice=True, extrapolation=extrapolation)
                last_width, width, sweeps = width, width_of(change), sweeps + 1
                # At this rate the next sweep meets the target, and only a search can prove that.
                if width * min(width / last_width, 1.0) <= target:
                    break
                extrapolation = aitken.next_extrapolation(width, change)

    layout = bellman.layout
    drift = ((low + high) / 2)[layout.column_rank]
    chains = [doublings(chain[None], discount) for chain in (layout.chains.sun, *layout.chains.own)]
    (future,) = future_sum(drift[None], chains, discount)
    bellman.values += future[layout.sorted_numbers]
    error_bound = float(width + rounding) + reward_error_bound(model)
    return JointPolicy(**joint_fields(bellman), error_bound=error_bound, sweeps=sweeps)
