"""`train`: one recipe on one scenario."""

from types import ModuleType
from typing import Unpack

from baselines.agents import q_learning
from baselines.agents.curve import Curve
from baselines.agents.recipes import Recipe, RecipeChanges, find_recipe
from baselines.agents.runs import Run, make_run
from ehdd_gym.errors import InputError, check_count, require
from ehdd_gym.progress import Progress, reporting
from ehdd_gym.scenario import Scenario
from solvers.adapters.target import Target, inspect_env
from solvers.core.hints import EnvLike, ScoringMethod


def learner_for(recipe: Recipe) -> ModuleType:
    if recipe.is_tabular:
        return q_learning
    require("stable_baselines3", "train")
    from baselines.agents import deep

    deep.algorithm_class(recipe)
    return deep


def scenario_to_train_on(target: Target) -> tuple[Scenario, str]:
    """Return it with a note on what it leaves out. An env that would teach something else is refused."""
    if target.replay:
        raise InputError("env: recipes train on the scenario's chain. Pass the scenario, without replay.")
    scenario, note = target.scenario_alone()
    if target.hidden_by:
        raise InputError(
            f"env: a recipe would learn from the true state, and not from what {target.hidden_by} shows. Train your "
            "own agent behind it or, if you mean the true state, pass env.unwrapped.scenario."
        )
    return scenario, note


@reporting("Training")
def train(
    env: EnvLike = "EHDD-v0",
    algo: str | Recipe | None = None,
    *,
    seed: int = 0,
    steps: int | None = None,
    evaluations: int = 8,
    method: ScoringMethod = "auto",
    progress: bool = True,
    **changes: Unpack[RecipeChanges],
) -> Run:
    """Train one of our recipes on the env's scenario, and score it on the way.

    Args:
        env: An env with any wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file.
        algo: A recipe's name, such as `"ppo"`. By default the best for the scenario.
        seed: Fixes the training.
        steps: Env steps to train for, in place of the recipe's.
        evaluations: The points on the learning curve.
        method: How those are scored, as for `solvers.evaluate`. From four sensors on, `"simulate"` is quicker.
        progress: Whether a long run reports on standard error.
        **changes: Other fields of the recipe, such as `envs=64` or `settings={"ent_coef": 0.0}`. With
            `reward="sampled"`, here or in the env, it learns from sampled rewards.

    Returns:
        A run with `.predict`, `.curve`, `.model` and `.save`.

    Example:
        >>> run = train("EHDD-Pair-v0", "q-learning", steps=2048, evaluations=2)
        >>> [point["steps"] for point in run.curve]
        [1024, 2048]
    """
    target = inspect_env(env)
    scenario, note = scenario_to_train_on(target)
    recipe = algo if isinstance(algo, Recipe) else find_recipe(algo, scenario)
    recipe = recipe.changed(reward="sampled" if target.samples_reward else recipe.reward).changed(**changes)
    if steps is not None:
        recipe = recipe.changed(steps=check_count("steps", steps))
    return run_recipe(scenario, recipe, seed, evaluations, Curve(method), progress).with_note(note)


def run_recipe(scenario: Scenario, recipe: Recipe, seed: int, evaluations: int, curve: Curve, progress: bool) -> Run:
    recipe = recipe.fitted_to(scenario)
    if recipe.stochastic and (recipe.is_tabular or recipe.policy not in ("shared", "pooled")):
        raise InputError('stochastic: needs the "shared" or "pooled" policy. Score another with deterministic=False.')
    if check_count("seed", seed, 0) >= 2**32:
        raise InputError("seed: give a number below 2**32.")
    every = -(-recipe.steps // check_count("evaluations", evaluations))
    learner = learner_for(recipe)
    with Progress(f"Training {recipe.name}", progress) as bar:
        model = learner.learn(recipe, scenario, seed, every, curve, bar)
    return make_run(scenario, recipe, seed, model, curve.points)
