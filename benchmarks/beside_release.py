"""This checkout's times beside those of an earlier commit. Words on the command line choose among the jobs.

Each tree has a worker process, and the two take turns, so that load hits both alike. A process can be slower than its
twin for its whole life, so each job is timed in several pairs of them.
"""

import argparse
import os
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
from timing import EVEN, UNEVEN, uneven

import ehdd_gym
import solvers
from ehdd_gym import traces

ROOT = Path(__file__).resolve().parent.parent
PAIRS_OF_WORKERS = 4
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
    "fit a year of minutes": (2, fit_a_year),
    **{f"ehdd {arguments}": (1, partial(partial, command, arguments)) for arguments in COMMANDS},
    "ehdd compare, compiling": (1, lambda: partial(command, "compare", compiles=True)),
}


def serve(name: str) -> None:
    """Runs the job once for each line of input, and prints its seconds."""
    warnings.simplefilter("ignore", ehdd_gym.ChangedProblemWarning)
    _, prepare = JOBS[name]
    job = prepare()
    print("ready", flush=True)
    for _ in sys.stdin:
        start = time.perf_counter()
        job()
        print(time.perf_counter() - start, flush=True)


def start_worker(tree: str | Path, name: str) -> subprocess.Popen:
    """It waits until the job is prepared, so that preparing slows no turn of the other worker."""
    words = [sys.executable, Path(__file__).resolve(), "--serve", name]
    variables = os.environ | {"PYTHONPATH": str(tree)}
    worker = subprocess.Popen(words, cwd=tree, env=variables, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    assert worker.stdout is not None
    worker.stdout.readline()
    return worker


def time_one_turn(worker: Any) -> float:
    print(file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def time_in_turns(earlier_tree: Path, name: str) -> list[tuple[float, float]]:
    rounds, _ = JOBS[name]
    with start_worker(earlier_tree, name) as earlier, start_worker(ROOT, name) as current:
        return [(time_one_turn(earlier), time_one_turn(current)) for _ in range(rounds)]


@contextmanager
def earlier_checkout(commit: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as tree:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=tree, check=True)
        yield Path(tree)


def compare_trees(commit: str, names: list[str]) -> None:
    with earlier_checkout(commit) as earlier_tree:
        for name in names:
            times = [turn for _ in range(PAIRS_OF_WORKERS) for turn in time_in_turns(earlier_tree, name)]
            before, now = map(min, zip(*times, strict=True))
            print(f"{name:50} {commit} {before:7.3f} s, now {now:7.3f} s, ratio {now / before:.2f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--commit", default="d1cec07")
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        serve(options.serve)
    else:
        compare_trees(options.commit, [name for name in JOBS if any(word in name for word in options.words)])
