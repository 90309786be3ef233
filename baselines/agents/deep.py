"""Stable-Baselines3 models, built and trained from a recipe."""

import copy
import importlib.util
import inspect
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger

from baselines.agents.callback import ScoreCallback
from baselines.agents.curve import Curve, describe_score
from baselines.agents.likeliest import LikeliestPolicy
from baselines.agents.mean_power import SHARE_TO_MEET_LIMIT, meet_the_limit
from baselines.agents.pooled_policy import PooledPolicy
from baselines.agents.recipes import Recipe
from baselines.agents.sampled import SampledPolicy
from baselines.agents.shared_policy import SharedWeightPolicy
from baselines.agents.team_policy import TeamActorCritic
from ehdd_gym.dynamics import episode_slots
from ehdd_gym.envs.sb3 import EHDDVecEnv
from ehdd_gym.errors import InputError, MissingExtraError, check_choice, require
from ehdd_gym.model import build_model
from ehdd_gym.paths import check_writable
from ehdd_gym.progress import Progress
from ehdd_gym.resources import check_memory
from ehdd_gym.scenario import Scenario
from ehdd_gym.wrappers import DualAscent
from ehdd_gym.wrappers.multiplier import LearntMultiplier
from solvers.core.hints import PolicyLike
from solvers.core.policy import Policy
from solvers.core.tolerance import reward_unit

_POLICIES = {"shared": SharedWeightPolicy, "pooled": PooledPolicy, "team": TeamActorCritic}
_CALIBRATION_SLOTS, _ROLLOUTS_IN_A_SMALL_BUDGET = 20, 16
_DUAL_STEP, _DUAL_DECAY, _SHORT_EPISODE_SLOTS = 0.05, 0.3, 200
_ACTING_SETTINGS = (
    "policy_kwargs",
    "use_sde",
    "sde_sample_freq",
    "exploration_fraction",
    "exploration_initial_eps",
    "exploration_final_eps",
)


class _LinearFall:
    """A run's model.zip names this class, so it keeps its name and its module."""

    def __init__(self, start: float) -> None:
        self._start = start

    def __call__(self, progress_remaining: float) -> float:
        return self._start * max(progress_remaining, 0.0)


def algorithm_class(recipe: Recipe) -> Any:
    """It also checks the names of the recipe's settings."""
    package = "sb3_contrib" if recipe.algorithm == "MaskablePPO" else "stable_baselines3"
    algorithm = getattr(require(package, "train"), recipe.algorithm)
    known = set(inspect.signature(algorithm).parameters) - {"policy", "env", "seed", "gamma"}
    for name in recipe.settings:
        check_choice("settings", name, sorted(known))
    if recipe.settings.get("tensorboard_log") is not None:
        if importlib.util.find_spec("tensorboard") is None:
            raise MissingExtraError("settings: tensorboard_log needs TensorBoard. Run: pip install tensorboard")
        check_writable(Path(recipe.settings["tensorboard_log"], "events"))
    return algorithm


def _wants_log(recipe: Recipe) -> bool:
    return recipe.settings.get("tensorboard_log") is not None or bool(recipe.settings.get("verbose"))


def _behind_dual_ascent(env: EHDDVecEnv) -> Any:
    """The multiplier must move more slowly than the policy follows it, or the two swing ever wider."""
    scale = build_model(env.scenario).safe_multiplier / max(env.scenario.power_budget_mw, env.scenario.unit_mw)
    return DualAscent(env, step_size=_DUAL_STEP * scale or None, decay=_DUAL_DECAY)


def build(recipe: Recipe, scenario: Scenario, seed: int | None) -> Any:
    # A2C and SAC write into the policy_kwargs that they are given.
    settings = {"device": "cpu", **copy.deepcopy(recipe.settings)}
    stored_steps = settings.get("buffer_size", recipe.envs * settings.get("n_steps", 1))
    job = f"The {recipe.name} recipe's buffer at {scenario.n_sensors:,} sensors"
    check_memory(64 * int(stored_steps) * scenario.n_sensors, job, "Lower its envs or buffer_size.")
    # The multiplier moves once an episode, so a long one is cut to two time constants.
    slots = max(_SHORT_EPISODE_SLOTS, episode_slots(scenario.discount) // 5) if scenario.constraint == "mean" else None
    env = EHDDVecEnv(
        scenario, recipe.envs, recipe.actions, recipe.observations, max_episode_steps=slots, reward=recipe.reward
    )
    if recipe.anneal and "learning_rate" in settings:
        settings["learning_rate"] = _LinearFall(settings["learning_rate"])
    policy: Any = "MlpPolicy"
    if recipe.policy != "mlp":
        is_raw = recipe.actions == recipe.observations == "raw"
        if not (is_raw and recipe.algorithm in ("PPO", "A2C")):
            raise InputError(f'policy: "{recipe.policy}" needs PPO or A2C, with raw actions and observations.')
        policy, of_recipe = _POLICIES[recipe.policy], {"ordered_harvest": recipe.ordered_harvest}
        settings["policy_kwargs"] = {**of_recipe, **settings.get("policy_kwargs", {}), **policy.arguments(scenario)}
    paid: Any = _behind_dual_ascent(env) if scenario.constraint == "mean" else env
    model = algorithm_class(recipe)(policy, paid, gamma=scenario.discount, seed=seed, **settings)
    if not _wants_log(recipe):  # The default logger makes a temporary folder for every model.
        model.set_logger(Logger(None, []))
    return model


def _calibrate_rewards(env: EHDDVecEnv, spread: float) -> None:
    """Centre and scale the reward by the divergence that random actions collect."""
    env.reset()
    seen = []
    for _ in range(_CALIBRATION_SLOTS):
        _, _, _, infos = env.step(np.array([env.action_space.sample() for _ in range(env.num_envs)]))
        seen += [info["divergence"] for info in infos]
    least_spread = 1e-9 * reward_unit(build_model(env.scenario))
    env.reward_offset, env.reward_scale = float(np.mean(seen)), spread / max(float(np.std(seen)), least_spread)


@contextmanager
def _one_thread() -> Iterator[None]:
    """These networks are too small to gain from more, and a seed then gives one result on any core count."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class _Reporter(ScoreCallback):
    """`sampled` is scored in the model's place. `finish` trains on before the last score, and returns its steps."""

    def __init__(
        self, every: int, curve: Curve, progress: Progress, sampled: Policy | None, finish: Callable[[], int]
    ) -> None:
        super().__init__(every)
        self._curve, self.history = curve, curve.points
        self._progress, self._sampled, self._finish = progress, sampled, finish

    def _scored_policy(self) -> PolicyLike:
        return self._sampled or self.model

    @property
    def _has_limit(self) -> bool:
        return isinstance(self.training_env, LearntMultiplier)

    def _on_training_end(self) -> None:
        self.model.num_timesteps += self._finish()
        super()._on_training_end()

    def _on_step(self) -> bool:
        score = describe_score(self.history[-1], 3, self._has_limit) if self.history else ""
        self._progress.update(self.num_timesteps / self._last_step, f"{self.num_timesteps:,} steps{score}")
        return super()._on_step()


class _MovingSettings(BaseCallback):
    """Moves each of a recipe's `final_settings` there in a straight line, from its value in `settings`."""

    def __init__(self, recipe: Recipe, steps: int) -> None:
        super().__init__()
        self._recipe, self._steps = recipe, steps

    def _on_rollout_start(self) -> None:
        recipe, model = self._recipe, self.model
        share = min(model.num_timesteps / self._steps, 1)
        for name, final in recipe.final_settings.items():
            if recipe.anneal and name in recipe.settings:
                owner = getattr(model, "rollout_buffer", model) if name == "gae_lambda" else model
                setattr(owner, name, (1 - share) * recipe.settings[name] + share * final)

    def _on_step(self) -> bool:
        return True


def _share_to_meet_limit(recipe: Recipe, scenario: Scenario) -> float:
    can_meet_it = recipe.stochastic or (recipe.algorithm, recipe.actions) == ("MaskablePPO", "discrete")
    return SHARE_TO_MEET_LIMIT if can_meet_it and scenario.constraint == "mean" else 0


def within_budget(recipe: Recipe, scenario: Scenario, budget_steps: int) -> Recipe:
    """Return the recipe that takes as much of a budget of env steps as it can, and no more.

    It first measures the reward's scale, and then learns in whole rollouts. If two do not fit, it gets fewer envs.
    """
    slots, learning_share = (
        recipe.settings.get("n_steps", recipe.settings.get("train_freq", 1)),
        1 - _share_to_meet_limit(recipe, scenario),
    )

    def rollouts_with(envs: int) -> int:
        return int(learning_share * (budget_steps - _CALIBRATION_SLOTS * envs)) // (envs * slots)

    envs, settings = recipe.envs, {}
    if rollouts_with(envs) < 2:
        while envs > 1 and rollouts_with(envs) < _ROLLOUTS_IN_A_SMALL_BUDGET:
            envs //= 2
        if "batch_size" in recipe.settings and "n_steps" in recipe.settings:
            settings["batch_size"] = max(recipe.settings["batch_size"] * envs // recipe.envs, 2)
    if (steps := rollouts_with(envs) * envs * slots) < 1:
        raise InputError(f"steps: {budget_steps:,} are too few for one update of {recipe.name}. Give 100 or more.")
    # Rounding must not leave a step over for another rollout.
    steps = steps if learning_share == 1 else int((steps - 1) / learning_share)
    return recipe.changed(steps=steps, envs=envs, settings=settings)


def learn(recipe: Recipe, scenario: Scenario, seed: int, every: int, curve: Curve, progress: Progress) -> Any:
    """Return the trained model. It is added to the curve after `every` so many steps, and at the end."""
    with _one_thread():
        model = build(recipe, scenario, seed)
        sampled = SampledPolicy(scenario, model.policy) if recipe.stochastic else None
        share = _share_to_meet_limit(recipe, scenario)
        last_steps = int(share * recipe.steps)

        def finish() -> int:
            if not last_steps:
                return 0
            return meet_the_limit(
                sampled or LikeliestPolicy(scenario, recipe, model), last_steps, seed, model.get_env().multiplier > 0
            )

        reporter = _Reporter(math.ceil((1 - share) * every), curve, progress, sampled, finish)
        _calibrate_rewards(model.get_env().unwrapped, recipe.reward_scale)
        quiet = {} if _wants_log(recipe) else {"log_interval": None}
        steps = recipe.steps - last_steps
        model.learn(steps, callback=[_MovingSettings(recipe, steps), reporter], **quiet)
        model.logger.close()
    return model


def restore(recipe: Recipe, scenario: Scenario, weights: dict[str, np.ndarray], steps_trained: int) -> Any:
    """A model that acts as the saved one did. Of the settings, only those that shape its actions are used."""
    settings = {name: value for name, value in recipe.settings.items() if name in _ACTING_SETTINGS}
    acting_recipe = Recipe(**{**dict(recipe), "envs": 1, "settings": settings | _small_buffer(recipe)})
    with torch.random.fork_rng(devices=[]):
        model = build(acting_recipe, scenario, None)
    model.policy.load_state_dict({name: torch.from_numpy(array) for name, array in weights.items()})
    if recipe.algorithm == "DQN":
        model.exploration_rate = model.exploration_schedule(1 - steps_trained / recipe.steps)
    return model


def _small_buffer(recipe: Recipe) -> dict[str, int]:
    return {"buffer_size": 1} if recipe.algorithm in ("DQN", "SAC") else {}
