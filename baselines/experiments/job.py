"""One run of a sweep or of the suite: an algorithm is trained on one scenario with one seed, and is scored."""

import hashlib
import importlib.util
import inspect
import json
import random
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

from baselines.agents.curve import Curve
from baselines.agents.recipes import Recipe
from baselines.agents.runs import Run
from baselines.experiments import records
from baselines.experiments.rules import over_budget
from baselines.experiments.watching import Watch, env_to_score_on
from ehdd_gym.errors import InputError
from ehdd_gym.registry import id_for
from ehdd_gym.scenario import Scenario
from solvers.core.hints import ScoringMethod

MAX_JOBS = 100_000

Train = Callable[..., Any]
Wrapper = Callable[[gym.Env], gym.Env]


def digest_of(decisive: list[Any]) -> str:
    """For a folder's name. It takes all that decides a result, so that a changed job never finds an old one."""
    return hashlib.sha256(json.dumps(decisive, sort_keys=True).encode()).hexdigest()[:12]


def keywords_for(train: Train, **offered: int) -> dict[str, int]:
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


def _seed_global_generators(seed: int) -> None:
    """A network's first weights come from those."""
    random.seed(seed)
    np.random.seed(seed)
    if importlib.util.find_spec("torch"):
        importlib.import_module("torch").manual_seed(seed)


def _policies_from(made: Any) -> Generator[Any, None, None]:
    """What a function returned or, from a generator, what it yields and any policy that it returns."""
    if not isinstance(made, Generator):
        yield made
    elif (last := (yield from made)) is not None:
        yield last


@dataclass(frozen=True)
class Job:
    scenario_name: str
    scenario: Scenario
    algorithm: str
    train: Recipe | Train
    seed: int
    folder_name: str
    budget_steps: int | None = None  # A sweep has none, and gives each recipe its own steps.
    method: ScoringMethod = "auto"
    deterministic: bool = True
    evaluations: int = 1  # A function chooses its own points, and a recipe holds its own reward and encodings.
    reward: str = "expected"
    wrappers: tuple[Wrapper, ...] = ()

    def __str__(self) -> str:
        return f"{self.scenario_name}, {self.algorithm}, seed {self.seed}"

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain pickle could not send a lambda or a notebook's function to a worker.
        return _unpickled, (cloudpickle.dumps(vars(self)),)

    def make_env(self) -> gym.Env:
        env = gym.make(id_for(self.scenario), reward=self.reward)
        for wrapper in self.wrappers:
            if not isinstance(env := wrapper(env), gym.Env):
                raise InputError(f"wrappers: each must take an env and return one, and {wrapper!r} does not.")
        return env

    def files_of(self, policy: Any, points: list[dict[str, Any]], note: str) -> dict[str, bytes]:
        """Return the files of the run's folder. They travel as bytes, so workers need no shared disk."""
        files = policy.files() if isinstance(policy, Run) else {}
        return files if self.budget_steps is None else files | records.score_file(points, note)

    def read(self, folder: Path) -> list[dict[str, Any]]:
        """Return the run's learning curve. It raises `InputError` if the files are damaged."""
        if self.budget_steps is None:
            return records.curve_of_run(folder)
        return records.curve_in_score_file(folder, self.scenario)

    def call_function(self, train: Train) -> dict[str, bytes]:
        _seed_global_generators(self.seed)
        env, policy = self.make_env(), None
        env.reset(seed=self.seed)
        env.action_space.seed(self.seed)
        with Watch(env) as watch:
            curve = Curve(self.method, self.deterministic)
            made = train(env, **keywords_for(train, steps=self.budget_steps or 0, seed=self.seed))
            with closing(_policies_from(made)) as policies:
                for policy in policies:
                    watch.check(policy)
                    # Stable-Baselines3 keeps a count too, which includes its worker processes and any earlier training.
                    steps = self._within_budget(max(watch.steps, int(getattr(policy, "num_timesteps", 0))))
                    curve.add(policy, steps, *env_to_score_on(policy, env, is_paused=isinstance(made, Generator)))
        self._within_budget(watch.steps)
        if not curve.points:
            raise InputError("train: yielded no policy. Yield the policy whenever it is to be scored.")
        return self.files_of(policy, curve.points, curve.last_note)

    def _within_budget(self, steps: int) -> int:
        if failure := over_budget(steps, self.budget_steps):
            raise InputError(failure)
        return steps


def _unpickled(fields: bytes) -> Job:
    return Job(**cloudpickle.loads(fields))
