"""Beliefs about the reward: its mean for each plan, and the doubt about that mean.

Each sensor has a *term* for every channel level and number of units. Their Gaussian prior makes neighbouring plans,
neighbouring levels and different sensors alike, so that a noisy reward for one plan teaches about the others. A reward
with no noise overrules the prior at its first visit.
"""

from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

from baselines.agents.model_based.briefing import Briefing, Experience
from ehdd_gym import spaces

# As shares of the rewards' spread.
_LEAST_NOISE, _LEAST_MISFIT = 1e-4, 0.003


class Belief(NamedTuple):
    mean: np.ndarray
    doubt: np.ndarray  # the standard deviation


def count_terms(briefing: Briefing) -> int:
    return briefing.n_sensors * briefing.channel_levels * briefing.largest_plan


def _prior_of_terms(briefing: Briefing, roughness: float) -> np.ndarray:
    """Return their covariance. Against log units, a term has a height, a slope and a random walk."""
    log_units = np.log(np.arange(1, briefing.largest_plan + 1))
    by_units = 1 + 0.5 * np.outer(log_units, log_units) + roughness * np.minimum.outer(log_units, log_units)
    places = np.linspace(0, 1, briefing.channel_levels)
    by_level = np.exp(-np.abs(places[:, None] - places))
    return np.kron(0.5 + 0.5 * np.eye(briefing.n_sensors), np.kron(by_level, by_units))


def _terms_used(briefing: Briefing, levels: np.ndarray, plans: np.ndarray) -> "scipy.sparse.csr_array":
    """Return [slot, term], with a 1 for each sensor that plans to send."""
    slots, sensors = np.nonzero(plans)
    terms = (sensors * briefing.channel_levels + levels[slots, sensors]) * briefing.largest_plan + plans[slots, sensors]
    return scipy.sparse.csr_array((np.ones(len(slots)), (slots, terms - 1)), (len(plans), count_terms(briefing)))


def _standardised(rewards: np.ndarray) -> tuple[np.ndarray, float]:
    spread = float(rewards.std()) or 1.0
    return (rewards - rewards.mean()) / spread, spread


def summed_reward(briefing: Briefing, seen: Experience) -> Belief:
    """Bayesian linear regression of the network's reward. Both parts are [sensor, level, units], and 0 for idling."""
    levels, (rewards, spread) = spaces.split_states(seen.states).channel_levels, _standardised(seen.rewards)
    # A sensor may also be paid for its level alone. No plan changes that, but it must not pass for noise.
    n_levels, n_terms = briefing.n_sensors * briefing.channel_levels, count_terms(briefing)
    at_level = _terms_used(briefing._replace(battery_capacity=1), levels, np.ones_like(levels))
    used = scipy.sparse.hstack([_terms_used(briefing, levels, seen.applied), at_level], format="csr")
    prior = scipy.linalg.block_diag(_prior_of_terms(briefing, 1.0), 0.1 * np.eye(n_levels) + 10)

    # In these directions the prior is white, and the evidence is independent.
    root = np.linalg.cholesky(prior)
    evidence, directions = np.linalg.eigh(root.T @ (used.T @ used).toarray() @ root)
    evidence, directions = np.maximum(evidence, 0), root @ directions
    projected, noise = directions.T @ (used.T @ rewards), 1.0
    for _ in range(30):  # The noise's variance is what the fit leaves, for each slot that it has not used up.
        terms = directions @ (projected / (evidence + noise))
        spare_slots = len(rewards) - (evidence / (evidence + noise)).sum()
        noise = max(((rewards - used @ terms) ** 2).sum() / max(spare_slots, 1), _LEAST_NOISE**2)
    doubts = np.sqrt(directions**2 @ (noise / (evidence + noise)))
    tables = (
        spread * own[:n_terms].reshape(briefing.n_sensors, briefing.channel_levels, -1) for own in (terms, doubts)
    )
    return Belief(*(np.pad(table, ((0, 0), (0, 0), (1, 0))) for table in tables))


class Cases:
    """The slots that a reward which is no sum can tell apart: a plan, with the levels of the sensors that send."""

    def __init__(self, briefing: Briefing) -> None:
        self._briefing, n_sensors = briefing, briefing.n_sensors
        plans = spaces.joint_actions(n_sensors, briefing.battery_capacity, briefing.most_total_units)
        levels = np.indices((briefing.channel_levels,) * n_sensors).reshape(n_sensors, -1).T
        self._keys, firsts = np.unique(self._keys_of(levels[:, None], plans), return_index=True)
        self.terms_used = _terms_used(briefing, levels[firsts // len(plans)], plans[firsts % len(plans)])

    def _keys_of(self, levels: np.ndarray, plans: np.ndarray) -> np.ndarray:
        choices = self._briefing.channel_levels * self._briefing.battery_capacity + 1
        own = (levels * self._briefing.battery_capacity + plans) * (plans > 0)
        return own @ choices ** np.arange(self._briefing.n_sensors)

    def number(self, levels: np.ndarray, plans: np.ndarray) -> np.ndarray:
        """Idling is case 0."""
        return np.searchsorted(self._keys, self._keys_of(levels, plans))


def _with_diminishing_returns(parameters: np.ndarray, used: "scipy.sparse.csr_array") -> tuple[np.ndarray, np.ndarray]:
    """Return idle + height · (1 − exp(−(Σ terms)^power)) for each case, and its slopes in the parameters.

    Those are the idle reward, and the logarithms of the height, the power and the terms.
    """
    idle, (height, power), terms = parameters[0], np.exp(parameters[1:3]), np.exp(parameters[3:])
    totals = np.maximum(used @ terms, 1e-300)
    exponents = np.where(used.sum(axis=1) > 0, totals**power, 0)
    gains, steepness = -height * np.expm1(-exponents), height * np.exp(-exponents) * exponents * power
    by_terms = used.toarray() * terms * (steepness / totals)[:, None]
    return idle + gains, np.column_stack([np.ones(len(gains)), gains, steepness * np.log(totals), by_terms])


def joint_reward(briefing: Briefing, seen: Experience, cases: Cases) -> Belief:
    """A curve with diminishing returns, and each case's own misfit from it. Both parts are [case]."""
    numbers = cases.number(spaces.split_states(seen.states).channel_levels, seen.applied)
    rewards, spread = _standardised(seen.rewards)
    visited, place, visits = np.unique(numbers, return_inverse=True, return_counts=True)
    means = np.bincount(place, rewards) / visits
    # The noise is that of the case itself, once it has had a few dozen visits.
    squares = np.bincount(place, (rewards - means[place]) ** 2)
    usual_noise = squares.sum() / max(len(rewards) - len(visited), 1)
    noise = ((squares + 30 * usual_noise) / (visits + 29) + _LEAST_NOISE**2) / visits

    expected = np.concatenate([[-1, 0.5, -0.3], np.zeros(count_terms(briefing))])
    root = np.linalg.cholesky(scipy.linalg.block_diag(np.diag([4, 1, 0.1]), 2 * _prior_of_terms(briefing, 0.1)))
    expected[3:] += np.resize(0.7 * np.log(np.arange(1, briefing.largest_plan + 1)), len(expected) - 3) - 0.5
    used, white, misfit = cases.terms_used[visited], np.zeros(len(expected)), 0.03**2

    def errors(white: np.ndarray) -> np.ndarray:
        return np.append((_with_diminishing_returns(expected + root @ white, used)[0] - means) * weights, white)

    def slopes(white: np.ndarray) -> np.ndarray:
        of_means = _with_diminishing_returns(expected + root @ white, used)[1] @ root
        return np.vstack([of_means * weights[:, None], np.eye(len(white))])

    for _ in range(3):
        weights = (noise + misfit) ** -0.5
        with np.errstate(all="ignore"):
            fit = scipy.optimize.least_squares(errors, white, slopes, ftol=1e-4, max_nfev=30)  # type: ignore[arg-type]
        white, left = fit.x, fit.fun[: len(means)] / weights
        misfit = max(np.average(left**2 - noise, weights=weights**4), 0.03**2 * usual_noise, _LEAST_MISFIT**2)

    curve, by_parameters = _with_diminishing_returns(expected + root @ white, cases.terms_used)
    by_white = by_parameters @ root
    curve_variance = (by_white @ np.linalg.inv(fit.jac.T @ fit.jac) * by_white).sum(axis=1)
    on_curve = np.ones(len(curve))  # how much of each belief is the curve's, and not the case's own mean
    on_curve[visited] = noise / (noise + misfit)
    curve[visited] -= (1 - on_curve[visited]) * left
    return Belief(spread * (curve - curve[0]), spread * np.sqrt(on_curve**2 * curve_variance + on_curve * misfit))
