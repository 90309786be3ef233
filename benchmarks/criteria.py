"""Each solve under the long-run criterion, and under a limit on the mean power, beside the plain discounted one."""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np

import solvers
from ehdd_gym.model import build_model
from ehdd_gym.registry import make_scenario
from solvers.mean_limit.frontier import trace_frontier

UNEVEN = {"n_sensors": 1000, "snr_db": np.linspace(0, 10, 1000), "mean_gain": np.linspace(1, 4, 1000)}
SCENARIOS = {
    "EHDD-v0": make_scenario("EHDD-v0"),
    "four sensors": make_scenario(n_sensors=4),
    "EHDD-Detect-v0": make_scenario("EHDD-Detect-v0"),
    "EHDD-v0, mean 2 mW": make_scenario(constraint="mean", power_budget_mw=2),
    "1,000 different sensors, mean 700 mW": make_scenario(UNEVEN, constraint="mean", power_budget_mw=700),
    "EHDD-Detect-v0, mean 0.75 mW": make_scenario("EHDD-Detect-v0", constraint="mean", power_budget_mw=0.75),
}


def measure(job: Callable[[], object]) -> tuple[float, float]:
    """The best of three times in s, each from a new model, and the most memory that the job takes, in MB."""
    times_s = []
    for is_traced in (False, False, False, True):
        build_model.cache_clear()
        trace_frontier.cache_clear()
        if is_traced:
            tracemalloc.start()
        started_s = time.perf_counter()
        job()
        times_s.append(time.perf_counter() - started_s)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(times_s[:3]), peak_bytes / 1e6


def report(name: str, solve: Callable[..., object], scenario: object) -> None:
    (plain_s, plain_mb), (long_s, long_mb) = (
        measure(partial(solve, make_scenario(scenario, criterion=criterion))) for criterion in ("discounted", "average")
    )
    print(
        f"{name}: discounted {plain_s:.3g} s and {plain_mb:.4g} MB; average {long_s:.3g} s ({long_s / plain_s:.2f}×) "
        f"and {long_mb:.4g} MB",
        flush=True,
    )


if __name__ == "__main__":
    for name, scenario in SCENARIOS.items():
        report(name, partial(solvers.solve_optimal, progress=False), scenario)
    report("the frontier of EHDD-Detect-v0", solvers.frontier, SCENARIOS["EHDD-Detect-v0"])
