"""Scoring by simulation, with common random numbers and the priced values as a control variate."""

from collections.abc import Iterator
from functools import cache
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from ehdd_gym.dynamics import stream_keys
from ehdd_gym.model import Model
from ehdd_gym.progress import Progress
from ehdd_gym.resources import check_memory
from ehdd_gym.spaces import split_states
from solvers.adapters.actors import Actor
from solvers.adapters.layers import Part
from solvers.adapters.playing import Player, Round
from solvers.adapters.target import Target
from solvers.core.criterion import Discounted, criterion_of
from solvers.core.rollouts import started_networks
from solvers.core.statistics import FEWEST_SAMPLES, in_groups
from solvers.evaluation.plan import EvaluationPlan, OnModel
from solvers.local.control import PricedControl

_SENSOR_SLOTS = 4e6


class Slot(NamedTuple):
    """Of a batch of networks."""

    states: np.ndarray
    applied: np.ndarray


class Figures(NamedTuple):
    """Discounted sums, each with an entry for each sample."""

    value: np.ndarray
    divergence: np.ndarray
    violation_rate: np.ndarray
    mean_power_mw: np.ndarray


def rollout(target: Target, actor: Actor, keys: np.ndarray) -> Iterator[Slot]:
    """Slots of the model without end, a network for each key. The same keys give every policy the same draws."""
    trace, shared_sun = target.replay or (None, False)
    networks = started_networks(target.scenario, keys, replay=trace, shared_sun=shared_sun)
    for slot in count():
        states = networks.states.copy()
        requested = actor.act(states, first=slot == 0)
        yield Slot(states, networks.step(requested).applied)


def independent_batches(keys: np.ndarray, policy: OnModel) -> list[np.ndarray]:
    """All the keys at once; or group by group, if the policy may share a draw among the rows of a batch."""
    return in_groups(keys) if policy.probe.may_share_draws else [keys]


def affordable_share(policy: OnModel) -> float:
    """Of the usual number of networks. A call for each observation costs far more than a call for each batch."""
    return 1 / 20 if policy.probe.is_asked_row_by_row else 1.0


class _Accounts:
    """A slot's terms of the `Figures`, as [figure, batch]. Their sums start from `opening`."""

    def __init__(self, model: Model, controlled: bool) -> None:
        self._model, self._control = model, PricedControl(model) if controlled and model.has_summed_reward else None
        start_value = self._control.start_value if self._control else 0.0
        at_start = {"value": start_value, "divergence": start_value}
        self.opening = np.array([[at_start.get(figure, 0.0)] for figure in Figures._fields])

    def __call__(self, slot: Slot) -> np.ndarray:
        model, scenario = self._model, self._model.scenario
        states, applied = slot
        parts, units, share = split_states(states), applied.sum(axis=1), criterion_of(scenario).per_slot(1.0)
        divergence = model.slot_reward.of_network(parts.channel_levels, applied)
        if self._control:
            divergence += self._control.slot_terms(states, applied)
        return np.array(
            Figures(
                value=divergence - model.penalty(units),
                divergence=divergence,
                violation_rate=share * (units > model.spendable_units),
                mean_power_mw=share * units * scenario.unit_mw,
            )
        )


def simulate_model(plan: EvaluationPlan, policy: OnModel) -> Figures:
    """A sample for each episode."""
    scenario, is_replayed, episodes = plan.target.scenario, plan.target.replay is not None, plan.options.episodes
    criterion = criterion_of(scenario)
    slots = criterion.episode_slots() if scenario.discount else 1
    weights = criterion.slot_weights(slots, tail_from=slots - 1)
    accounts = _Accounts(plan.model, controlled=not is_replayed)
    if episodes is None:
        affordable = _SENSOR_SLOTS * (4 if is_replayed else 1) / (slots * scenario.n_sensors)
        episodes = int(min(affordable, 40_000) * affordable_share(policy))
    check_memory(300 * episodes * scenario.n_sensors, f"episodes: {episodes:,}", "Use fewer.")
    keys = stream_keys(np.random.default_rng(plan.options.seed), max(episodes, FEWEST_SAMPLES))
    batches, done = [], 0
    with Progress("Simulating") as progress:
        for batch in independent_batches(keys, policy):
            totals = accounts.opening
            with policy.actor(len(batch)) as actor:
                for weight, slot in zip(weights, islice(rollout(plan.target, actor, batch), slots), strict=True):
                    totals, done = totals + weight * accounts(slot), done + len(batch)
                    progress.update(done / (slots * len(keys)))
            batches.append(totals)
    return Figures(*np.hstack(batches))


def _round_means(played: Round, accounts: _Accounts, criterion: Discounted) -> np.ndarray:
    """Each figure's mean over the round's copies."""
    copy, slot = np.nonzero(np.arange(len(played.states)) < played.lengths[:, None])
    # After a truncation the last slot stands for the tail. After a termination there is none.
    ends, weights_for = zip(played.lengths.tolist(), played.terminated, strict=True), cache(criterion.slot_weights)
    weights = np.concatenate([weights_for(slots, None if is_over else slots - 1) for slots, is_over in ends])
    terms = accounts(Slot(played.states[slot, copy], played.applied[slot, copy]))
    return accounts.opening[:, 0] + terms @ weights / len(played.lengths)


def simulate_env(plan: EvaluationPlan, player: Player) -> Figures:
    """A sample for each round."""
    target, criterion = plan.target, criterion_of(plan.target.scenario)
    keeps_dynamics = not target.replay and not any(Part.DYNAMICS in layer.may_change for layer in target.layers)
    plain, controlled = _Accounts(plan.model, False), _Accounts(plan.model, keeps_dynamics)
    plain_means, controlled_means = [], []
    with Progress("Playing the env") as progress:
        rounds = player.count_rounds(plan.options.episodes)
        for done in range(rounds):
            played = player.play_round()
            plain_means.append(_round_means(played, plain, criterion))
            if keeps_dynamics and played.followed_model:
                controlled_means.append(_round_means(played, controlled, criterion))
            progress.update(done / rounds)
    means = controlled_means if len(controlled_means) == rounds else plain_means
    return Figures(*np.transpose(means))
