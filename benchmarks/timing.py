"""Timing shared by the benchmarks."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ehdd_gym import Scenario

# Two sensors, alike and not, small enough for solvers that need the whole matrix.
EVEN = Scenario(n_sensors=2, battery_capacity=10, channel_levels=4, power_budget_mw=8)
UNEVEN = EVEN.replace(snr_db=[2, 5], mean_gain=[1.5, 2.5], harvest_persistence=[0.4, 0.7])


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
