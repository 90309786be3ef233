"""A Stable-Baselines3 callback that logs the exact score."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

from baselines.agents.curve import Curve
from ehdd_gym.errors import InputError, check_count
from solvers.toolkit import EnvLike, Scoring, ScoringMethod, match_with_warnings


class ScoreCallback(BaseCallback):
    """Scores a model as it learns, and logs `ehdd/score` and `ehdd/value`. `history` lists the same figures.

    Args:
        every: The env steps between scores. There is one at the end too.
        env: Needed only if the training env has wrappers that are not known: a separate env, wrapped alike.
        verbose: As for any Stable-Baselines3 callback.
        method: As for `solvers.evaluate`. From four sensors on, `"simulate"` is quicker.

    Example:
        >>> import ehdd_gym, stable_baselines3
        >>> scores = ScoreCallback(every=32)
        >>> _ = stable_baselines3.A2C("MlpPolicy", ehdd_gym.sb3_vec_env(n_sensors=1), n_steps=32).learn(64, scores)
        >>> [point["steps"] for point in scores.history]
        [32, 64]
    """

    def __init__(
        self, every: int = 50_000, env: EnvLike | None = None, verbose: int = 0, *, method: ScoringMethod = "auto"
    ) -> None:
        super().__init__(verbose)
        self._every, self._env = check_count("every", every), env
        self._method = Scoring(method=method).method
        self.history: list[dict[str, Any]] = []

    def _on_training_start(self) -> None:
        with self._scored_env() as env:
            matchup = match_with_warnings(self.model, env, Scoring())
        if matchup.is_played and matchup.target.env is self.training_env:
            raise InputError(
                f"env: scoring would have to play the training env in mid-rollout, as {matchup.reason_played}. "
                "Pass ScoreCallback a separate env, wrapped alike."
            )
        self._curve = Curve(self._method)
        self._curve.points = self.history
        self._due = self.model.num_timesteps + self._every
        self._last_step = self.locals["total_timesteps"]
        with self._scored_env() as env:
            n_points = math.ceil((self._last_step - self.model.num_timesteps) / self._every)
            self._curve.announce_a_long_wait(self.model, env, n_points)

    @contextmanager
    def _scored_env(self) -> Iterator[EnvLike]:
        """A separate env borrows the training env's statistics, which move as the model learns."""
        env = self.training_env if self._env is None else self._env
        trained = self.model.get_vec_normalize_env()
        own = unwrap_vec_normalize(env) if isinstance(env, VecEnv) else None
        if trained is None or own is None or not (trained.norm_obs and own.norm_obs):
            yield env
            return
        own_statistics, own.obs_rms = own.obs_rms, trained.obs_rms
        try:
            yield env
        finally:
            own.obs_rms = own_statistics

    def _record(self) -> None:
        with self._scored_env() as env:
            point = self._curve.add(self.model, self.model.num_timesteps, env)
        for name in ("score", "value"):
            if point[name] is not None:
                self.logger.record(f"ehdd/{name}", point[name])

    def _on_step(self) -> bool:
        # The last step is scored after the update that follows it.
        if self._due <= self.num_timesteps < self._last_step:
            self._due += self._every * (1 + (self.num_timesteps - self._due) // self._every)
            self._record()
        return True

    def _on_training_end(self) -> None:
        self._record()
        self.logger.dump(self.model.num_timesteps)
