"""The solvers as users call them: each reads an env, checks its options, and hands the model to its method."""

from functools import lru_cache
from typing import Unpack

from ehdd_gym.errors import InputError, TooLargeError, check_count, check_flag, check_positive, warn
from ehdd_gym.model import Model, build_model
from ehdd_gym.progress import reporting
from ehdd_gym.scenario import Scenario
from solvers import subgradient
from solvers.adapters.target import inspect_env
from solvers.bounds.detection import detection_bound
from solvers.bounds.relaxation import UpperBound, relaxed_bound
from solvers.core.criterion import reward_error_bound
from solvers.core.hints import EnvLike, SolvingMethod
from solvers.core.notes import join_notes
from solvers.core.slot_budgets import SlotBudgetPolicy, keeping_the_limit
from solvers.core.tolerance import default_tolerance
from solvers.joint.export import ExportedMDP, explicit_mdp
from solvers.joint.optimal import value_iteration
from solvers.joint.policy import JointPolicy
from solvers.joint.sizing import optimum_sweep_cost
from solvers.local.dual import solve_dual
from solvers.local.knapsack_policy import KnapsackPolicy
from solvers.local.mixed import solve_mixed
from solvers.local.priced import PricedPolicy, solve_priced
from solvers.mean_limit.frontier import Frontier, trace_frontier
from solvers.mean_limit.optimum import constrained_optimum
from solvers.occupancy.long_run import MOST_STATES
from solvers.planner.lookahead import lookahead
from solvers.planner.policy import FittedPolicy

# A comparison should take a minute or two at most; `solve_optimal` has no such limit.
_MOST_SWEEP_OPERATIONS = 6e10


def _with_objective(note: str, scenario: Scenario) -> str:
    is_borrowed = scenario.objective == "detection"
    return join_notes(
        note, 'This is the policy for objective="divergence", as it needs a sum over the sensors.' * is_borrowed
    )


@reporting("Solving")
def solve_optimal(
    env: EnvLike,
    *,
    tolerance: float | None = None,
    method: SolvingMethod = "exact",
    progress: bool = True,
    **options: Unpack[subgradient.ScheduleOptions],
) -> JointPolicy | PricedPolicy:
    """Find the optimal policy and its value, under the scenario's own constraint.

    Args:
        env: An env with any wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file.
        tolerance: The largest `error_bound` to accept. By default 1e-6, which is scaled with the reward if sending
            earns under 1 or over 1,000 in a slot. Under `objective="detection"` the reward's own error is added.
        method: `"exact"`, or `"subgradient"` for the paper's Algorithm 1.
        progress: Whether a long solve reports on standard error.
        **options: For `"subgradient"` only: `step_size`, `max_steps`, `value_tolerance` and `multiplier_tolerance`.

    Returns:
        A policy with `.value`, `.error_bound`, `.predict`, `.state_value` and `.save`. Under
        `criterion="average"` the value is the best average reward, and `state_value` is the bias. Under
        `constraint="mean"` the policy is a random one that keeps the limit, and its `.multiplier` is λ* per mW.

    Raises:
        TooLargeError: At once, if the solve would not fit this machine.

    Example:
        >>> round(solve_optimal("EHDD-Pair-v0").value, 4)
        34.9706
    """
    scenario, note = inspect_env(env).scenario_alone()
    model = build_model(scenario)
    if tolerance is not None and method == "subgradient":
        raise InputError('tolerance: applies only with method="exact". The paper\'s algorithm has value_tolerance.')
    tolerance = default_tolerance(model) if tolerance is None else check_positive("tolerance", tolerance)
    if schedule := subgradient.schedule_for(model, method, options):
        return subgradient.multiplier_per_state(model, schedule, progress).with_note(note)
    policy: JointPolicy | PricedPolicy
    if model.limits_mean:
        policy = constrained_optimum(model, tolerance, progress)
    elif model.splits_by_sensor:
        policy = solve_priced(model, model.multiplier)
    else:
        policy = value_iteration(model, tolerance, progress)
    if (own_error := policy.error_bound - reward_error_bound(model)) > tolerance:
        cause = (
            "Rounding, or batteries that settle very slowly or in fixed cycles,"
            if scenario.criterion == "average"
            else "Rounding"
        )
        warn(f"{cause} holds error_bound at {own_error:.1e}, above the tolerance of {tolerance:g}.")
    return policy.with_note(note)


def _is_quick(model: Model) -> bool:
    if not model.limits_mean:
        return model.splits_by_sensor or optimum_sweep_cost(model) <= _MOST_SWEEP_OPERATIONS
    # It takes dozens of solves, with those of the frontier, and each policy's power has to be found too.
    return model.has_summed_reward or (
        model.scenario.n_states <= MOST_STATES and 30 * optimum_sweep_cost(model) <= _MOST_SWEEP_OPERATIONS
    )


@lru_cache(maxsize=2)
def optimum_in_reach(scenario: Scenario) -> JointPolicy | PricedPolicy | None:
    """The optimal policy, or None where solving would take too long or too much memory."""
    try:
        model = build_model(scenario)
        return solve_optimal(scenario) if _is_quick(model) else None
    except TooLargeError:
        return None


@reporting("Solving")
def solve_suboptimal(
    env: EnvLike,
    *,
    method: SolvingMethod = "exact",
    mix: bool = False,
    progress: bool = True,
    **options: Unpack[subgradient.ScheduleOptions],
) -> PricedPolicy:
    """Find the paper's sub-optimal policy, in which each sensor acts alone and pays a price for its power.

    The price is the least at which the network keeps the budget on average.

    That budget is `power_budget_mw` itself, and no one plan passes it unless `constraint="mean"`.

    Args:
        env: An env with any wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file.
        method: `"exact"`, or `"subgradient"` for the paper's Algorithm 2.
        mix: At that price a higher-power and a lower-power policy tie. By default the lower is taken. With True
            the sensors mix the two at random, so that they spend the whole budget on average.
        progress: Whether a long solve reports on standard error.
        **options: For `"subgradient"` only: `step_size`, `max_steps`, `value_tolerance` and `multiplier_tolerance`.

    Returns:
        A policy with `.multiplier` (per mW), `.upper_bound`, `.predict` and `.save`. `evaluate` gives what it earns.

    Example:
        >>> round(solve_suboptimal("EHDD-v0").multiplier, 6)
        0.176478
    """
    scenario, note = inspect_env(env).scenario_alone()
    model = build_model(scenario)
    check_flag("mix", mix)
    if schedule := subgradient.schedule_for(model, method, options):
        if mix:
            raise InputError('mix: needs the exact multiplier. Use method="exact".')
        return subgradient.uniform_multiplier(model, schedule, progress).with_note(note)
    policy = solve_mixed(model, progress) if mix else solve_dual(model, progress, as_in_paper=True)
    return policy.with_note(_with_objective(note, scenario))


@reporting("Solving")
def solve_lookahead(env: EnvLike, *, overspend: bool = False) -> KnapsackPolicy | FittedPolicy | SlotBudgetPolicy:
    """Make a planner that works at any number of sensors.

    It takes the action with the most reward in this slot plus an approximate value of the energy that is left.

    That value is fitted by simulation, in a few seconds, unless the priced values already come near the upper bound.
    Under `constraint="mean"` it keeps a budget in each slot, which is drawn so that its mean is the limit.

    Args:
        env: An env with any wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file.
        overspend: By default it keeps the budget in every slot. With True it may pay the penalty or the price instead,
            which can be worth it only where the multiplier is below the safe one.

    Returns:
        A policy with `.predict` and `.save`.

    Example:
        >>> units, _ = solve_lookahead("EHDD-Large-v0").predict([10, 3, 0] * 10)
        >>> int(units.sum())
        15
    """
    scenario, note = inspect_env(env).scenario_alone()
    overspend = check_flag("overspend", overspend)
    policy = keeping_the_limit(scenario, lambda own: lookahead(build_model(own), overspend))
    return policy.with_note(join_notes(note, policy.note))


def _scenario_to_bound(env: EnvLike) -> tuple[Scenario, str]:
    if (target := inspect_env(env)).replay:
        raise InputError(
            "env: under replay a policy may beat the best for the chain, so there is no bound to give. For the "
            "chain's, pass env.unwrapped.scenario."
        )
    return target.scenario_alone()


@reporting("Bounding the optimum")
def upper_bound(env: EnvLike, *, paths: int | None = None, seed: int = 0) -> UpperBound:
    """Bound the optimum's value from above, for a network that is too large to solve.

    It is never above the dual bound.

    Under `objective="detection"` it is proven and not sampled, and it is looser, most of all in a large network.

    Args:
        env: An env with any wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file.
        paths: How many sample paths to draw. At least 32 are drawn. By default there are as many as a few seconds
            allow, up to 4,000.
        seed: Fixes the paths.

    Returns:
        An `UpperBound`. The optimum is at most its `.value` plus its `.error_bound`.

    Example:
        >>> bound = upper_bound("EHDD-Pair-v0", paths=100)
        >>> solve_optimal("EHDD-Pair-v0").value <= bound.value + bound.error_bound
        True
    """
    scenario, note = _scenario_to_bound(env)
    paths = None if paths is None else check_count("paths", paths, 2)
    model, seed = build_model(scenario), check_count("seed", seed, 0)
    bound = relaxed_bound(model, paths, seed) if model.has_summed_reward else detection_bound(model)
    return bound.with_note(join_notes(note, bound.note))


@reporting("Solving")
def frontier(env: EnvLike, *, tolerance: float | None = None) -> Frontier:
    """Find the best value at every limit on the mean power.

    The scenario's own constraint and budget play no part.

    Args:
        env: An env with any wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file.
        tolerance: The `error_bound` to aim for. By default 0.1% of the frontier's rise, or less where that is quick.

    Returns:
        A `Frontier`. Its `.value_at(power_mw)` gives the best value under a limit.

    Raises:
        TooLargeError: At once, if the reward is that of `objective="detection"` and a joint solve would not fit.

    Example:
        >>> best = frontier("EHDD-v0")
        >>> round(best.value_at(0), 4), round(best.value_at(2), 4), round(float(best.power_mw[-1]), 3)
        (40.4368, 51.433, 9.433)
    """
    scenario, note = _scenario_to_bound(env)
    tolerance = None if tolerance is None else check_positive("tolerance", tolerance)
    return trace_frontier(build_model(scenario.replace(constraint="mean")), tolerance).with_note(note)


@reporting("Exporting")
def export_mdp(env: EnvLike) -> ExportedMDP:
    """Write out the MDP as explicit matrices, for another solver.

    Each state has every action that its batteries can pay for.

    Actions over the budget are left out where they never pay: under `"hard"` and the default penalty. Under
    `"mean"` the limit is no part of the MDP, and the result's `note` says so.

    Args:
        env: An env with any wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file.

    Returns:
        The arguments of QuantEcon's `DiscreteDP`, with `.states`, `.actions` and `.start` beside them.

    Example:
        >>> export_mdp({"n_sensors": 1}).Q.shape
        (252, 72)
    """
    scenario, note = inspect_env(env).scenario_alone()
    if scenario.constraint == "mean":
        note = join_notes(note, "The limit on the mean power is left out: add it to your solver, from `actions`.")
    return explicit_mdp(build_model(scenario), note)
