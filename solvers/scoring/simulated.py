"""Scoring by simulation, with common random numbers and the priced values as a control variate.

For any function Ṽ, E Ṽ(s_0) + Σ η^t (η E[Ṽ(s_{t+1}) | s_t, a_t] − Ṽ(s_t)) has mean 0. Adding it to an
episode's return, with Ṽ the sum of the sensors' priced values, removes most of the luck and no truth.
"""

from collections.abc import Iterator
from itertools import count, islice

import numpy as np

from ehdd_gym.dynamics import Networks, stream_keys
from ehdd_gym.dynamics.networks import episode_slots
from ehdd_gym.errors import TooLargeError
from ehdd_gym.model.arrays import Model
from solvers.priced import continuation, mean_at_start, sensor_lookup
from solvers.progress import Progress
from solvers.scoring import wrapped
from solvers.scoring.actor import Actor
from solvers.suboptimal import tightest_priced

_SENSOR_SLOTS = 4e6
_LONGEST_EPISODE = 1_000_000


def rollout(actor: Actor, episodes: int, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """States and applied actions, slot after slot without end. One seed gives every policy the same luck."""
    networks = Networks(actor.scenario, episodes, **actor.target.replay_options)
    networks.streams[:] = stream_keys(np.random.default_rng(seed), episodes)
    networks.restart()
    for slot in count():
        states = networks.states.copy()
        yield states, networks.step(np.ascontiguousarray(actor.act(states, first=slot == 0))).applied


class _Accounts:
    """A slot's value, divergence, violation and power, as [4, batch]; sums start from `opening`."""

    def __init__(self, model: Model, controlled: bool) -> None:
        self._model, self._values, self.opening = model, None, np.zeros((4, 1))
        if controlled:
            self._values = tightest_priced(model)._values
            self._after = model.scenario.discount * continuation(model, self._values)
            self.opening[:2] = mean_at_start(model, self._values)[model.kind].sum()

    def __call__(self, states: np.ndarray, applied: np.ndarray) -> np.ndarray:
        model, scenario = self._model, self._model.scenario
        rewards, units = model.sensor_rewards(states, applied), applied.sum(axis=1)
        if self._values is not None:
            sends = model.transmit_probability[model.kind]
            rewards += sends * sensor_lookup(model, self._after, states, applied)
            rewards += (1 - sends) * sensor_lookup(model, self._after, states) - sensor_lookup(
                model, self._values, states
            )
        divergence, share = rewards.sum(axis=1), 1 - scenario.discount
        over = units > model.spendable_units
        return np.array([divergence - model.penalty(units), divergence, share * over, share * units * scenario.unit_mw])


def simulate(model: Model, actor: Actor, episodes: int | None, seed: int) -> np.ndarray:
    """Each episode's estimate of the value, divergence, violation rate and mean power, as [4, episode]."""
    discount, replayed = model.scenario.discount, bool(actor.target.replay_options)
    slots = episode_slots(discount) if discount else 1
    if slots > _LONGEST_EPISODE:
        raise TooLargeError(f"discount: simulating {discount} takes episodes of {slots:,} slots. Lower it.")
    # The last slot stands for all the later ones.
    weights = discount ** np.arange(slots)
    weights[-1] /= 1 - discount
    # Under replay the model's expectations are not the env's.
    accounts = _Accounts(model, controlled=not replayed)
    if actor.target.unknown:
        played = wrapped.play(actor, episodes, seed)
        if not actor.target.is_geometric:
            return accounts.opening + np.array([accounts(*episode)[:, :slots] @ weights for episode in played]).T
        # The mean length is known, so an episode's luck in length is taken out too.
        sums = np.array([accounts(*episode).sum(axis=1) for episode in played]).T
        lengths = np.array([len(states) for states, _ in played])
        return accounts.opening + sums - np.outer(sums.sum(axis=1) / lengths.sum(), lengths - 1 / (1 - discount))

    if episodes is None:
        affordable = _SENSOR_SLOTS * (4 if replayed else 1) / (slots * model.scenario.n_sensors)
        episodes = int(np.clip(affordable, 32, 40_000))
    totals = accounts.opening
    with Progress("Simulating") as progress:
        for slot, (states, applied) in enumerate(islice(rollout(actor, episodes, seed), slots)):
            totals = totals + weights[slot] * accounts(states, applied)
            progress.update(slot / slots)
    return totals
