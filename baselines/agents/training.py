"""`train`: one recipe on one scenario."""

from typing import Any

from baselines.agents import q_learning
from baselines.agents.recipes import Recipe, find_recipe
from baselines.agents.runs import Run
from ehdd_gym.errors import InputError, check_count, require
from solvers.core.progress import Progress
from solvers.envs.target import inspect_env


def learner_for(recipe: Recipe) -> Any:
    if recipe.algorithm == "Q-learning":
        return q_learning
    require("stable_baselines3", "train")
    from baselines.agents import deep

    deep.algorithm_class(recipe)
    return deep


def train(
    env: Any = "EHDD-v0",
    algo: str | Recipe | None = None,
    *,
    seed: int = 0,
    steps: int | None = None,
    evaluations: int = 8,
    progress: bool = True,
    **changes: Any,
) -> Run:
    """Train a recipe, by default the best, on the env's scenario; score it `evaluations` times on the way.

    `steps` and `changes` replace fields of the recipe, such as `envs=64` or `settings={"ent_coef": 0.0}`.
    """
    target = inspect_env(env)
    if target.replay:
        raise InputError("env: recipes train on the scenario's chain. Pass the scenario, without replay.")
    changes |= {} if steps is None else {"steps": check_count("steps", steps)}
    recipe = (algo if isinstance(algo, Recipe) else find_recipe(algo)).changed(**changes)
    if check_count("seed", seed, 0) >= 2**32:
        raise InputError("seed: give a number below 2**32.")
    every = -(-recipe.steps // check_count("evaluations", evaluations))
    learner = learner_for(recipe)
    note = target.warn_of_changes("The recipe is trained and scored on the scenario alone, without that.")
    with Progress(f"Training {recipe.name}", progress) as bar:
        model, curve = learner.learn(recipe, target.scenario, seed, every, bar)
    return Run(target.scenario, recipe, seed, model, curve).with_note(note)
