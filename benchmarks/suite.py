"""The suite's ids without learners: the reference policies, a search of every rule, and the times of scoring.

Give ids as arguments, or none for all of them. Each is measured in a new process, so that nothing is cached.
"""

import itertools
import subprocess
import sys
import time

from stable_baselines3 import PPO

import baselines
import solvers
from baselines.policies.tuned_rule import RulePolicy, RuleSettings
from ehdd_gym import SUITE, Scenario, sb3_vec_env
from ehdd_gym.model import build_model
from ehdd_gym.registry import make_scenario

RANKINGS = ("channel level", "received SNR", "battery")


def best_rule_value(scenario: Scenario) -> float:
    """Try every setting of the rule. Under a limit on the mean power, only those that keep it count."""
    capacity, levels = scenario.battery_capacity, scenario.sensor_shape[1]
    most_sent = min(capacity, build_model(scenario).slot_limit_units)
    senders, spare, sent = (range(1, most + 1) for most in (scenario.n_sensors, capacity, most_sent))
    rules = itertools.starmap(RuleSettings, itertools.product(senders, RANKINGS, range(levels), spare, sent))
    results = (solvers.evaluate(RulePolicy(scenario, rule), scenario) for rule in rules)
    return max(result.value for result in results if result.mean_power_mw <= scenario.power_budget_mw + 1e-6)


def report(env_id: str) -> None:
    scenario, started_s = make_scenario(env_id), time.perf_counter()
    baselines.compare(scenario)
    compare_s, agent = time.perf_counter() - started_s, PPO("MlpPolicy", sb3_vec_env(scenario, 1), seed=0)
    started_s = time.perf_counter()
    is_exact = solvers.evaluate(agent, scenario).exact
    scoring_s = time.perf_counter() - started_s
    print(f"\n{env_id}, {scenario.n_states:,} states: compare takes {compare_s:.1f} s,", end=" ")
    print(f"and {'an exact' if is_exact else 'a simulated'} score of PPO {scoring_s:.1f} s")
    print(baselines.compare(scenario, rule=True))
    print(f"The best of all rules has the value {best_rule_value(scenario):.4f}.", flush=True)


if __name__ == "__main__":
    if len(ids := sys.argv[1:] or SUITE) == 1:
        report(ids[0])
    else:
        for env_id in ids:
            subprocess.run([sys.executable, __file__, env_id], check=True)
