"""A policy's score over its training."""

import time
from typing import Any

import numpy as np

import solvers
from baselines.yardstick import measure, yardstick_for
from solvers import targets


def _clocks_s() -> np.ndarray:
    return np.array([time.perf_counter(), time.process_time()])


class Curve:
    """`points` has steps, seconds and cpu_seconds (scoring not counted), value, error_bound, exact and score."""

    def __init__(self, env: Any) -> None:
        self._target = targets.inspect(env)
        self._yardstick: Any = None
        self._started_s = _clocks_s()
        self.points: list[dict[str, Any]] = []

    def add(self, policy: Any, steps: int, env: Any = None) -> dict[str, Any]:
        """`env` is looked at anew if given, since a wrapper's statistics move during training."""
        paused_s, target = _clocks_s(), self._target
        if self._yardstick is None:
            self._yardstick = measure(target) if target.replay_options else yardstick_for(target.scenario)
        result = solvers.evaluate(policy, target if env is None else env)
        cost = dict(zip(("seconds", "cpu_seconds"), (paused_s - self._started_s).tolist(), strict=True))
        figures = {"value": result.value, "error_bound": result.error_bound, "exact": result.exact}
        self.points.append({"steps": steps, **cost, **figures, "score": self._yardstick.score(result)[0]})
        self._started_s += _clocks_s() - paused_s
        return self.points[-1]
