"""The arguments of `score_suite`, checked and expanded into jobs."""

import json
import numbers
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import cloudpickle

from baselines.agents import training
from baselines.agents.recipes import Recipe, find_recipe
from baselines.experiments.job import MAX_JOBS, Job, Train, digest_of, keywords_for
from baselines.policies.tuned_rule import RULE_ROW, tuned_rule_policy
from ehdd_gym.dynamics import check_reward_option
from ehdd_gym.errors import InputError, check_count
from ehdd_gym.registry import SUITE, id_for, make_scenario, own_spec
from ehdd_gym.scenario import Scenario
from solvers.adapters.target import inspect_env

_POINTS_OF_A_RECIPE = 5
# Stored runs are found by a hash of their recipe, which leaves these fields out at their defaults.
_HASHED_IF_SET = ("reward", "ordered_harvest", "final_settings", "stochastic")


def name_of(function: Any) -> str:
    return getattr(getattr(function, "func", function), "__name__", type(function).__name__).strip("<>")


def checked_algorithms(train: Any, name: str | None) -> dict[str, Recipe | Train]:
    if isinstance(train, Mapping) and (name is not None or not train):
        raise InputError("train: a dict needs one or more algorithms, and has their names. Leave out name.")
    algorithms: dict[str, Recipe | Train] = {}
    for given_name, own in train.items() if isinstance(train, Mapping) else [(name, train)]:
        own = find_recipe(own) if isinstance(own, str) else own
        if isinstance(own, Recipe):
            training.learner_for(own)  # A missing extra is reported now, and not by each run.
        elif callable(own) and not hasattr(own, "predict"):
            keywords_for(own, steps=0, seed=0)
        else:
            raise InputError(
                "train: give a function from an env to a trained policy, a recipe's name, or a dict of those, not "
                f"{type(own).__name__}. To score a policy that is trained already, use baselines.compare."
            )
        own_name = str(given_name or (own.name if isinstance(own, Recipe) else name_of(own)))
        if own_name in (RULE_ROW, *algorithms):
            raise InputError(f"name: the report already has a row called {own_name!r}. Choose another.")
        algorithms[own_name] = own
    return algorithms


def checked_seeds(seeds: int | Iterable[int]) -> list[int]:
    if isinstance(seeds, numbers.Number | str) or not isinstance(seeds, Iterable):
        seeds = range(1, check_count("seeds", seeds) + 1)
    checked: list[int] = []
    for seed in seeds:
        checked.append(check_count("seeds", seed, 0))
        if len(checked) * len(SUITE) > MAX_JOBS:
            raise InputError(f"seeds: would make over {MAX_JOBS:,} runs. Give fewer.")
    if not checked or len(set(checked)) < len(checked) or max(checked) >= 2**32:
        raise InputError("seeds: give one or more different seeds, each below 2**32.")
    return checked


def checked_scenarios(ids: Any, reward: str) -> dict[str, Scenario]:
    """By name. A dict is one scenario if a key of it is a field, and otherwise holds names."""
    is_named = isinstance(ids, Mapping) and Scenario.model_fields.keys().isdisjoint(ids)
    is_one = isinstance(ids, str | Scenario | Mapping) or not isinstance(ids, Iterable)
    scenarios: dict[str, Scenario] = {}
    for name, source in ids.items() if is_named else [(None, own) for own in ([ids] if is_one else ids)]:
        try:
            scenario = make_scenario(source)
        except InputError as error:
            raise InputError(f"ids: {str(error).removeprefix('scenario: ')}") from None
        if (spec := own_spec(source)) and spec.kwargs.get("reward", reward) != reward:
            raise InputError(f"ids: {source!r} has the {spec.kwargs['reward']} reward. Give that as reward too.")
        if name is None:
            is_text = isinstance(source, str | os.PathLike)
            name = os.fspath(source).removeprefix("ehdd_gym:") if is_text else f"scenario {len(scenarios) + 1}"
        if name in SUITE and scenario != make_scenario(name):
            raise InputError(f"ids: {name!r} is the name of another scenario, in the suite. Choose your own.")
        if twin := [own for own in scenarios if scenarios[own] == scenario and own != name]:
            raise InputError(f"ids: {name!r} is the same scenario as {twin[0]!r}, and would count twice. Leave it out.")
        scenarios[str(name)] = scenario
    if not scenarios:
        raise InputError("ids: give one or more scenarios, or leave it out for all of ehdd_gym.SUITE.")
    return scenarios


def folder_prefix(algorithm: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "-", algorithm)[:40]


def _planned(job: Job) -> Job:
    """Return the job with its folder's name, and with a recipe fitted to its budget."""
    decisive: list[Any] = [job.algorithm, "1", job.deterministic, job.budget_steps]
    if isinstance(recipe := job.train, Recipe):
        recipe = recipe.changed(reward="sampled") if job.reward == "sampled" else recipe
        unset = {name for name in _HASHED_IF_SET if getattr(recipe, name) == Recipe.model_fields[name].default}
        decisive[1] = json.dumps(recipe.model_dump(mode="json", exclude=unset), sort_keys=True)
        fitted = training.learner_for(recipe).within_budget(recipe, job.scenario, job.budget_steps)
        job = replace(job, train=fitted, evaluations=_POINTS_OF_A_RECIPE)
    elif job.reward == "sampled" or job.wrappers:
        decisive += [job.reward, *map(name_of, job.wrappers)]
    folder_name = f"{folder_prefix(job.algorithm)}-{id_for(job.scenario)}-{digest_of(decisive)}-seed{job.seed}"
    return replace(job, folder_name=folder_name)


def suite_jobs(
    algorithms: dict[str, Recipe | Train], scenarios: dict[str, Scenario], seeds: list[int], steps: int, **options: Any
) -> list[Job]:
    """Every job, checked before any runs. `options` are further fields of each."""
    if len(algorithms) * len(scenarios) * len(seeds) > MAX_JOBS:
        raise InputError(f"seeds: would make over {MAX_JOBS:,} runs. Give fewer.")
    job = partial(Job, folder_name="", budget_steps=steps)
    # Every id gets its first seed before any gets a second, so a fault on one id shows early.
    runs = product(algorithms.items(), seeds, scenarios.items())
    jobs = [job(*problem, *algorithm, seed, **options) for algorithm, seed, problem in runs]
    for first in jobs[: len(scenarios)]:
        check_reward_option(first.scenario, first.reward)
        if first.wrappers:
            target = inspect_env(first.make_env())
            if any(isinstance(own, Recipe) for own in algorithms.values()):
                training.scenario_to_train_on(target)
    jobs += [job(*problem, RULE_ROW, tuned_rule_policy, 0) for problem in scenarios.items()]
    return list(map(_planned, jobs))


def check_sendable(jobs: list[Job]) -> None:
    try:
        cloudpickle.dumps([(job.train, job.wrappers) for job in jobs])
    except Exception as error:  # An object can refuse to be pickled in too many ways to list.
        raise InputError(f"train: cannot be sent to a worker ({error}). Leave out workers and scheduler.") from None
