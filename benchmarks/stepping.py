"""Step rates beside Gymnasium's own envs, and the time from a process's start to its first step."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
from timing import best_seconds

FIRST_STEP = """
import time, gymnasium
env = gymnasium.make({!r})
env.reset()
env.step(env.action_space.sample())
print(time.time())
"""


def first_step_s(env_id: str) -> float:
    start = time.time()
    return float(subprocess.check_output([sys.executable, "-c", FIRST_STEP.format(env_id)])) - start


def stepper(env: Any, steps: int) -> Callable[[], None]:
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(50)]

    def run() -> None:
        for step in range(steps):
            _, _, terminated, truncated, _ = env.step(actions[step % 50])
            # Vector envs give arrays, and reset themselves.
            if terminated is True or truncated is True:
                env.reset()

    return run


def step_microseconds(envs: list[Any], steps: int) -> list[float]:
    return [seconds * 1e6 / steps for seconds in best_seconds(*(stepper(env, steps) for env in envs), rounds=25)]


def main() -> None:
    ours = "ehdd_gym:EHDD-v0"
    own, peer = step_microseconds([gym.make(name) for name in (ours, "FrozenLake-v1")], 5000)
    print(f"single step: ours {own:.1f} µs, FrozenLake {peer:.1f} µs ({peer / own:.2f}x)")
    own, peer = step_microseconds([gym.make(name) for name in ("EHDD-Detect-v0", ours)], 5000)
    print(f"single step: EHDD-Detect-v0 {own:.1f} µs, EHDD-v0 {peer:.1f} µs ({peer / own:.2f}x)")
    own, peer = step_microseconds([gym.make_vec(name, 4096) for name in (ours, "CartPole-v1")], 500)
    print(f"4,096 envs: ours {own:.0f} µs, CartPole {peer:.0f} µs ({peer / own:.2f}x)")
    first_step_s(ours)
    times = [statistics.median(first_step_s(name) for _ in range(5)) for name in (ours, "FrozenLake-v1")]
    print(f"start to first step: ours {times[0]:.2f} s, FrozenLake {times[1]:.2f} s")


if __name__ == "__main__":
    main()
