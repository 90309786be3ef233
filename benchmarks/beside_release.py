"""This checkout's times and memory beside those of an earlier commit. Words on the command line choose among the jobs.

Each tree has a worker process, and the two take turns, so that load hits both alike. A process can be slower than its
twin for its whole life, so each job is timed in several pairs of them.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from commands import COMMANDS
from long_traces import write_log
from stepping import first_step_s, stepper
from timing import CLOCKED, EVEN, UNEVEN, uneven

import baselines
import ehdd_gym
import solvers
from ehdd_gym import traces

ROOT = Path(__file__).resolve().parent.parent
Job = Callable[[], Any]


def command(arguments: str, compiles: bool = False) -> None:
    with tempfile.TemporaryDirectory() as empty_cache:
        variables = os.environ | ({"NUMBA_CACHE_DIR": empty_cache} if compiles else {})
        words = [sys.executable, "-m", "baselines", *arguments.split()]
        subprocess.run(words, env=variables, check=True, capture_output=True)


def fit_a_year() -> Job:
    folder = tempfile.TemporaryDirectory()
    write_log(Path(folder.name) / "year.csv", 1)
    return lambda: traces.fit_harvest(Path(folder.name) / "year.csv")


def scoring(env_id: str) -> Job:
    return partial(solvers.evaluate, solvers.solve_lookahead(env_id), env_id)


def halve(observations: np.ndarray) -> np.ndarray:
    return observations[:, ::3] // 2


def scoring_a_table() -> Job:
    env, generator = gym.make("EHDD-v0", n_sensors=2), np.random.default_rng(0)
    table = {state: generator.random((2, 6)) for state in np.ndindex(*env.observation_space.nvec)}
    return partial(solvers.evaluate, lambda observation: table[tuple(observation)].argmax(axis=1), env)


def scoring_ppo(as_function: bool) -> Job:
    from stable_baselines3 import PPO

    model = PPO("MlpPolicy", env := gym.make("EHDD-Pair-v0"), seed=0)
    return partial(
        solvers.evaluate, (lambda seen: model.predict(seen, deterministic=True)) if as_function else model, env
    )


def scoring_behind(wrap: Callable[[gym.Env], gym.Env], env_id: str = "EHDD-Pair-v0") -> Job:
    env = wrap(gym.make(env_id))
    return partial(solvers.evaluate, lambda seen: halve(seen[:, : 3 * env.unwrapped.scenario.n_sensors]), env)


def in_a_map(env: gym.Env) -> gym.Env:
    return gym.wrappers.TransformObservation(env, np.copy, env.observation_space)


def scoring_a_network() -> Job:
    import torch

    network = torch.nn.Sequential(torch.nn.Linear(9, 64), torch.nn.Tanh(), torch.nn.Linear(64, 18))
    return partial(solvers.evaluate, lambda seen: network(torch.Tensor(seen)).view(-1, 3, 6).argmax(-1), "EHDD-v0")


def scoring_a_tree() -> Job:
    from sklearn.tree import DecisionTreeClassifier

    states = np.random.default_rng(0).integers(gym.make("EHDD-Pair-v0").observation_space.nvec, size=(2000, 6))
    return partial(solvers.evaluate, DecisionTreeClassifier().fit(states, halve(states)), "EHDD-Pair-v0")


def scoring_on_all(problems: list, make_policy: Callable[[Any], Any]) -> Job:
    policies = list(map(make_policy, problems))
    scores = lambda: list(map(solvers.evaluate, policies, problems))  # noqa: E731
    scores()  # It finds the tables of rewards.
    return scores


def untrained_ppo(env_id: str) -> Any:
    from stable_baselines3 import PPO

    return PPO("MlpPolicy", ehdd_gym.sb3_vec_env(env_id, 1), seed=0)


def comparing(problem: Any) -> Job:
    """A worker keeps what it has solved, so this is for one round. A small problem loads the compiled loops first."""
    day = {"shared_harvest": True, "harvest_matrix": np.roll(np.eye(4), 1, axis=1), "objective": "detection"}
    baselines.compare({"n_sensors": 2, "battery_capacity": 2, **day})
    return partial(baselines.compare, problem)


def one_battery(capacity: int) -> dict[str, Any]:
    return {
        "n_sensors": 1,
        "battery_capacity": capacity,
        "constraint": "mean",
        "power_budget_mw": 2,
        "criterion": "average",
    }


COMPARED = {env_id: env_id for env_id in (*ehdd_gym.SUITE, "EHDD-Day-v0")} | CLOCKED
COMPARED |= {f"a battery of {capacity:,}": one_battery(capacity) for capacity in (100, 1000)}

# Each job's rounds in a pair of workers, and what prepares it.
JOBS: dict[str, tuple[int, Callable[[], Job]]] = {
    "2,000 single steps": (20, lambda: stepper(gym.make("EHDD-v0"), 2000)),
    "100 steps of 4,096 envs": (20, lambda: stepper(gym.make_vec("EHDD-v0", 4096), 100)),
    "1,000 steps of 100 sensors": (20, lambda: stepper(gym.make("EHDD-v0", scenario=uneven(100)), 1000)),
    "1,000 steps of 1,000 sensors": (20, lambda: stepper(gym.make("EHDD-v0", scenario=uneven(1000)), 1000)),
    "start to first step": (2, lambda: partial(first_step_s, "ehdd_gym:EHDD-v0")),
    "solve_optimal, 2 identical": (15, lambda: partial(solvers.solve_optimal, EVEN)),
    "solve_optimal, 2 different": (15, lambda: partial(solvers.solve_optimal, UNEVEN)),
    "solve_suboptimal, 100 sensors": (5, lambda: partial(solvers.solve_suboptimal, uneven(100), progress=False)),
    "solve_suboptimal, 1,000 sensors": (2, lambda: partial(solvers.solve_suboptimal, uneven(1000), progress=False)),
    "upper_bound, 10 sensors": (5, lambda: partial(solvers.upper_bound, "EHDD-Large-v0", paths=100)),
    "evaluate, exact": (5, partial(scoring, "EHDD-v0")),
    "evaluate, simulated": (2, partial(scoring, "EHDD-Large-v0")),
    "evaluate, a function": (15, lambda: partial(solvers.evaluate, halve, "EHDD-Pair-v0")),
    "evaluate, a Q-table": (3, scoring_a_table),
    "evaluate, a PPO model": (10, partial(scoring_ppo, as_function=False)),
    "evaluate, a function of a PPO model": (3, partial(scoring_ppo, as_function=True)),
    "evaluate, a PyTorch network": (3, scoring_a_network),
    "evaluate, behind FlattenObservation": (3, partial(scoring_behind, gym.wrappers.FlattenObservation, "EHDD-v0")),
    "evaluate, behind a map": (2, partial(scoring_behind, in_a_map)),
    "evaluate, played": (2, partial(scoring_behind, gym.Wrapper)),
    "evaluate, a scikit-learn tree": (5, scoring_a_tree),
    "evaluate, a function on the suite": (3, partial(scoring_on_all, ehdd_gym.SUITE, lambda _: halve)),
    "evaluate, the optima on the suite": (3, partial(scoring_on_all, ehdd_gym.SUITE, solvers.solve_optimal)),
    "evaluate, PPO on the suite": (2, partial(scoring_on_all, ehdd_gym.SUITE, untrained_ppo)),
    "evaluate, a function on other clocks": (3, partial(scoring_on_all, list(CLOCKED.values()), lambda _: halve)),
    **{f"compare, {name}": (1, partial(comparing, problem)) for name, problem in COMPARED.items()},
    "fit a year of minutes": (2, fit_a_year),
    **{f"ehdd {arguments}": (1, partial(partial, command, arguments)) for arguments in COMMANDS},
    "ehdd compare, compiling": (1, lambda: partial(command, "compare", compiles=True)),
}


def usage() -> np.ndarray:
    both = [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    cpu_s, peak_kb = sum(own.ru_utime + own.ru_stime for own in both), max(own.ru_maxrss for own in both)
    return np.array([time.perf_counter(), cpu_s, peak_kb * 1024 / 1e9])


def serve(name: str) -> None:
    """Runs the job once for each line of input, and prints its seconds, its CPU seconds and the peak GB so far."""
    warnings.simplefilter("ignore", ehdd_gym.ChangedProblemWarning)
    _, prepare = JOBS[name]
    job = prepare()
    print("ready", flush=True)
    for _ in sys.stdin:
        before = usage()
        job()
        print(*(usage() - before)[:2], usage()[2], flush=True)


def start_worker(tree: str | Path, name: str) -> subprocess.Popen:
    """It waits until the job is prepared, so that preparing slows no turn of the other worker."""
    words = [sys.executable, Path(__file__).resolve(), "--serve", name]
    variables = os.environ | {"PYTHONPATH": str(tree)}
    worker = subprocess.Popen(words, cwd=tree, env=variables, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    assert worker.stdout is not None
    worker.stdout.readline()
    return worker


def time_one_turn(worker: Any) -> list[float]:
    print(file=worker.stdin, flush=True)
    return list(map(float, worker.stdout.readline().split()))


def time_in_turns(earlier_tree: Path, name: str) -> list[tuple[list[float], list[float]]]:
    rounds, _ = JOBS[name]
    with start_worker(earlier_tree, name) as earlier, start_worker(ROOT, name) as current:
        return [(time_one_turn(earlier), time_one_turn(current)) for _ in range(rounds)]


@contextmanager
def earlier_checkout(commit: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as tree:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=tree, check=True)
        yield Path(tree)


def compare_trees(commit: str, names: list[str], pairs: int) -> None:
    print(f"In brackets is each figure's ratio to that of {commit}.")
    with earlier_checkout(commit) as earlier_tree:
        for name in names:
            times = [turn for _ in range(pairs) for turn in time_in_turns(earlier_tree, name)]
            figures = zip(("s", "CPU s", "GB"), *np.min(times, axis=0), strict=True)
            print(
                f"{name:45}", *(f"{now:7.3f} {unit} ({now / before:.2f})" for unit, before, now in figures), flush=True
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--commit", default="d1cec07")
    parser.add_argument("--pairs", type=int, default=4, help="of workers, for each job")
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        serve(options.serve)
    else:
        compare_trees(
            options.commit, [name for name in JOBS if any(word in name for word in options.words)], options.pairs
        )
