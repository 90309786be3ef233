"""How often each kind of interval holds the true value, over 200 seeds. Names on the command line choose cases."""

import sys
import warnings
from collections.abc import Callable
from functools import cache
from multiprocessing import Pool
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import stats

import baselines
import solvers
from ehdd_gym import Scenario
from ehdd_gym.model.arrays import build_model
from ehdd_gym.wrappers import DiscreteActions, ScaledObservations

SEEDS = 200
PAIR = Scenario(n_sensors=2, discount=0.8)
# Channels that never change, so that a few unlucky networks hold most of the errors.
FROZEN_CROWD = Scenario(n_sensors=100, snr_db=10, doppler=0, harvest_units=[1], power_budget_mw=100)


def two_units(observations: np.ndarray) -> np.ndarray:
    return np.minimum(observations[:, ::3], 2)


def one_unit(observations: np.ndarray) -> np.ndarray:
    return np.minimum(observations[:, ::3], 1)


def one_coin_for_the_batch(observations: np.ndarray) -> np.ndarray:
    return two_units(observations) * (np.random.random() < 0.5)


class StatedCoin:
    """The distribution of `one_coin_for_the_batch` on one sensor, which can be scored exactly."""

    def predict(self, observations: np.ndarray, deterministic: bool = True) -> tuple[np.ndarray, None]:
        return two_units(observations), None

    def action_probabilities(self, observations: np.ndarray) -> np.ndarray:
        return np.tile([0.5, 0, 0.5, 0, 0, 0], (len(observations), 1, 1))


class Shaped(gym.RewardWrapper):
    """It is played, and with the control variate, since it leaves the dynamics alone."""

    def reward(self, reward: Any) -> float:
        return 2 * reward


class Opaque(gym.Wrapper):
    """Changes nothing, but may change anything, so it is scored with no control variate."""


@cache
def exact_value(policy: Any, scenario: Scenario, deterministic: bool = True) -> float:
    return solvers.evaluate(policy, scenario, deterministic=deterministic, method="exact").value


@cache
def exploring_dqn() -> Any:
    from stable_baselines3 import DQN

    env = ScaledObservations(DiscreteActions(gym.make("EHDD-v0", scenario=PAIR)))
    return DQN("MlpPolicy", env, gamma=0.8, learning_rate=1e-3, seed=0).learn(2000)


@cache
def true_error_probability(scenario: Scenario) -> float:
    """P_e of like sensors that each spend a unit a slot, by convolving their log-likelihood ratios."""
    false_alarm, detection = build_model(scenario).fire_probability[0]
    gains = stats.expon.ppf((np.arange(2000) + 0.5) / 2000)
    means = np.sqrt(scenario.mean_gain * scenario.unit_mw / scenario.noise_power_mw * gains)[:, None]
    signals = np.linspace(-8, 14, 4001)
    sent, silent = stats.norm.pdf(signals - means), stats.norm.pdf(signals)
    without, with_event = (rate * sent + (1 - rate) * silent for rate in (false_alarm, detection))
    # Weighted by √(f0 f1), the sum's distribution is centred near the threshold, where a transform resolves it.
    weights = np.sqrt(without * with_event) * (signals[1] - signals[0]) / len(gains)
    step = 1e-3
    cells = np.rint(np.log(with_event / without) / step).astype(int)
    size = 2 ** int(np.ceil(np.log2(2 * scenario.n_sensors * np.abs(cells).max() + 2)))
    one_sensor = np.bincount(cells.ravel() % size, weights.ravel(), size)
    all_sensors = np.fft.irfft(np.fft.rfft(one_sensor) ** scenario.n_sensors)
    ratios = np.fft.fftfreq(size, 1 / size) * step
    return float(0.5 * all_sensors @ np.exp(-np.abs(ratios) / 2))


def holds(result: Any, truth: float) -> bool:
    return abs(result.value - truth) <= result.error_bound


def simulated(episodes: int | None, seed: int, scenario: Scenario = PAIR) -> bool:
    result = solvers.evaluate(two_units, scenario, method="simulate", episodes=episodes, seed=seed)
    return holds(result, exact_value(two_units, scenario))


def sampled_dqn(seed: int) -> bool:
    result = solvers.evaluate(exploring_dqn(), PAIR, deterministic=False, method="simulate", episodes=500, seed=seed)
    return holds(result, exact_value(exploring_dqn(), PAIR, False))


def shared_coin(seed: int) -> bool:
    alone = PAIR.replace(n_sensors=1)
    result = solvers.evaluate(one_coin_for_the_batch, alone, episodes=640, seed=seed)
    return holds(result, exact_value(StatedCoin(), alone, False))


def played(wrapper: type[gym.Wrapper], seed: int, scenario: Scenario = PAIR) -> bool:
    result = solvers.evaluate(one_unit, wrapper(gym.make("EHDD-v0", scenario=scenario)), episodes=2, seed=seed)
    return holds(result, exact_value(one_unit, scenario))


class SpendsOnce:
    """It has memory, and a generator of its own."""

    def __init__(self, seed: int) -> None:
        self.generator = np.random.default_rng(seed)

    def __call__(self, observations: np.ndarray, state: Any = None) -> tuple[np.ndarray, str]:
        return one_unit(observations) * (state is None and self.generator.random() < 0.5), "has acted"


def played_with_memory(seed: int) -> bool:
    # Its first slot is that of one unit or of none, and no later slot's reward depends on the battery.
    idle, no_future = lambda observations: 0 * one_unit(observations), PAIR.replace(discount=0)
    first_gain = exact_value(one_unit, no_future) - solvers.evaluate(idle, no_future).value
    result = solvers.evaluate(SpendsOnce(seed), Shaped(gym.make("EHDD-v0", scenario=PAIR)), episodes=2, seed=seed)
    return holds(result, solvers.evaluate(idle, PAIR).value + first_gain / 2)


def paired_difference(seed: int) -> bool:
    first, second = (
        solvers.evaluate(policy, PAIR, method="simulate", episodes=100, seed=seed) for policy in (two_units, one_unit)
    )
    difference, error = first.minus(second)
    return abs(difference - (exact_value(two_units, PAIR) - exact_value(one_unit, PAIR))) <= error


@cache
def exact_score() -> float | None:
    return baselines.compare(PAIR, {"agent": one_unit}, fusion=False)["agent"].score


def simulated_score(seed: int) -> bool:
    row = baselines.compare(PAIR, {"agent": one_unit}, fusion=False, method="simulate", episodes=100, seed=seed)[
        "agent"
    ]
    return abs(row.score - exact_score()) <= row.score_error


def error_rate(scenario: Scenario, episodes: int | None, seed: int, wrapper: type[gym.Wrapper] | None = None) -> bool:
    env = scenario if wrapper is None else wrapper(gym.make("EHDD-v0", scenario=scenario))
    found = solvers.error_probability(one_unit, env, method="simulate", episodes=episodes, seed=seed)
    return holds(found, true_error_probability(scenario))


def detection_rate(false_alarm_rate: float, episodes: int, seed: int) -> bool:
    found = solvers.roc(one_unit, PAIR, method="simulate", episodes=episodes, seed=seed)
    truth = solvers.roc(one_unit, PAIR).detection_at(false_alarm_rate)
    return abs(found.detection_at(false_alarm_rate) - truth) <= found.error_at(false_alarm_rate)


def overflow(episodes: int, seed: int) -> bool:
    found = solvers.energy_report(one_unit, PAIR, method="simulate", episodes=episodes, seed=seed)
    return abs(found.overflow_rate[0] - solvers.energy_report(one_unit, PAIR).overflow_rate[0]) <= found.error_bound


@cache
def optimum(scenario: Scenario) -> float:
    return solvers.solve_optimal(scenario).value


def bound(scenario: Scenario, seed: int) -> bool:
    result = solvers.upper_bound(scenario, paths=2, seed=seed)
    return optimum(scenario) <= result.value + result.error_bound


FED_PAIR = PAIR.replace(harvest_units=[1])
LONG_PAIR = PAIR.replace(criterion="average")
# Its harvest just meets what `two_units` spends, so its battery wanders for hundreds of slots.
SLOW_BATTERY = Scenario(n_sensors=1, battery_capacity=40, harvest_units=[0, 3], criterion="average")
CASES: dict[str, tuple[str, Callable[[int], bool]]] = {
    "value": ("95%", lambda seed: simulated(1000, seed)),
    "value-two-episodes": ("95%", lambda seed: simulated(2, seed)),
    "value-sampled-dqn": ("95%", sampled_dqn),
    "value-shared-coin": ("95%", shared_coin),
    "value-played-reward-wrapper": ("95%", lambda seed: played(Shaped, seed)),
    "value-played-any-wrapper": ("95%", lambda seed: played(Opaque, seed)),
    "value-played-memory": ("95%", played_with_memory),
    "gain": ("95%", lambda seed: simulated(1000, seed, LONG_PAIR)),
    "gain-two-episodes": ("95%", lambda seed: simulated(2, seed, LONG_PAIR)),
    "gain-slow-battery": ("95%", lambda seed: simulated(500, seed, SLOW_BATTERY)),
    "gain-played": ("95%", lambda seed: played(Opaque, seed, LONG_PAIR)),
    "difference": ("95%", paired_difference),
    "score": ("95%", simulated_score),
    "error-rate": ("95%", lambda seed: error_rate(FED_PAIR, 2, seed)),
    "error-rate-played": ("95%", lambda seed: error_rate(FED_PAIR, 2, seed, Opaque)),
    "error-rate-frozen-crowd": ("95%", lambda seed: error_rate(FROZEN_CROWD, None, seed)),
    "error-rate-frozen-few": ("95%", lambda seed: error_rate(FROZEN_CROWD.replace(n_sensors=30), None, seed)),
    "roc": ("95%", lambda seed: detection_rate(0.1, 500, seed)),
    "roc-two-episodes-low-rate": ("95%", lambda seed: detection_rate(0.001, 2, seed)),
    "energy-two-episodes": ("95%", lambda seed: overflow(2, seed)),
    "bound-two-paths": ("99.9%", lambda seed: bound(PAIR, seed)),
    "bound-gain": ("99.9%", lambda seed: bound(LONG_PAIR, seed)),
    "bound-two-paths-no-future": ("99.9%", lambda seed: bound(PAIR.replace(discount=0), seed)),
}


def covers(case: str, seed: int) -> bool:
    with warnings.catch_warnings(action="ignore"):
        return CASES[case][1](seed)


if __name__ == "__main__":
    with Pool() as pool:
        for case in sys.argv[1:] or CASES:
            count = sum(pool.starmap(covers, [(case, seed) for seed in range(SEEDS)]))
            print(f"{case:30} claims {CASES[case][0]:5}  covers {count} of {SEEDS} ({count / SEEDS:.1%})", flush=True)
