"""The optimum, by modified policy iteration with a proven error bound.

Let d = TV − V, with least and greatest values lo(x) and hi(x) over the batteries at levels x. No action moves
the levels, so with P their chain and F = Σ_{t≥1} (ηP)^t,

    TV + F lo  ≤  the value of V's greedy policy  ≤  V*  ≤  TV + F hi.

Sweeps stop when η / (1 − η) · max(hi − lo), plus an allowance for rounding, is within the tolerance, and the
midpoint is returned. That takes as long as the batteries need to mix, however slowly the levels do.

This holds for any V. So between the sweeps that search all the actions come cheap ones that keep the last choice,
and some of those extrapolate.

Under the long-run criterion, with π the levels' stationary distribution, the bound is

    π · lo  ≤  the gain of V's greedy policy  ≤  the best gain  ≤  π · hi.

It needs nothing of the levels' chain, which may be slow, periodic or reducible. The best gain does not depend on the
first batteries, since their energy is soon spent, and so hi − lo goes to 0.
"""

import math

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

from ehdd_gym.model import Model
from ehdd_gym.progress import Progress, stop_if_unwanted
from ehdd_gym.resources import usable_bytes
from solvers.core.criterion import Average, criterion_of, reward_error_bound
from solvers.core.series import EPSILON, doublings, future_sum
from solvers.joint.aitken import Aitken
from solvers.joint.bellman import Bellman, Change
from solvers.joint.policy import JointPolicy, joint_fields
from solvers.joint.sizing import most_useful_units

_STALLED_SEARCHES, _MOST_SWEEPS_ON_ONE_CHOICE = 20, 12
# With no discount nothing limits the sweeps that a slow battery takes. Past the first count they get help.
_SWEEPS_BEFORE_HELP, _MOST_LONG_RUN_SWEEPS = 1000, 500_000
_MOST_ROUNDS_IN_A_JUMP, _TABLES_IN_A_JUMP = 1000, 12


def _jump_to_values_of_choice(bellman: Bellman) -> int:
    """Solve for the relative values of the last actions by BiCGSTAB, and return the sweeps that it took.

    A battery of K units can need K² plain sweeps, and this about K. It can fail, and then leaves the values alone.
    """
    values, sweeps = bellman.values, 1

    def unexplained(flat: np.ndarray) -> np.ndarray:
        nonlocal sweeps
        stop_if_unwanted()
        later, sweeps = bellman.expect(flat.reshape(values.shape)), sweeps + 1
        return flat - (later - later[0]).ravel()

    before = values - values[0]
    bellman.sweep(keeps_choice=True)
    residual = (values - values[0] - before).ravel() / Average.step_size
    if not (size := np.abs(residual).max()) > 0:
        return sweeps
    equation = scipy.sparse.linalg.LinearOperator((values.size,) * 2, unexplained, dtype=float)
    with np.errstate(all="ignore"):
        change, _ = scipy.sparse.linalg.bicgstab(equation, residual / size, rtol=1e-3, maxiter=_MOST_ROUNDS_IN_A_JUMP)
        if np.abs(unexplained(change) - residual / size).max() < 0.5:
            values[:] = before + size * change.reshape(values.shape)
    return sweeps


def value_iteration(model: Model, tolerance: float, show_progress: bool) -> JointPolicy:
    return settle(Bellman(model, model.kind, most_useful_units(model)), tolerance, show_progress)


def settle(bellman: Bellman, tolerance: float, show_progress: bool) -> JointPolicy:
    """Sweep on from the operator's present values. The policy shares its tables."""
    model, criterion = bellman.layout.model, criterion_of(bellman.layout.model.scenario)

    def rounding_at(largest_value: float) -> float:
        return criterion.value_of(2 * (model.scenario.n_sensors + 2) * EPSILON * largest_value + bellman.tie)

    rounding = rounding_at(criterion.time_constant_slots * model.slot_reward.gain_range)
    target = max(tolerance - rounding, min(tolerance, rounding) / 10)

    def width_of(change: Change) -> float:
        return criterion.later_value_of(float((change.greatest - change.least).max()))

    first_width, least_width, sweeps, stalls, aitken = 0.0, math.inf, 0, 0, Aitken()
    next_jump = _SWEEPS_BEFORE_HELP if criterion.is_long_run else math.inf
    with Progress("Solving", show_progress) as progress:
        while True:
            low, high = change = bellman.sweep()
            width, sweeps = width_of(change), sweeps + 1
            # With no discount the width can stand still for long, so only one near rounding counts as stalled.
            may_stall = not criterion.is_long_run or width < 100 * rounding
            first_width, stalls = first_width or width, stalls + 1 if width >= least_width and may_stall else 0
            least_width = min(least_width, width)
            is_hopeless = criterion.is_long_run and sweeps > _MOST_LONG_RUN_SWEEPS
            if width <= target or stalls >= _STALLED_SEARCHES or is_hopeless:
                break
            share = math.log(first_width / width) / math.log(first_width / target)
            progress.update(share, f"sweep {sweeps}, error at most {width:.1e}")
            if sweeps >= next_jump and _TABLES_IN_A_JUMP * bellman.values.nbytes < usable_bytes():
                sweeps += _jump_to_values_of_choice(bellman)
                next_jump = sweeps + 50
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

    def future(by_levels: np.ndarray, chains: list[np.ndarray]) -> np.ndarray:
        return future_sum(by_levels, [doublings(chain, criterion.discount) for chain in chains], criterion.discount)

    drift = ((low + high) / 2)[None]
    bellman.values += criterion.level_part(bellman.values[None], drift, lambda: bellman.layout.on_levels(future, drift))
    if criterion.is_long_run:  # The last row has the fullest batteries, and so the largest values.
        rounding = max(rounding, rounding_at(float(np.abs(bellman.values[-1]).max())))
    error_bound = float(width + rounding) + reward_error_bound(model)
    return JointPolicy(**joint_fields(bellman), error_bound=error_bound, sweeps=sweeps)
