"""Counts the steps that the envs of this process take, whichever of them a learner makes, copies or wraps."""

from collections.abc import Callable
from typing import Self


class StepCount:
    """Within `with StepCount() as count`, each slot of each network of an env adds one to `count.steps`.

    The solvers' own simulations add nothing, and nor does playing an env in order to score a policy.
    `on_first_step` is called within an env's first step after a reset, and is told whether its reward is sampled.
    """

    def __init__(self, on_first_step: Callable[[bool], None] | None = None) -> None:
        self.steps, self.on_first_step = 0, on_first_step

    def __enter__(self) -> Self:
        open_counts.append(self)
        return self

    def __exit__(self, *exception: object) -> None:
        open_counts.remove(self)


open_counts: list[StepCount] = []


def count_steps(steps: int) -> None:
    for count in open_counts:
        count.steps += steps


def note_first_step(samples_reward: bool) -> None:
    for count in open_counts:
        if count.on_first_step:
            count.on_first_step(samples_reward)
