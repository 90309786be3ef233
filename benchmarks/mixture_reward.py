"""Does the optimum of the paper's J err least, or the optimum of the exact mixture J-divergence?"""

import numpy as np

import solvers
from ehdd_gym.registry import make_scenario
from solvers.core.statistics import half_width

CASES = [
    ("EHDD-v0", {}),
    ("EHDD-v0", {"snr_db": 10}),
    ("EHDD-v0", {"snr_db": 20}),
    ("EHDD-v0", {"energy_unit_mj": 5, "power_budget_mw": 25}),
    ("EHDD-v0", {"snr_db": 10, "energy_unit_mj": 5, "power_budget_mw": 25}),
    ("EHDD-Pair-v0", {}),
    ("EHDD-Scarce-v0", {}),
]
SEEDS = range(10)


def main() -> None:
    for env_id, fields in CASES:
        scenario, rates = make_scenario(env_id, **fields), []
        for divergence in ("gaussian", "mixture"):
            policy = solvers.solve_optimal(scenario.replace(divergence=divergence))
            rates.append([solvers.error_probability(policy, scenario, seed=seed).value for seed in SEEDS])
        # Both policies meet the same luck under a seed, so the differences are paired.
        change = np.subtract(rates[1], rates[0])
        print(
            f"{env_id} {fields}: paper's J {np.mean(rates[0]):.5f}, mixture {np.mean(rates[1]):.5f}, "
            f"change {change.mean():+.5f} ± {half_width(change):.5f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
