"""Lookahead's score, and the optimum's score against the upper bound, on random scenarios that can be solved.

Usage: python benchmarks/lookahead.py [average] [FIRST_SEED [COUNT]]. The planner was tuned on the seeds 0 to 199.
"""

import sys
from typing import NamedTuple

import numpy as np
from random_scenarios import draw_scenario, reward_of

import baselines
import solvers

# The optimum must be this many error bounds above random, so that a score has two digits.
_LEAST_SPAN = 100


class Result(NamedTuple):
    reward: str
    lookahead: float
    optimum_against_bound: float


def measure(seed: int, criterion: str) -> Result | None:
    """None where the optimum and random are too close to tell apart."""
    scenario = draw_scenario(seed).replace(criterion=criterion)
    best, bound = solvers.solve_optimal(scenario, progress=False), solvers.upper_bound(scenario)
    top = bound.value + bound.error_bound
    assert top >= best.value - best.error_bound - 1e-12, f"The bound is below the optimum at seed {seed}."
    random = solvers.evaluate(baselines.random_policy(scenario), scenario, method="exact")
    span = best.value - random.value
    if span <= _LEAST_SPAN * (best.error_bound + random.error_bound):
        return None
    # Where the multiplier is safe, this is the lookahead that keeps the budget.
    ahead = solvers.evaluate(solvers.solve_lookahead(scenario, overspend=True), scenario, method="exact")
    return Result(reward_of(seed), (ahead.value - random.value) / span, span / (top - random.value))


def main(criterion: str, first_seed: int = 1000, count: int = 200) -> None:
    results = []
    for seed in range(first_seed, first_seed + count):
        print(seed, result := measure(seed, criterion), flush=True)
        results += [result] if result else []
    print(f"{count - len(results)} of {count} are left out, as too close to random. The bound is never too low.")
    for reward in ("all", *dict.fromkeys(result.reward for result in results)):
        scores, against_bound = np.transpose([own[1:] for own in results if reward in ("all", own.reward)])
        print(
            f"{reward}: {len(scores)} scenarios; lookahead's least score {scores.min():.3f}, median "
            f"{np.median(scores):.4f}, at least 0.97 on {np.mean(scores >= 0.97):.1%}; the optimum against the bound: "
            f"median {np.median(against_bound):.3f}, least {against_bound.min():.3f}"
        )


if __name__ == "__main__":
    main("average" if "average" in sys.argv else "discounted", *map(int, filter(str.isdigit, sys.argv[1:])))
