"""How cost grows from 100 to 1,000 uneven sensors, and how near the optimum lookahead is proven to be."""

import time
from collections.abc import Iterator
from functools import partial

import gymnasium as gym
from stepping import stepper
from timing import best_seconds, uneven

import baselines
import ehdd_gym
import solvers
from ehdd_gym.registry import make_scenario


def scenarios() -> Iterator[tuple[str, ehdd_gym.Scenario]]:
    yield "default", make_scenario("EHDD-Large-v0")
    yield from (("default", uneven(n_sensors)) for n_sensors in (100, 1000))
    for n_sensors in (10, 100):
        dim = ehdd_gym.Scenario(n_sensors=n_sensors, power_budget_mw=n_sensors, mean_gain=0.3, harvest_units=[0, 1])
        yield "wake cost", dim.replace(channel_levels=1, harvest_units=[1], wake_cost_units=1, snr_db=20, discount=0.97)
        outage = ehdd_gym.tabulate_reward(dim, lambda snr: snr > 3)
        yield "outage", dim.replace(reward_table=outage, power_budget_mw=0.4 * n_sensors)
        yield "detection, 6 mW", make_scenario(objective="detection", n_sensors=n_sensors, power_budget_mw=6)
        yield "detection", make_scenario(objective="detection", n_sensors=n_sensors, power_budget_mw=1.5 * n_sensors)
    yield "EHDD-Detect-v0", make_scenario("EHDD-Detect-v0", n_sensors=10, power_budget_mw=6)


def main() -> None:
    sizes = uneven(100), uneven(1000)
    small, large = best_seconds(*(partial(solvers.solve_suboptimal, s, progress=False) for s in sizes), rounds=3)
    print(f"solve_suboptimal: {small:.2f} s and {large:.2f} s ({large / small:.1f}x)")
    small, large = best_seconds(*(stepper(gym.make("EHDD-v0", scenario=s), 1000) for s in sizes))
    print(f"env step: {small * 1e3:.1f} µs and {large * 1e3:.1f} µs ({large / small:.1f}x)")

    print(f"EHDD-v0: optimum {solvers.solve_optimal('EHDD-v0').value:.4f}, {solvers.upper_bound('EHDD-v0')}")
    for name, scenario in scenarios():
        started_s, policy = time.perf_counter(), solvers.solve_lookahead(scenario)
        planning_s, bound = time.perf_counter() - started_s, solvers.upper_bound(scenario)
        ahead, random = (solvers.evaluate(own, scenario) for own in (policy, baselines.random_policy(scenario)))
        gap = bound.value + bound.error_bound - ahead.value + ahead.error_bound
        print(
            f"{name}, {scenario.n_sensors} sensors: bound {bound.value:.4f} ± {bound.error_bound:.4f}, "
            f"lookahead ({policy.file_kind}, {planning_s:.1f} s) {ahead.value:.4f} ± {ahead.error_bound:.4f}, "
            f"certified gap {gap:.3f} ({gap / (bound.value - random.value):.2%} of the way from random)",
            flush=True,
        )


if __name__ == "__main__":
    main()
