"""`train`: one recipe on one scenario."""

from collections.abc import Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any, Unpack

from baselines.agents import q_learning
from baselines.agents.curve import Curve
from baselines.agents.model_based import learner as model_based
from baselines.agents.recipes import Recipe, RecipeChanges, find_recipe
from baselines.agents.runs import Run, make_run
from ehdd_gym.errors import InputError, check_count, require
from ehdd_gym.progress import Progress, reporting
from ehdd_gym.scenario import Scenario
from solvers.adapters.target import Target, inspect_env
from solvers.core.hints import EnvLike, ScoringMethod
from solvers.core.notes import join_notes


def learner_for(recipe: Recipe) -> ModuleType:
    if recipe.is_tabular:
        return q_learning
    if recipe.is_told_structure:
        model_based.check(recipe)
        return model_based
    if recipe.algorithm == "JAX PPO":
        for package in ("jax", "optax"):
            require(package, "jax")
        from baselines.agents import jax_ppo

        jax_ppo.check(recipe)
        return jax_ppo
    require("stable_baselines3", "train")
    from baselines.agents import deep

    deep.algorithm_class(recipe)
    return deep


def scenario_to_train_on(target: Target, may_replay: bool = False) -> tuple[Scenario, str]:
    """Return it with a note on what it leaves out. An env that would teach something else is refused."""
    if target.replay and not may_replay:
        raise InputError(
            "env: recipes train on the scenario's chain, and only model-based, in train or compare, learns from a "
            "replay. Pass the scenario, without replay."
        )
    scenario, note = replace(target, replay=None).scenario_alone()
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
            Only `"model-based"` takes one that replays a trace, and its curve is then scored on that trace.
        algo: A recipe's name, such as `"ppo"`. By default the Stable-Baselines3 one that suits the scenario.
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
    recipe = algo if isinstance(algo, Recipe) else find_recipe(algo, target.scenario)
    recipe = recipe.changed(reward="sampled" if target.samples_reward else recipe.reward).changed(**changes)
    if steps is not None:
        recipe = recipe.changed(steps=check_count("steps", steps))
    scenario, note = scenario_to_train_on(target, may_replay=recipe.is_told_structure)
    replay = {"replay": target.replay.trace, "shared_sun": target.replay.shared_sun} if target.replay else {}
    (run,) = run_recipe(scenario, recipe, [seed], evaluations, Curve(method), progress, **replay)
    return run.with_note(join_notes(note, "It learnt from a replayed trace." * bool(replay)))


def run_recipe(
    scenario: Scenario,
    recipe: Recipe,
    seeds: Sequence[int],
    evaluations: int,
    curve: Curve,
    progress: bool,
    **replay: Any,
) -> list[Run]:
    """Return a run for each seed. Only a recipe that `trains_seeds_together` takes several, and they share the time."""
    recipe = recipe.fitted_to(scenario)
    if recipe.stochastic and (recipe.is_tabular or recipe.policy not in ("shared", "pooled")):
        raise InputError('stochastic: needs the "shared" or "pooled" policy. Score another with deterministic=False.')
    if max(check_count("seed", seed, 0) for seed in seeds) >= 2**32:
        raise InputError("seed: give a number below 2**32.")
    every = -(-recipe.steps // check_count("evaluations", evaluations))
    learner = learner_for(recipe)
    with Progress(f"Training {recipe.name}", progress) as bar:
        if recipe.trains_seeds_together:
            models = learner.learn_together(recipe, scenario, seeds, every, curve, bar)
        else:
            models = [learner.learn(recipe, scenario, *seeds, every, curve, bar, **replay)]
    runs = zip(seeds, models, curve.dealt_to(len(seeds)), strict=True)
    return [make_run(scenario, recipe, *run) for run in runs]
