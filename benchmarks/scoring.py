"""Exact scoring beside the last release, the solver beside QuantEcon, and a sweep beside the memory's bandwidth."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from beside_release import ROOT, earlier_checkout
from peers import beside_quantecon
from timing import EVEN, UNEVEN, best_seconds

import baselines
import solvers
from ehdd_gym import Scenario
from ehdd_gym.registry import make_scenario
from ehdd_gym.spaces import random_states
from solvers.adapters.target import inspect_env
from solvers.core.threads import split
from solvers.evaluation.plan import EvaluationPlan, Scoring

# Each sensor has its own rule, so the policy has no symmetry.
ONE_POLICY = """
import numpy as np, solvers
def policy(observations):
    return np.minimum(observations[:, ::3], (observations[:, 1::3] + observations[:, 2::3] + np.arange(4)) % 3)
assert solvers.evaluate(policy, {"n_sensors": 4}).exact
"""
ITS_VALUES = ONE_POLICY.replace("evaluate(", "policy_values(").replace(".exact", ".occupancy([0] * 12) >= 0")
COMPARE = ("-m", "baselines", "compare")


class Job(NamedTuple):
    arguments: tuple[str, ...]
    rounds: int
    compiles: bool = False


JOBS = {
    "ehdd compare, warm": Job(COMPARE, 5),
    "ehdd compare, the first time": Job(COMPARE, 4, compiles=True),
    "ehdd compare EHDD-Scarce-v0": Job((*COMPARE, "EHDD-Scarce-v0"), 2),
    "one policy without symmetry, four sensors": Job(("-c", ONE_POLICY), 1),
    "ehdd compare --n-sensors 4": Job((*COMPARE, "--n-sensors", "4"), 1),
}


def run(tree: Path, job: Job) -> tuple[float, float]:
    """The seconds that a whole process takes, and its peak memory in GB."""
    with tempfile.TemporaryDirectory() as empty_cache:
        variables = os.environ | {"PYTHONPATH": str(tree)} | ({"NUMBA_CACHE_DIR": empty_cache} if job.compiles else {})
        start, quiet = time.perf_counter(), subprocess.DEVNULL
        process = subprocess.Popen(
            [sys.executable, *job.arguments], cwd=tree, env=variables, stdout=quiet, stderr=quiet
        )
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{job.arguments} failed in {tree}")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def beside_the_last_release(words: list[str]) -> None:
    with earlier_checkout("d1cec07") as earlier:
        for tree in (earlier, ROOT):
            compileall.compile_dir(tree, quiet=2)  # As pip does when it installs.
            run(tree, Job(COMPARE, 1))
        for name in (name for name in JOBS if any(word in name for word in words)):
            turns = [[run(tree, JOBS[name]) for tree in (earlier, ROOT)] for _ in range(JOBS[name].rounds)]
            (before_s, before_gb), (now_s, now_gb) = np.min(turns, axis=0)
            print(
                f"{name}: d1cec07 {before_s:.1f} s in {before_gb:.2f} GB, now {now_s:.1f} s in {now_gb:.2f} GB, "
                f"{before_s / now_s:.1f} times as fast",
                flush=True,
            )


def values_beside_evaluate() -> None:
    scenario = make_scenario("EHDD-v0")
    policies = {
        "the optimum": solvers.solve_optimal(scenario),
        "a function": lambda observations: observations[:, ::3].clip(0, 1),
        "greedy": baselines.greedy_policy(scenario),
        "random": baselines.random_policy(scenario),
    }
    for name, policy in policies.items():
        value_s, values_s = best_seconds(
            *(partial(function, policy, scenario) for function in (solvers.evaluate, solvers.policy_values))
        )
        print(f"policy_values of {name}: {values_s:.3f} s, {values_s / value_s:.1f} times as long as evaluate")
    values = solvers.policy_values(policies["the optimum"], scenario)
    states = random_states(scenario, np.random.default_rng(0), 100_000)
    (look_ups_s,) = best_seconds(partial(values.action_value, states, states[:, ::3]))
    print(f"100,000 look-ups of Q: {look_ups_s:.3f} s")


def bytes_per_second() -> float:
    """Read and written, while all the cores copy an array that is far larger than their caches."""
    source, target = np.ones(50_000_000), np.ones(50_000_000)

    def copy(first: int, stop: int) -> None:
        np.copyto(target[first:stop], source[first:stop])

    return 2 * source.nbytes / best_seconds(partial(split, copy, len(source), 1e9))[0]


def beside_the_bandwidth(name: str, scenario: Scenario, bandwidth: float) -> None:
    plan = EvaluationPlan(baselines.myopic_policy(scenario), inspect_env(scenario), Scoring())
    chain = plan.run("value", "exact", lambda chain: chain, None)
    _, distribution = chain.first_slot
    (sweep_s,) = best_seconds(partial(chain.step, distribution, np.empty_like(distribution)))
    # A sweep reads the distribution and its 4-byte actions, and writes it. The channel moves read and write it again.
    rate = distribution.size * (4 * 8 + 4) / sweep_s
    print(f"a sweep on {name}: {sweep_s * 1e3:.1f} ms, {rate / 1e9:.1f} GB/s, {rate / bandwidth:.0%} of the bandwidth")


if __name__ == "__main__":
    values_beside_evaluate()
    print("policy_values on four sensors: {:.1f} s in {:.2f} GB".format(*run(ROOT, Job(("-c", ITS_VALUES), 1))))
    beside_the_last_release(sys.argv[1:] or [""])
    for label, problem in (("identical", EVEN), ("different", UNEVEN)):
        beside_quantecon(label, problem, solvers.export_mdp(problem))
    print(f"memory bandwidth: {(measured := bytes_per_second()) / 1e9:.1f} GB/s")
    beside_the_bandwidth("four default sensors", Scenario(n_sensors=4), measured)
    beside_the_bandwidth("EHDD-Scarce-v0", make_scenario("EHDD-Scarce-v0"), measured)
