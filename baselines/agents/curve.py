"""A policy's score over its training."""

import time
from typing import TYPE_CHECKING, Any

import numpy as np

from baselines.score_scale import ScoreScale, scale_for
from ehdd_gym.display.tables import as_frame
from ehdd_gym.errors import UnsettledError
from ehdd_gym.progress import reporting
from solvers.toolkit import EnvLike, EvaluationPlan, PolicyLike, Scoring, ScoringMethod, Target, inspect_env, score

if TYPE_CHECKING:
    import pandas


def _clocks_s() -> np.ndarray:
    return np.array([time.perf_counter(), time.process_time()])


def describe_score(point: dict[str, Any], digits: int) -> str:
    """Return a point's score as the end of a sentence. It never stands without the word on a broken limit."""
    score = "" if point.get("score") is None else f", score {point['score']:.{digits}f}"
    if point.get("kept_limit", True) or point["mean_power_mw"] is None:
        return score
    return f"{score}, {'perhaps ' * (point['kept_limit'] is None)}over its limit at {point['mean_power_mw']:.4g} mW"


class LearningCurve(list[dict[str, Any]]):
    """A list with a dict for each score that was taken."""

    def __repr__(self) -> str:
        if len(self) < 3:
            return super().__repr__()
        return f"[{self[0]!r}, ... {len(self) - 2:,} more ..., {self[-1]!r}]"

    def to_frame(self) -> "pandas.DataFrame":
        """A pandas frame with a row for each of them."""
        return as_frame(self)


class Curve:
    """`points` has steps, seconds and cpu_seconds (scoring not counted), value, error_bound, exact and score.

    Under a limit on the mean power it also has mean_power_mw and kept_limit.
    """

    def __init__(
        self, method: ScoringMethod = "auto", deterministic: bool = True, training_env: EnvLike | None = None
    ) -> None:
        self._training_env = training_env  # It is never stepped.
        self._options = Scoring(deterministic, method)
        self._scale: ScoreScale | None = None
        self._started_s = _clocks_s()
        self.points = LearningCurve()
        self.last_note = ""  # why the last point was simulated, and what it leaves out

    @reporting("Scoring the learning curve")
    def add(self, policy: PolicyLike, steps: int, env: EnvLike) -> dict[str, Any]:
        """`env` is looked at anew each time, since a wrapper's statistics move during training."""
        paused_s = _clocks_s()
        cost = dict(zip(("seconds", "cpu_seconds"), (paused_s - self._started_s).tolist(), strict=True))
        self.points.append({"steps": steps, **cost, **self._figures(policy, inspect_env(env))})
        self._started_s += _clocks_s() - paused_s
        return self.points[-1]

    def _figures(self, policy: PolicyLike, target: Target) -> dict[str, Any]:
        figures: dict[str, Any] = {"value": None, "error_bound": None, "exact": False, "score": None}
        if target.scenario.constraint == "mean":
            figures |= {"mean_power_mw": None, "kept_limit": None}
        try:
            self._scale = self._scale or scale_for(target, self._options)
            result = score(EvaluationPlan(policy, target, self._options, self._training_env))
        except UnsettledError as error:  # The point has no figures, and the training is not lost for that.
            self.last_note = str(error)
            return figures
        self.last_note = result.note
        figures |= {"value": result.value, "error_bound": result.error_bound, "exact": result.exact}
        if limit := self._scale.limit:
            figures |= {"mean_power_mw": result.mean_power_mw, "kept_limit": limit.is_kept(result)}
        return figures | {"score": self._scale.score(result)[0]}
