"""A sweep file, expanded into jobs."""

import re
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field

from baselines.agents.recipes import Recipe, find_recipe
from baselines.agents.training import learner_for, scenario_to_train_on
from baselines.experiments.job import MAX_JOBS, Job, digest_of
from ehdd_gym.dynamics import check_reward_option
from ehdd_gym.errors import InputError
from ehdd_gym.files import read_toml
from ehdd_gym.paths import PathLike
from ehdd_gym.registry import PRESETS, make_scenario, own_spec
from ehdd_gym.scenario import Scenario
from ehdd_gym.validation import Checked, Whole
from solvers.adapters.target import inspect_env

Seed = Annotated[Whole, Field(ge=0, lt=2**32)]
Count = Annotated[Whole, Field(ge=1)]


class _Grid(Checked):
    scenarios: tuple[Any, ...] = Field(min_length=1)
    algorithms: tuple[str, ...] = Field(min_length=1)
    seeds: tuple[Seed, ...] = Field(min_length=1)
    steps: Count | None = None
    reward: Literal["expected", "sampled"] | None = None
    evaluations: Count = 8
    method: Literal["auto", "simulate"] = "auto"
    recipes: dict[str, dict[str, Any]] = Field(default_factory=dict)
    also: tuple[dict[str, Any], ...] = ()


class _Problem(NamedTuple):
    name: str
    scenario: Scenario
    reward: str | None  # None leaves it to the recipe


def _problem(entry: Any, folder: Path, overrides: dict[str, Any], reward: str | None) -> _Problem:
    """An id, a path from the sweep file's folder, or a table with `name`, `base`, `reward` and fields."""
    fields = dict(entry) if isinstance(entry, dict) else {"base": entry}
    base, name = fields.pop("base", "EHDD-v0"), fields.pop("name", None)
    reward = fields.pop("reward", reward)
    if not isinstance(base, str):
        raise InputError(f"scenarios: give an id, a path or a table, not {base!r}.")
    try:
        is_id = base in PRESETS or (not (folder / base).exists() and (own_spec(base) or re.fullmatch(r"[\w:-]+", base)))
        source = scenario_to_train_on(inspect_env(base))[0] if is_id else folder / base.replace("\\", "/")
        scenario = make_scenario(source, **{**fields, **overrides})
    except InputError as error:
        raise InputError(f"scenarios: {error}") from None
    changes = [f"{key}={value}" for key, value in {**fields, **overrides}.items()]
    changes += ["reward=sampled"] if reward == "sampled" else []
    if reward is None and is_id and (spec := own_spec(base)):
        reward = spec.kwargs.get("reward")
    return _Problem(" ".join([base, *changes]) if name is None else str(name), scenario, reward)


def _recipe(name: str, grid: _Grid) -> Recipe:
    try:
        recipe = find_recipe(name).changed(**({} if grid.steps is None else {"steps": grid.steps}))
    except InputError as error:
        raise InputError(str(error).replace("algo:", "algorithms:", 1)) from None
    for key, changes in grid.recipes.items():
        try:
            if find_recipe(key).name == recipe.name:
                if "name" in changes:
                    raise InputError("name: cannot be changed. Remove it.")
                recipe = recipe.changed(**changes)
                learner_for(recipe)
        except InputError as error:
            raise InputError(f"recipes.{key}: {error}") from None
    return recipe


def _job(problem: _Problem, recipe: Recipe, seed: int, grid: _Grid) -> Job:
    recipe = recipe.changed(reward=problem.reward or recipe.reward)
    check_reward_option(problem.scenario, recipe.reward)
    # Fields at their defaults are left out, so that a field added later changes no hash.
    parts = [part.model_dump(mode="json", exclude_defaults=True) for part in (problem.scenario, recipe)]
    scoring = [grid.evaluations] if grid.method == "auto" else [grid.evaluations, grid.method]
    folder_name = f"{recipe.name}-{digest_of([*parts, *scoring])}-seed{seed}"
    return Job(
        problem.name,
        problem.scenario,
        recipe.name,
        recipe,
        seed,
        folder_name,
        method=grid.method,
        evaluations=grid.evaluations,
    )


def read_plan(path: PathLike, **overrides: Any) -> list[Job]:
    """Every job, checked before any runs. `overrides` are scenario fields for all of them."""
    table, _ = read_toml(path)
    jobs: dict[tuple[str, str], Job] = {}
    try:
        first = _Grid(**table)
        # Each [[also]] table is another grid, with the top level's keys as its defaults.
        for grid in [first, *(_Grid(**{**table, "also": (), **extra}) for extra in first.also)]:
            if len(jobs) + len(grid.scenarios) * len(grid.algorithms) * len(grid.seeds) > MAX_JOBS:
                raise InputError(f"seeds: the sweep has over {MAX_JOBS:,} runs. Split it.")
            problems = [_problem(entry, Path(path).parent, overrides, grid.reward) for entry in grid.scenarios]
            recipes = [_recipe(name, grid) for name in grid.algorithms]
            for problem, recipe, seed in product(problems, recipes, grid.seeds):
                job = _job(problem, recipe, seed, grid)
                jobs[problem.name, job.folder_name] = job
        _check_names(list(jobs.values()))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return list(jobs.values())


def _check_names(jobs: list[Job]) -> None:
    """Runs that the report will pool must differ in their seed alone."""
    pooled: dict[Any, Any] = {}
    for job in jobs:
        training = job.train, job.evaluations, job.method
        own = {job.scenario_name: job.scenario, (job.scenario_name, job.algorithm): training}
        if any(pooled.setdefault(key, value) != value for key, value in own.items()):
            raise InputError(f"scenarios: {job.scenario_name!r} names two different set-ups. Give each its own name.")
