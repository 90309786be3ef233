"""The optimum, by value iteration with a proven error bound.

Let d = TV − V, with least and greatest values lo(x) and hi(x) over the batteries at levels x. No action moves
the levels, so with P their chain and F = Σ_{t≥1} (ηP)^t,

    TV + F lo  ≤  the value of V's greedy policy  ≤  V*  ≤  TV + F hi.

Sweeps stop when η / (1 − η) · max(hi − lo), plus an allowance for rounding, is within the tolerance, and the
midpoint is returned. That takes as long as the batteries need to mix, however slowly the levels do.
"""

import math
import warnings
from typing import Any

from ehdd_gym.errors import check_positive
from ehdd_gym.model.arrays import Model, build_model
from solvers import subgradient
from solvers.core.progress import Progress
from solvers.envs.target import scenario_alone
from solvers.joint.bellman import Bellman, most_useful_units
from solvers.joint.policy import JointPolicy, joint_fields
from solvers.priced import EPSILON, PricedPolicy, future_sum, reward_gains, solve_priced

_STALLED_SWEEPS = 20


def solve_optimal(
    env: Any, *, tolerance: float = 1e-6, method: str = "exact", progress: bool = True, **options: Any
) -> JointPolicy | PricedPolicy:
    """The best policy under the scenario's own constraint.

    It has `.value`, `.error_bound`, `.predict` and `.state_value`. A solve too large for this machine raises
    `TooLargeError` at once. `method="subgradient"` runs the paper's Algorithm 1, with the options of
    `solvers.subgradient.Schedule`.

    >>> round(solve_optimal("EHDD-Pair-v0").value, 4)
    34.9706
    """
    scenario, note = scenario_alone(env)
    model = build_model(scenario)
    tolerance = check_positive("tolerance", tolerance)
    if schedule := subgradient.schedule_for(method, options):
        return subgradient.multiplier_per_state(model, schedule, progress).with_note(note)
    priced = model.scenario.constraint == "price"
    policy = solve_priced(model, model.multiplier) if priced else _value_iteration(model, tolerance, progress)
    if policy.error_bound > tolerance:
        warnings.warn(
            f"Rounding holds error_bound at {policy.error_bound:.1e}, above the tolerance of {tolerance:g}.",
            stacklevel=2,
        )
    return policy.with_note(note)


def _value_iteration(model: Model, tolerance: float, show_progress: bool) -> JointPolicy:
    discount, n_sensors = model.scenario.discount, model.scenario.n_sensors
    bellman = Bellman(model, model.kind, most_useful_units(model))
    largest_value = reward_gains(model).max(axis=(1, 2))[model.kind].sum() / (1 - discount)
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

    conditions = bellman.layout.conditions
    drift = ((low + high) / 2)[conditions.rank]
    future = future_sum(drift[None], list(bellman.layout.chains[:, None]), discount)[0]
    bellman.values += future[conditions.sorted_numbers]
    return JointPolicy(**joint_fields(bellman), error_bound=float(widths[-1] + rounding), sweeps=len(widths))
