"""A policy's score over its training."""

import time
from typing import Any

import solvers
from baselines.yardstick import measure, yardstick_for
from solvers import targets


class Curve:
    """`points` has steps, seconds of training (scoring not counted), value, error_bound, exact and score."""

    def __init__(self, env: Any) -> None:
        self._target = target = targets.inspect(env)
        self._yardstick: Any = None
        self._started_s = time.perf_counter()
        self._replayed = bool(target.replay_options)
        self.points: list[dict[str, Any]] = []

    def add(self, policy: Any, steps: int) -> dict[str, Any]:
        paused_s, target = time.perf_counter(), self._target
        self._yardstick = self._yardstick or (
            measure(target) if self._replayed else yardstick_for(target.scenario)
        )
        result = solvers.evaluate(policy, target)
        figures = {"value": result.value, "error_bound": result.error_bound, "exact": result.exact}
        score = self._yardstick.score(result)[0]
        self.points.append({"steps": steps, "seconds": paused_s - self._started_s, **figures, "score": score})
        self._started_s += time.perf_counter() - paused_s
        return self.points[-1]
