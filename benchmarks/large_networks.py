"""How cost grows from 100 to 1,000 uneven sensors, and how near the optimum lookahead is proven to be."""

from functools import partial

import gymnasium as gym
from stepping import stepper
from timing import best_seconds, uneven

import baselines
import solvers
from ehdd_gym.registry import make_scenario


def main() -> None:
    sizes = uneven(100), uneven(1000)
    small, large = best_seconds(*(partial(solvers.solve_suboptimal, s, progress=False) for s in sizes), rounds=3)
    print(f"solve_suboptimal: {small:.2f} s and {large:.2f} s ({large / small:.1f}x)")
    small, large = best_seconds(*(stepper(gym.make("EHDD-v0", scenario=s), 1000) for s in sizes))
    print(f"env step: {small * 1e3:.1f} µs and {large * 1e3:.1f} µs ({large / small:.1f}x)")

    print(f"EHDD-v0: optimum {solvers.solve_optimal('EHDD-v0').value:.4f}, {solvers.upper_bound('EHDD-v0')}")
    for name, scenario in (("EHDD-Large-v0", make_scenario("EHDD-Large-v0")), ("100", sizes[0]), ("1,000", sizes[1])):
        bound = solvers.upper_bound(scenario)
        ahead = solvers.evaluate(solvers.solve_lookahead(scenario), scenario)
        random = solvers.evaluate(baselines.random_policy(scenario), scenario)
        gap = bound.value + bound.error_bound - ahead.value + ahead.error_bound
        print(
            f"{name}: dual {bound.dual_value:.3f}, bound {bound.value:.3f} ± {bound.error_bound:.3f}, "
            f"lookahead {ahead.value:.3f} ± {ahead.error_bound:.3f}, certified gap {gap:.3f} "
            f"({gap / (bound.value - random.value):.2%} of the way from random)"
        )


if __name__ == "__main__":
    main()
