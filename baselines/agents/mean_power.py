"""The last part of training under a limit on the mean power: bringing the policy's power to that limit.

Dual ascent leaves the power swinging round the limit by a few percent. So the network is then frozen, but for one
number that is added to an action's score for each of its units. That does to a softmax policy what a change of the
multiplier would. It is set from episodes of the env, like all else that a recipe learns.
"""

import math
from typing import Protocol

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

from ehdd_gym.dynamics import stream_keys
from ehdd_gym.scenario import Scenario
from solvers.core.criterion import criterion_of
from solvers.core.policy import MixedPolicy
from solvers.core.rollouts import started_networks

SHARE_TO_MEET_LIMIT = 0.2  # of a recipe's steps

# Each round corrects what the one before left, since a change of the policy also changes the states that it meets.
_SHARES_OF_ROUNDS = (0.03,) * 7 + (0.09, 0.2, 0.5)
_TIME_CONSTANTS, _MOST_SLOTS, _FEWEST_EPISODES = 4, 2000, 4
# The aim is so many standard errors below the limit. A deterministic policy's power moves in jumps, and needs more.
_MARGIN_IF_RANDOM, _MARGIN = 2.0, 3.0
_STATES_KEPT, _LARGEST_CHANGE = 8192, 20.0


class Adjustable(Protocol):
    scenario: Scenario

    def act(self, states: np.ndarray) -> np.ndarray: ...

    def mean_power_mw(self, states: np.ndarray) -> np.ndarray:
        """Return the planned power in each state."""

    def shift_unit_scores(self, shift: float) -> None:
        """Add so much to an action's score for each unit that it plans."""


def _measure(policy: Adjustable, slots: int, episodes: int, generator: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Return each episode's mean power, and some states that are drawn as the mean weighs them."""
    criterion = criterion_of(scenario := policy.scenario)
    networks = started_networks(scenario, stream_keys(generator, episodes), counts_steps=True)
    power_mw, kept = np.zeros(episodes), []
    for weight in criterion.per_slot(criterion.slot_weights(slots, tail_from=slots // 2)):
        power_mw += weight * policy.mean_power_mw(networks.states)
        kept.append(networks.states[generator.integers(episodes, size=round(weight * _STATES_KEPT))])
        networks.step(policy.act(networks.states))
    return power_mw, np.vstack(kept)


def _change_power(policy: Adjustable, states: np.ndarray, change_mw: float, largest_rise: float) -> float:
    """Move the score of a unit so that the mean power in these states changes by so much, or as nearly as it can."""
    wanted_mw, shift = policy.mean_power_mw(states).mean() + change_mw, 0.0

    def excess_mw(new_shift: float) -> float:
        nonlocal shift
        policy.shift_unit_scores(new_shift - shift)
        shift = new_shift
        return float(policy.mean_power_mw(states).mean() - wanted_mw)

    furthest = largest_rise if change_mw > 0 else -_LARGEST_CHANGE
    if excess_mw(furthest) * change_mw > 0:
        excess_mw(scipy.optimize.brentq(excess_mw, 0.0, furthest, xtol=1e-3))
    return shift


def _rounds(episodes: int) -> list[int]:
    """Return the episodes of each round. With few in all, the first rounds are left out."""
    for first in range(len(_SHARES_OF_ROUNDS)):
        shares = np.array(_SHARES_OF_ROUNDS[first:])
        if (rounds := (episodes * shares / shares.sum()).astype(int))[0] >= _FEWEST_EPISODES:
            return rounds.tolist()
    return []


def meet_the_limit(policy: Adjustable, steps: int, seed: int, is_binding: bool = False) -> int:
    """Change the network in place, and return the env steps taken, which are at most so many.

    A random policy's power is raised only if the limit `is_binding`, which is when dual ascent has ended above 0. A
    deterministic one's is never raised past where it began, since it has not learnt which larger plans are good.
    """
    scenario, generator, taken = policy.scenario, np.random.default_rng([seed, 9]), 0
    slots = criterion_of(scenario).rollout_slots(_TIME_CONSTANTS, _MOST_SLOTS)
    is_random, shift = isinstance(policy, MixedPolicy), 0.0
    margin = _MARGIN_IF_RANDOM if is_random else _MARGIN
    policy = policy.drawing_from(generator) if isinstance(policy, MixedPolicy) else policy
    for episodes in _rounds(steps // slots):
        power_mw, states = _measure(policy, slots, episodes, generator)
        aim_mw = scenario.power_budget_mw - margin * power_mw.std(ddof=1) / math.sqrt(episodes)
        largest_rise = _LARGEST_CHANGE * is_binding if is_random else -shift
        shift += _change_power(policy, states, aim_mw - power_mw.mean(), largest_rise)
        taken += episodes * slots
    return taken
