"""Scoring by simulation, with common random numbers and the priced values as a control variate."""

from collections.abc import Iterator
from functools import cache
from itertools import count
from typing import NamedTuple

import numpy as np

from ehdd_gym.dynamics import stream_keys
from ehdd_gym.model import Model
from ehdd_gym.progress import Progress
from ehdd_gym.resources import check_memory
from ehdd_gym.spaces import split_states
from solvers.adapters.layers import Part
from solvers.core.criterion import Criterion, criterion_of
from solvers.core.rollouts import started_networks
from solvers.core.statistics import FEWEST_SAMPLES, group_means, in_groups
from solvers.evaluation.plan import EvaluationPlan
from solvers.evaluation.playing import Player, Round
from solvers.evaluation.warm_up import Slot, is_drift, rise_weights, unsettled, warm_up
from solvers.local.control import PricedControl

_SENSOR_SLOTS, _MOST_WARMED_UP = 4e6, 1000
# A run that still drifts is repeated with a warm-up that is so many times as long, unless it had this many slots.
_WARM_UP_FACTORS, _LONGEST_TO_REPEAT = (1, 4, 16), 5000


class Figures(NamedTuple):
    """Sums over the slots, weighed as the criterion says, each with an entry for each sample."""

    value: np.ndarray
    divergence: np.ndarray
    violation_rate: np.ndarray
    mean_power_mw: np.ndarray


def rollout(plan: EvaluationPlan, keys: np.ndarray) -> Iterator[Slot]:
    """Slots of the model without end, a network for each key. The same keys give every policy the same draws."""
    trace, shared_sun = plan.target.replay or (None, True)
    networks = started_networks(plan.target.scenario, keys, replay=trace, shared_sun=shared_sun)
    for slot in count():
        states = networks.states.copy()
        requested = plan.actor.act(states, first=slot == 0)
        replayed_units = networks.replay.upcoming_energy(networks.ages) if networks.replay else None
        yield Slot(states, networks.step(requested).applied, replayed_units)


def independent_batches(keys: np.ndarray, plan: EvaluationPlan) -> list[np.ndarray]:
    """All the keys at once; or group by group, if the policy may share a draw among the rows of a batch."""
    return in_groups(keys) if plan.probe.may_share_draws else [keys]


def affordable_share(plan: EvaluationPlan) -> float:
    """Of the usual number of networks. A call for each observation costs far more than a call for each batch."""
    if plan.probe.is_asked_row_by_row:
        return 1 / 20
    return min(plan.target.scenario.n_sensors / 20, 1.0) if plan.probe.has_maps else 1.0


class _Accounts:
    """A slot's terms of the `Figures`, as [figure, batch]. Their sums start from `opening`."""

    def __init__(self, model: Model, controlled: bool) -> None:
        self._model, self._control = model, PricedControl(model) if controlled and model.has_summed_reward else None
        start_value = self._control.start_value if self._control else 0.0
        at_start = {"value": start_value, "divergence": start_value}
        self.opening = np.array([[at_start.get(figure, 0.0)] for figure in Figures._fields])

    def __call__(self, slot: Slot) -> np.ndarray:
        model, scenario = self._model, self._model.scenario
        states, applied = slot.states, slot.applied
        parts, units, share = split_states(states), applied.sum(axis=1), criterion_of(scenario).per_slot(1.0)
        divergence = model.slot_reward.of_network(parts.channel_levels, applied)
        if self._control:
            divergence += self._control.slot_terms(states, applied)
        return np.array(
            Figures(
                value=divergence - model.penalty(units),
                divergence=divergence,
                violation_rate=share * (units > model.slot_limit_units),
                mean_power_mw=share * units * scenario.unit_mw,
            )
        )


def _run(plan: EvaluationPlan, keys: np.ndarray, weights: np.ndarray) -> tuple[Figures, np.ndarray]:
    """Return each episode's figures, and its rise in the mean battery between the two halves of the slots that count.

    The rise is measured only under the long-run criterion, and is otherwise 0.
    """
    accounts = _Accounts(plan.model, controlled=plan.target.replay is None)
    for_rise = rise_weights(weights) if criterion_of(plan.target.scenario).is_long_run else np.zeros(len(weights))
    figures, rises, done = [], [], 0
    with Progress("Simulating") as progress:
        for batch in independent_batches(keys, plan):
            totals, rise = accounts.opening, np.zeros(len(batch))
            for weight, rise_weight, slot in zip(weights, for_rise, rollout(plan, batch), strict=False):
                if weight:
                    totals = totals + weight * accounts(slot)
                if rise_weight:
                    rise += rise_weight * split_states(slot.states).batteries.mean(axis=1)
                done += len(batch)
                progress.update(done / (len(weights) * len(keys)))
            figures.append(totals)
            rises.append(rise)
    return Figures(*np.hstack(figures)), np.concatenate(rises)


def _trial_warm_up(plan: EvaluationPlan, keys: np.ndarray) -> tuple[int, bool]:
    """Return what `warm_up` finds on networks of its own, so that it owes nothing to the draws that are scored."""
    if plan.probe.may_share_draws:  # The whole batch would be one sample, whose noise looks like a drift.
        return 0, False
    with Progress("Warming up"):
        return warm_up(rollout(plan, keys), plan.target.scenario.battery_capacity)


def simulate_model(plan: EvaluationPlan) -> tuple[Figures, list[str]]:
    """Return a sample for each episode, and notes."""
    scenario, is_replayed, episodes = plan.target.scenario, plan.target.replay is not None, plan.options.episodes
    criterion = criterion_of(scenario)
    slots = criterion.episode_slots() if criterion.discount else 1
    weights = criterion.slot_weights(slots, tail_from=slots - 1)
    if episodes is None:
        affordable = _SENSOR_SLOTS * (4 if is_replayed else 1) / (slots * scenario.n_sensors)
        episodes = int(min(affordable, 40_000) * affordable_share(plan))
    check_memory(300 * episodes * scenario.n_sensors, f"episodes: {episodes:,}", "Use fewer.")
    generator = np.random.default_rng(plan.options.seed)
    keys = stream_keys(generator, max(episodes, FEWEST_SAMPLES))
    if not criterion.is_long_run:
        return _run(plan, keys, weights)[0], []

    trial_slots, never_settled = _trial_warm_up(plan, stream_keys(generator, min(len(keys), _MOST_WARMED_UP)))
    if never_settled:
        raise unsettled("The average reward", is_played=False)
    # The trial can stop too soon, as where some batteries fill while others drain. The scored slots then show a drift.
    for factor in _WARM_UP_FACTORS:
        warm_up_slots = factor * max(2 * trial_slots, slots // 2)
        figures, rises = _run(plan, keys, np.append(np.zeros(warm_up_slots), weights[slots // 2 :]))
        is_drifting = is_drift(group_means(rises) if plan.probe.may_share_draws else rises)
        if not is_drifting:
            return figures, [f"It is measured after a warm-up of {warm_up_slots:,} slots, and misses any slower change"]
        if warm_up_slots > _LONGEST_TO_REPEAT:
            break
    raise unsettled("The average reward", is_played=False)


def _round_means(played: Round, accounts: _Accounts, criterion: Criterion) -> np.ndarray:
    """Each figure's mean over the round's copies."""
    copy, slot = np.nonzero(np.arange(len(played.states)) < played.lengths[:, None])
    # After a truncation the last slot stands for the tail. After a termination there is none.
    ends, weights_for = zip(played.lengths.tolist(), played.terminated, strict=True), cache(criterion.slot_weights)
    weights = np.concatenate([weights_for(slots, None if is_over else slots - 1) for slots, is_over in ends])
    terms = accounts(Slot(played.states[slot, copy], played.applied[slot, copy]))
    return accounts.opening[:, 0] + terms @ weights / len(played.lengths)


def simulate_env(plan: EvaluationPlan, player: Player) -> tuple[Figures, list[str]]:
    """Return a sample for each round, and notes."""
    target, criterion = plan.target, criterion_of(plan.target.scenario)
    keeps_dynamics = not target.replay and not any(Part.DYNAMICS in layer.may_change for layer in target.layers)
    plain, controlled = _Accounts(plan.model, False), _Accounts(plan.model, keeps_dynamics)
    plain_means, controlled_means, drifts = [], [], []
    with Progress("Playing the env") as progress:
        rounds = player.count_rounds(plan.options.episodes)
        for done in range(rounds):
            played = player.play_round()
            plain_means.append(_round_means(played, plain, criterion))
            if keeps_dynamics and played.followed_model:
                controlled_means.append(_round_means(played, controlled, criterion))
            if criterion.is_long_run:
                batteries = split_states(played.states[: played.lengths.min()]).batteries.mean(axis=(1, 2))
                drifts.append(rise_weights(criterion.slot_weights(len(batteries))) @ batteries)
            progress.update(done / rounds)
    means = controlled_means if len(controlled_means) == rounds else plain_means
    if drifts and is_drift(np.array(drifts)):
        raise unsettled("The average reward", is_played=True)
    how = f"It is measured over the second half of episodes of {played.lengths.min():,} slots"
    return Figures(*np.transpose(means)), [how] if drifts else []
