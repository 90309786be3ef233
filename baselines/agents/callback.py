"""A Stable-Baselines3 callback that logs the exact score."""

from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from baselines.agents.curve import Curve
from ehdd_gym.errors import InputError, check_count
from solvers.scoring.actor import Actor


class ScoreCallback(BaseCallback):
    """Scores the model every `every` env steps and at the end, as `ehdd/score` and `ehdd/value`.

    `history` lists the same figures. `env` is needed only if the training env has wrappers that `evaluate`
    cannot see through: pass a separate env, wrapped alike.
    """

    def __init__(self, every: int = 50_000, env: Any = None, verbose: int = 0) -> None:
        super().__init__(verbose)
        self._every, self._env = check_count("every", every), env
        self.history: list[dict[str, Any]] = []

    def _on_training_start(self) -> None:
        env = self.training_env if self._env is None else self._env
        judged = Actor(self.model, env).target
        if judged.unknown and judged.env is self.training_env:
            raise InputError(
                f"env: simulating through {', '.join(judged.unknown)} would disturb the training env. "
                "Pass ScoreCallback a separate env, wrapped alike."
            )
        self._curve = Curve(env)
        self._curve.points = self.history
        self._due = self.model.num_timesteps + self._every

    def _record(self) -> None:
        point = self._curve.add(self.model, self.model.num_timesteps, self._env or self.training_env)
        for name in ("score", "value"):
            if point[name] is not None:
                self.logger.record(f"ehdd/{name}", point[name])

    def _on_step(self) -> bool:
        # The last step is scored after the update that follows it.
        if self._due <= self.num_timesteps < self.model._total_timesteps:
            self._due += self._every * (1 + (self.num_timesteps - self._due) // self._every)
            self._record()
        return True

    def _on_training_end(self) -> None:
        self._record()
        self.logger.dump(self.model.num_timesteps)
