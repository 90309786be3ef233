"""Timing shared by the benchmarks."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ehdd_gym import Scenario

# Two sensors, alike and not, small enough for solvers that need the whole matrix.
EVEN = Scenario(n_sensors=2, battery_capacity=10, channel_levels=4, power_budget_mw=8)
UNEVEN = EVEN.replace(snr_db=[2, 5], mean_gain=[1.5, 2.5], harvest_persistence=[0.4, 0.7])


def _cloudy_days(hours: int, seed: int, **fields: Any) -> Scenario:
    """Each hour is clear or cloudy, and the levels are numbered in a random order."""
    generator = np.random.default_rng(seed)
    chain = np.kron(np.roll(np.eye(hours), 1, axis=1), [[0.85, 0.15], [0.3, 0.7]])
    units, order = np.outer(np.arange(hours) < hours / 3, [2, 1]).ravel(), generator.permutation(2 * hours)
    sun = {"shared_harvest": True, "harvest_matrix": chain[order][:, order], "harvest_units": units[order]}
    return Scenario(**sun, channel_levels=2, power_budget_mw=3, snr_db=12, **fields)


# Suns that go round a day, and are none of our ids'.
CLOCKED = {
    "cloudy days": _cloudy_days(24, 1, battery_capacity=8, mean_gain=[1, 4, 9], discount=0.99),
    "cloudy days, leaking": _cloudy_days(48, 2, n_sensors=2, battery_capacity=20, leakage=0.01, discount=0.999),
    "cloudy days, detection": _cloudy_days(12, 3, objective="detection", criterion="average", wake_cost_units=1),
}


def best_seconds(*jobs: Callable[[], Any], rounds: int = 5) -> list[float]:
    """Each job's least time after one warm-up. The jobs take turns, so that load hits all alike."""
    times = np.empty((rounds + 1, len(jobs)))
    for row in times:
        for column, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            row[column] = time.perf_counter() - start
    return times[1:].min(axis=0).tolist()


def uneven(n_sensors: int) -> Scenario:
    """Sensors like those of EHDD-Large-v0, no two alike, with 1.5 mW of budget each."""
    generator = np.random.default_rng(0)
    return Scenario(
        n_sensors=n_sensors,
        battery_capacity=10,
        channel_levels=4,
        power_budget_mw=1.5 * n_sensors,
        snr_db=generator.uniform(2, 8, n_sensors),
        mean_gain=generator.uniform(1, 3, n_sensors),
        doppler=generator.uniform(0.02, 0.06, n_sensors),
        harvest_persistence=generator.uniform(0.3, 0.8, n_sensors),
    )
