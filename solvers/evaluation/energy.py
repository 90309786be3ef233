"""`energy_report`: where each sensor's harvest goes in the long run, exactly where that is in reach."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from ehdd_gym.errors import UnplayableError
from ehdd_gym.model import EnergyFlows, Flows, Model
from ehdd_gym.progress import reporting
from ehdd_gym.resources import check_memory
from ehdd_gym.spaces import split_states
from solvers.core.hints import EnvLike, PolicyLike, ScoringMethod
from solvers.core.statistics import half_widths
from solvers.evaluation.energy_table import NAME, EnergyReport
from solvers.evaluation.long_run import EnvWatcher, Samples, Watcher, in_the_long_run
from solvers.evaluation.plan import EvaluationPlan, Scoring
from solvers.evaluation.value import plan_with_warnings
from solvers.evaluation.warm_up import Slot
from solvers.occupancy.chain import PolicyChain
from solvers.occupancy.limit import CesaroLimit
from solvers.occupancy.solver import ROUNDING

# Here the *figures* of a sensor are its flows, and then the share of the time that it has each battery.
_N_FLOWS, _OUTFLOWS = len(Flows._fields), slice(1, 5)
_TOLERANCE_UNITS = 1e-6


@reporting("Scoring")
def energy_report(
    policy: PolicyLike,
    env: EnvLike,
    *,
    deterministic: bool = True,
    method: ScoringMethod = "auto",
    episodes: int | None = None,
    seed: int = 0,
) -> EnergyReport:
    """Find where each sensor's harvest goes in the long run: to sending, waking, leakage or overflow.

    It is exact wherever `error_probability` is, and is otherwise simulated.

    Args:
        policy: As for `evaluate`.
        env: As for `evaluate`. It is refused if a wrapper of your own sets the state, since we could not say where
            that energy came from.
        deterministic: False scores an agent's sampled actions.
        method: `"auto"`; `"exact"`, which refuses where it cannot be; or `"simulate"`.
        episodes: The independent networks to simulate.
        seed: Fixes a simulation.

    Returns:
        An `EnergyReport`, whose arrays have an entry for each sensor. It prints as a table.

    Example:
        >>> import solvers
        >>> report = energy_report(solvers.solve_optimal({"n_sensors": 2}), {"n_sensors": 2})
        >>> report.harvested_units.round(2), report.overflow_units.round(1)
        (array([3., 3.]), array([1.4, 1.4]))
    """
    return measure_energy(plan_with_warnings(policy, env, Scoring(deterministic, method, episodes, seed)))


def measure_energy(plan: EvaluationPlan, options: Scoring | None = None) -> EnergyReport:
    """`energy_report`, by a plan that is already made. `options` can change its method and its episodes."""
    return in_the_long_run(NAME, plan, options or plan.options, _exactly, partial(_from_samples, plan))


def _report(figures: np.ndarray, error_bound: float) -> EnergyReport:
    """`figures` is [figure, sensor]."""
    flows = Flows(*figures[:_N_FLOWS])._asdict()
    return EnergyReport(**flows, battery_distribution=figures[_N_FLOWS:].T, error_bound=error_bound)


def _exactly(chain: PolicyChain) -> EnergyReport:
    model, scenario = chain.model, chain.model.scenario
    limit, flows = CesaroLimit(chain), EnergyFlows(model)
    # No flow of one slot is larger, so a misplaced share of the time moves a figure by at most this times that share.
    most_units = max(scenario.battery_capacity, int(model.harvest_units.max()))
    limit.tighten(_TOLERANCE_UNITS / (most_units + 1))
    figures = np.zeros((_N_FLOWS + scenario.battery_capacity + 1, scenario.n_sensors))
    for indices, plans, shares in chain.state_action_shares(limit.distribution):
        batteries, harvest_levels = chain.numbering.batteries_and_harvests(indices)
        figures[:_N_FLOWS] += shares @ np.array(flows.in_a_slot(batteries, harvest_levels, plans, None))
        for sensor, own in enumerate(batteries.T):
            figures[_N_FLOWS:, sensor] += np.bincount(own, shares, scenario.battery_capacity + 1)
    return _report(figures / figures[_N_FLOWS:].sum(axis=0), (limit.distance + ROUNDING) * most_units)


def _sum_figures(model: Model, flows: EnergyFlows, slots: Iterable[Slot]) -> np.ndarray:
    """Return the sums over the slots, as [figure and then sensor, network]."""
    totals: np.ndarray = np.zeros(0)
    for slot in slots:
        batteries, _, harvest_levels = split_states(slot.states)
        if not totals.size:
            totals = np.zeros((_N_FLOWS + model.scenario.battery_capacity + 1, *batteries.shape))
        totals[:_N_FLOWS] += flows.in_a_slot(batteries, harvest_levels, slot.applied, slot.replayed_units)
        totals[_N_FLOWS + batteries, *np.indices(batteries.shape, sparse=True)] += 1
    return totals.transpose(0, 2, 1).reshape(-1, totals.shape[1])


def _balanced(figures: np.ndarray, harvested_units: np.ndarray) -> np.ndarray:
    """Return samples of [figure, sensor, sample] whose mean outflows add up to the mean harvest, as in the long run.

    In a run of finite length, the batteries end fuller or emptier than they began. So the run gives only each outflow's
    share of their sum. That ratio of two means is written as a mean again, to first order, so that it has an interval.
    """
    outflows, harvest = figures[_OUTFLOWS], harvested_units.mean(axis=1, keepdims=True)
    total = outflows.sum(axis=0)
    mean_total = np.maximum(total.mean(axis=1, keepdims=True), 1e-300)
    shares = outflows.mean(axis=2, keepdims=True) / mean_total
    scaled = shares * harvested_units + harvest * ((outflows - shares * total) / mean_total)
    return np.concatenate([harvested_units[None], scaled, figures[_OUTFLOWS.stop :]])


def _from_samples(plan: EvaluationPlan, watcher: Watcher) -> tuple[EnergyReport, Samples]:
    model, scenario, is_played = plan.model, plan.model.scenario, isinstance(watcher, EnvWatcher)
    n_figures = (_N_FLOWS + scenario.battery_capacity + 1) * scenario.n_sensors
    job = f"An energy report on {watcher.networks_at_once:,} networks"
    check_memory(64 * n_figures * watcher.networks_at_once, job, "Use fewer episodes, sensors or battery units.")
    if is_played and plan.target.replay:
        raise UnplayableError(
            "env: has no energy report, since its harvest is replayed, and a wrapper or the policy makes us step "
            "the env itself. Pass the env without that wrapper, or without replay."
        )
    samples = watcher.sample(partial(_sum_figures, model, EnergyFlows(model)), watcher.usual_batches)
    if not watcher.on_model_dynamics:
        raise UnplayableError(
            "env: has no energy report, since a wrapper or the policy sets or copies its state, and that energy "
            "cannot be followed. Make the change with scenario fields, such as leakage or harvest_units."
        )
    figures = samples.figures.reshape(-1, scenario.n_sensors, samples.figures.shape[1])
    of_chain = model.mean_harvest_units[model.kind, None]
    harvested = figures[0] if is_played or plan.target.replay else np.broadcast_to(of_chain, figures[0].shape)
    figures = _balanced(figures, harvested)
    return _report(figures.mean(axis=2).clip(0), float(half_widths(figures).max())), samples
