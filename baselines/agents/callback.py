"""A Stable-Baselines3 callback that logs the exact score."""

from typing import Any

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, unwrap_vec_normalize

from baselines.agents.curve import Curve
from ehdd_gym.errors import check_count
from solvers.adapters.target import inspect_env
from solvers.core.hints import EnvLike, PolicyLike, ScoringMethod
from solvers.evaluation.plan import EvaluationPlan


def _with_statistics(env: Any, statistics: Any) -> VecEnv:
    """The same wrappers, but with these statistics in their `VecNormalize`. The originals stay as they are."""
    twin = object.__new__(type(env))
    is_normaliser = isinstance(env, VecNormalize)
    vars(twin).update(
        vars(env), **{"obs_rms": statistics} if is_normaliser else {"venv": _with_statistics(env.venv, statistics)}
    )
    return twin


class ScoreCallback(BaseCallback):
    """Score a Stable-Baselines3 model as it learns.

    It logs `ehdd/score` and `ehdd/value`, and its `history` lists the same figures.

    Args:
        every: The env steps between scores. There is one at the end too.
        env: An env to score on in place of the training env. It is needed where a wrapper has to be stepped, since
            scoring leaves the training just as it would be.
        verbose: As for any Stable-Baselines3 callback.
        method: As for `solvers.evaluate`. From four sensors on, `"simulate"` is quicker.
        deterministic: False scores the model's sampled actions, which a limit on the mean power can call for. Under
            that limit, `ehdd/mean_power_mw` is logged too.

    Example:
        >>> import ehdd_gym, stable_baselines3
        >>> scores = ScoreCallback(every=32)
        >>> _ = stable_baselines3.A2C("MlpPolicy", ehdd_gym.sb3_vec_env(n_sensors=1), n_steps=32).learn(64, scores)
        >>> [point["steps"] for point in scores.history]
        [32, 64]
    """

    def __init__(
        self,
        every: int = 50_000,
        env: EnvLike | None = None,
        verbose: int = 0,
        *,
        method: ScoringMethod = "auto",
        deterministic: bool = True,
    ) -> None:
        super().__init__(verbose)
        self._every, self._env = check_count("every", every), env
        self._curve = Curve(method, deterministic)
        self.history = self._curve.points

    def __repr__(self) -> str:
        return f"<ScoreCallback, every {self._every:,} steps, with {len(self.history):,} scores>"

    def _on_training_start(self) -> None:
        target = inspect_env(self._scored_env())
        EvaluationPlan(self.model, target, self._curve.options, self.training_env).check()
        target.warn_of_changes()
        self._curve.restart()
        self._due = self.model.num_timesteps + self._every
        self._last_step = self.locals["total_timesteps"]

    def _scored_env(self) -> EnvLike:
        """A separate env is scored with the training env's statistics, which move as the model learns."""
        trained = self.model.get_vec_normalize_env()
        own = unwrap_vec_normalize(self._env) if isinstance(self._env, VecEnv) else None
        if trained is not None and own is not None and trained.norm_obs and own.norm_obs:
            return _with_statistics(self._env, trained.obs_rms)
        return self.training_env if self._env is None else self._env

    def _scored_policy(self) -> PolicyLike:
        return self.model

    def _record(self) -> None:
        point = self._curve.add(self._scored_policy(), self.model.num_timesteps, self._scored_env(), self.training_env)
        for name in ("score", "value", "mean_power_mw"):
            if point.get(name) is not None:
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
