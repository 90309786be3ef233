"""A policy's score over its training."""

import time
from typing import TYPE_CHECKING, Any

import numpy as np

from baselines.comparison.scale import ScoreScale, scale_for
from ehdd_gym.display.tables import as_frame
from ehdd_gym.errors import UnsettledError
from ehdd_gym.progress import reporting
from solvers.adapters.target import Target, inspect_env
from solvers.core.hints import EnvLike, PolicyLike, ScoringMethod
from solvers.evaluation.plan import EvaluationPlan, Scoring
from solvers.evaluation.value import score

if TYPE_CHECKING:
    import pandas

_CLOCKS = ("seconds", "cpu_seconds")
FIGURES = ("value", "error_bound", "exact", "score", "score_error", "mean_power_mw", "kept_limit")


def _clocks_s() -> np.ndarray:
    return np.array([time.perf_counter(), time.process_time()])


def describe_score(point: dict[str, Any], digits: int, has_limit: bool) -> str:
    """Return a point's score as the end of a sentence. It never stands without the word on a broken limit."""
    score = "" if point.get("score") is None else f", score {point['score']:.{digits}f}"
    if not has_limit or point.get("kept_limit") or point.get("mean_power_mw") is None:
        return score
    return f"{score}, {'perhaps ' * (point['kept_limit'] is None)}over its limit at {point['mean_power_mw']:.4g} mW"


class LearningCurve(list[dict[str, Any]]):
    """A list with a dict for each score that was taken."""

    def __repr__(self) -> str:
        if len(self) < 2:
            return super().__repr__()
        return f"[... {len(self) - 1:,} earlier ..., {self[-1]!r}]"

    def to_frame(self) -> "pandas.DataFrame":
        """A pandas frame with a row for each of them."""
        return as_frame(self)


class Curve:
    """Each of its `points` has steps, seconds and cpu_seconds (scoring not counted), and the `FIGURES`."""

    def __init__(self, method: ScoringMethod = "auto", deterministic: bool = True) -> None:
        self.options = Scoring(deterministic, method)
        self.restart()
        self.points = LearningCurve()
        self.last_note = ""  # why the last point was simulated, and what it leaves out

    def restart(self) -> None:
        """For the start of a training, which may be on another env than the last."""
        self._scale: ScoreScale | None = None
        self._started_s = _clocks_s()

    @reporting("Scoring the learning curve")
    def add(self, policy: PolicyLike, steps: int, env: EnvLike, training_env: EnvLike | None = None) -> dict[str, Any]:
        """`env` is looked at anew each time, since a wrapper's statistics move. `training_env` is never stepped."""
        paused_s = _clocks_s()
        cost = dict(zip(_CLOCKS, (paused_s - self._started_s).tolist(), strict=True))
        self.points.append({"steps": steps, **cost, **self._figures(policy, inspect_env(env), training_env)})
        self._started_s += _clocks_s() - paused_s
        return self.points[-1]

    def dealt_to(self, n_runs: int) -> list[list[dict[str, Any]]]:
        """Return the curves of runs that trained together and were added in turn. Each gets its share of the time."""
        points = [point | {name: point[name] / n_runs for name in _CLOCKS} for point in self.points]
        return [points[first::n_runs] for first in range(n_runs)]

    def _figures(self, policy: PolicyLike, target: Target, training_env: EnvLike | None) -> dict[str, Any]:
        try:
            self._scale = self._scale or scale_for(target, self.options)
            result = score(EvaluationPlan(policy, target, self.options, training_env))
        except UnsettledError as error:  # The point has no figures, and the training is not lost for that.
            self.last_note = str(error)
            return dict.fromkeys(FIGURES)
        self.last_note, (own_score, score_error) = result.note, self._scale.score(result)
        return {
            "value": result.value,
            "error_bound": result.error_bound,
            "exact": result.exact,
            "score": own_score,
            "score_error": score_error,
            "mean_power_mw": result.mean_power_mw,
            "kept_limit": self._scale.limit.is_kept(result) if self._scale.limit else None,
        }
