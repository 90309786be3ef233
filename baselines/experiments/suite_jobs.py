"""One run of the suite: an algorithm is trained on one id with one seed, while its steps are counted, and is scored."""

import hashlib
import importlib.util
import inspect
import json
import multiprocessing
import random
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from pydantic import BaseModel, ConfigDict, NonNegativeInt, ValidationError

from baselines.agents import training
from baselines.agents.curve import Curve
from baselines.agents.recipes import Recipe
from baselines.agents.runs import Run
from baselines.comparison.scale import scale_for
from baselines.policies.tuned_rule import RULE_ROW, tuned_rule_policy
from ehdd_gym.dynamics import StepCount
from ehdd_gym.errors import InputError
from ehdd_gym.files import FORMAT_VERSION, MAX_SETTINGS_BYTES, check_version, read_bytes
from ehdd_gym.registry import make_scenario
from solvers.adapters.target import inspect_env, is_readable
from solvers.core.hints import EnvLike, PolicyLike
from solvers.evaluation.plan import Scoring

FORMAT = "ehdd-suite-run"
# Stored runs are found by a hash of their recipe, which leaves these fields out at their defaults.
_HASHED_IF_SET = ("reward", "ordered_harvest", "final_settings", "stochastic")
_RECORD_NAME = "score.json"


class _Figures(BaseModel):
    """What a run's record holds, besides its format."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False, extra="forbid")

    steps: NonNegativeInt
    seconds: float
    cpu_seconds: float
    value: float
    error_bound: float
    exact: bool
    score: float
    mean_power_mw: float | None = None  # Version 4 has this and the next only under a limit on the mean power.
    kept_limit: bool | None = None
    all_steps_counted: bool
    note: str


@dataclass(frozen=True)
class Algorithm:
    name: str
    train: Callable[..., PolicyLike]
    version: str  # any text that changes when the training does
    deterministic: bool = True

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain pickle could not send a lambda or a notebook's function to a worker.
        return _unpickled, (cloudpickle.dumps(vars(self)),)


def _unpickled(fields: bytes) -> Algorithm:
    return Algorithm(**cloudpickle.loads(fields))


def _train_recipe(recipe: Recipe, env: gym.Env, steps: int, seed: int) -> Run:
    own_steps = training.learner_for(recipe).steps_within(recipe, inspect_env(env).scenario, steps)
    return training.train(env, recipe, seed=seed, steps=own_steps, evaluations=1, progress=False)


def recipe_algorithm(recipe: Recipe) -> Algorithm:
    training.learner_for(recipe)  # A missing extra is reported now, and not by each run.
    unset = {name for name in _HASHED_IF_SET if getattr(recipe, name) == Recipe.model_fields[name].default}
    version = json.dumps(recipe.model_dump(mode="json", exclude=unset), sort_keys=True)
    return Algorithm(recipe.name, partial(_train_recipe, recipe), version)


TUNED_RULE = Algorithm(RULE_ROW, tuned_rule_policy, version="1")


def keywords_for(train: Callable[..., PolicyLike], **offered: int) -> dict[str, int]:
    """Return those of `steps` and `seed` that the function has a parameter for, unless `partial` has set them."""
    signature, fixed = inspect.signature(train), train.keywords if isinstance(train, partial) else {}
    keywords = {name: value for name, value in offered.items() if name in signature.parameters and name not in fixed}
    try:
        signature.bind("env", **keywords)
    except TypeError as error:
        raise InputError(
            f"train: cannot be called with an env ({error}). Write it as train(env), with any of the further "
            "parameters steps and seed."
        ) from None
    return keywords


def _seeded_env(env_id: str, seed: int) -> gym.Env:
    """Return a new env. The global generators are seeded too, since a network's first weights come from those."""
    random.seed(seed)
    np.random.seed(seed)
    if importlib.util.find_spec("torch"):
        importlib.import_module("torch").manual_seed(seed)
    env = gym.make(env_id)
    env.reset(seed=seed)
    env.action_space.seed(seed)
    return env


def _processes_made() -> int:
    """Return how many `multiprocessing` has made before this call's own, which it numbers in their default names."""
    return int(re.split(r"[-:]", multiprocessing.Process().name)[-1]) - 1


@dataclass(frozen=True)
class SuiteJob:
    algorithm: Algorithm
    env_id: str
    budget_steps: int
    seed: int

    def __str__(self) -> str:
        return f"{self.env_id}, {self.algorithm.name}, seed {self.seed}"

    @property
    def folder_name(self) -> str:
        algorithm = self.algorithm
        decisive = [algorithm.name, algorithm.version, algorithm.deterministic, self.budget_steps]
        digest = hashlib.sha256(json.dumps(decisive).encode()).hexdigest()
        return f"{re.sub(r'[^A-Za-z0-9]+', '-', algorithm.name)[:40]}-{self.env_id}-{digest[:12]}-seed{self.seed}"

    @property
    def _has_mean_limit(self) -> bool:
        return make_scenario(self.env_id).constraint == "mean"

    def run(self) -> dict[str, bytes]:
        train, env = self.algorithm.train, _seeded_env(self.env_id, self.seed)
        scale_for(inspect_env(env), Scoring())  # It is kept, so the solve is no part of the training's time.
        curve, processes_before = Curve(deterministic=self.algorithm.deterministic), _processes_made()
        with StepCount() as count:
            policy = train(env, **keywords_for(train, steps=self.budget_steps, seed=self.seed))
        if policy is None:
            raise InputError("train: returned None. Return the trained policy, such as the model.")
        is_counted = _processes_made() == processes_before + 1
        # Stable-Baselines3 keeps a count too, which includes its worker processes and any earlier training.
        steps = max(count.steps, getattr(policy, "num_timesteps", 0))
        point = curve.add(policy, steps, self._scored_env(policy, env))
        if point["score"] is None:
            raise InputError(curve.last_note)
        record = {"format": FORMAT, "format_version": FORMAT_VERSION, **point}
        record |= {"all_steps_counted": is_counted, "note": curve.last_note}
        run_files = policy.files() if isinstance(policy, Run) else {}
        return run_files | {_RECORD_NAME: json.dumps(record, indent=1).encode()}

    def _scored_env(self, policy: Any, env: gym.Env) -> EnvLike:
        """Return a model's training env if that changes only what it sees, as stacked frames do."""
        if hasattr(policy, "get_env") and is_readable(own := policy.get_env()):
            trained = inspect_env(own)
            is_the_id = trained.scenario == make_scenario(self.env_id) and not trained.replay
            if is_the_id and trained.hidden_by and not trained.may_play_differently:
                return own
        # A policy may read the env that it was given. But a method that was replaced on it is no part of the id.
        return self.env_id if inspect_env(env).unknown else env

    def read(self, folder: Path) -> dict[str, Any]:
        """Return the run's figures."""
        file = folder / _RECORD_NAME
        try:
            record = dict(json.loads(read_bytes(file, MAX_SETTINGS_BYTES)))
        except (ValueError, TypeError):
            record = {}
        check_version(record.pop("format_version", FORMAT_VERSION), file)
        with suppress(ValidationError):
            if record.pop("format", None) == FORMAT and ("kept_limit" in record or not self._has_mean_limit):
                return _Figures.model_validate(record).model_dump()
        raise InputError(f"{file}: is damaged, or is not the record of a run of the suite.")
