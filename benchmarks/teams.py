"""How long `solve_team` takes, and how near it comes to the best of all teams where every one can be tried."""

import sys
import time
from pathlib import Path

import numpy as np
from timing import uneven

import baselines
import solvers
from ehdd_gym import Scenario
from ehdd_gym.model import build_model
from ehdd_gym.registry import make_scenario

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from plain_teams import PlainTeams

# Sensors, battery capacity, channel levels and harvest levels.
SIZES = [(2, 2, 2, 1), (2, 2, 1, 2), (2, 1, 2, 2), (3, 1, 2, 1), (2, 3, 1, 1), (3, 2, 1, 1), (3, 1, 1, 2), (2, 4, 1, 1)]
SEEDS = range(3000, 3200)


def tiny_scenario(seed: int) -> Scenario:
    rng = np.random.default_rng(seed)
    n_sensors, capacity, levels, harvests = SIZES[rng.integers(len(SIZES))]
    kinds = np.arange(n_sensors) * int(rng.random() < 0.5)
    scenario = Scenario(
        n_sensors=n_sensors,
        battery_capacity=capacity,
        channel_levels=levels,
        power_budget_mw=int(rng.integers(1, n_sensors * capacity)),
        discount=float(rng.choice([0.6, 0.9, 0.97])),
        prior_h1=rng.uniform(0.2, 0.8),
        snr_db=rng.uniform(0, 15, n_sensors)[kinds],
        mean_gain=np.exp(rng.uniform(-1, 3, n_sensors))[kinds],
        detection_probability=float(rng.choice([0.7, 0.9, 0.99])),
        harvest_units=[0, int(rng.integers(1, capacity + 1))][-harvests:],
        harvest_persistence=rng.uniform(0.2, 0.9),
        shared_harvest=bool(harvests > 1 and rng.random() < 0.5),
        leakage=float(rng.choice([0, 0, 0.2])),
        wake_cost_units=int(capacity > 1 and rng.random() < 0.25),
        objective=str(rng.choice(["divergence", "detection"])),
    )
    constraint = str(rng.choice(["safe penalty", "hard", "penalty", "price"], p=[0.5, 0.25, 0.2, 0.05]))
    if constraint in ("penalty", "price"):
        multiplier = rng.uniform(0.1, 0.8) * build_model(scenario).safe_multiplier
        return scenario.replace(constraint=constraint, multiplier=multiplier)
    return scenario.replace(constraint="hard") if constraint == "hard" else scenario


def main() -> None:
    solvers.solve_team("EHDD-Pair-v0")  # It compiles the loops.
    for name, scenario in {
        "EHDD-v0": make_scenario("EHDD-v0"),
        "1,000 different sensors": uneven(1000),
        "1,000 sensors of EHDD-Day-v0": make_scenario("EHDD-Day-v0", n_sensors=1000, power_budget_mw=1500),
        "100 sensors under detection": make_scenario(objective="detection", n_sensors=100, power_budget_mw=150),
        "100 different sensors under detection": uneven(100).replace(objective="detection"),
    }.items():
        started_s, team = time.perf_counter(), solvers.solve_team(scenario)
        print(f"{name}: {time.perf_counter() - started_s:.1f} s, {team}", flush=True)
    gaps = {}
    for seed in SEEDS:
        scenario = tiny_scenario(seed)
        zero = solvers.evaluate(baselines.random_policy(scenario), scenario).value
        if (span := solvers.solve_optimal(scenario).value - zero) > 1e-3:
            gaps[seed] = (PlainTeams(scenario).best_value() - solvers.solve_team(scenario).value) / span
    print(f"Left out, as the optimum is hardly better than random: {len(SEEDS) - len(gaps)}.")
    print(f"Of {len(gaps)}, the largest gap in score is {max(gaps.values()):.4f}.")
    print("Seeds with a gap of over 0.01:", {seed: round(float(gap), 3) for seed, gap in gaps.items() if gap > 0.01})


if __name__ == "__main__":
    main()
