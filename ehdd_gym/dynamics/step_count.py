"""Counts the steps that the envs of this process take, whichever of them a learner makes, copies or wraps."""

from typing import Self


class StepCount:
    """Within `with StepCount() as count`, each slot of each network of an env adds one to `count.steps`.

    The solvers' own simulations add nothing, and nor does playing an env in order to score a policy.
    """

    def __init__(self) -> None:
        self.steps = 0

    def __enter__(self) -> Self:
        open_counts.append(self)
        return self

    def __exit__(self, *exception: object) -> None:
        open_counts.remove(self)


open_counts: list[StepCount] = []
