"""The learner's loop: act on an optimistic plan, and plan again each time that the experience has grown by a share."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from pydantic import Field, NonNegativeFloat
from threadpoolctl import threadpool_limits

from baselines.agents.curve import Curve
from baselines.agents.model_based.briefing import Briefing, Experience
from baselines.agents.model_based.planning import Planner
from baselines.agents.recipes import Recipe
from ehdd_gym.dynamics import stream_keys
from ehdd_gym.envs.single import EHDDEnv
from ehdd_gym.field_types import Share
from ehdd_gym.progress import Progress
from ehdd_gym.resources import check_memory
from ehdd_gym.scenario import Scenario
from ehdd_gym.validation import Checked
from solvers.core.policy import SolvedPolicy
from solvers.core.rollouts import started_networks

_SLOTS_BEFORE_A_PLAN = 24
_TRIALS, _MOST_TRIAL_SLOTS = 128, 1000


class Settings(Checked):
    """recipes.toml has the values."""

    optimism: NonNegativeFloat  # the standard deviations that are added to each reward, in a plan that explores
    exploration: Share  # of the slots, in which one sensor's plan is changed at random
    growth: float = Field(gt=1, allow_inf_nan=False)  # of the experience, from one plan to the next
    margin: NonNegativeFloat  # the standard errors by which it aims below a limit on the mean power


def _changed_at_random(plan: np.ndarray, briefing: Briefing, generator: np.random.Generator) -> np.ndarray:
    """One sensor plans anew, and the others give way where the budget is short."""
    plan, sensor = plan.copy(), generator.integers(briefing.n_sensors)
    plan[sensor] = generator.integers(min(plan[sensor] + 2, briefing.largest_plan, briefing.most_total_units) + 1)
    while plan.sum() > briefing.most_total_units:
        plan[generator.choice(np.flatnonzero(plan * (np.arange(len(plan)) != sensor)))] -= 1
    return plan


def _power_error_mw(policy: SolvedPolicy, slots_seen: int, episodes_seen: int) -> float:
    """Return the standard error of the policy's mean power on the estimated model.

    It is about that of a mean which is measured over the same experience, whose episodes are independent.
    """
    generator = np.random.default_rng(0)  # It is not the learner's, so the points of a curve change no later step.
    policy, total_units = policy.drawing_from(generator), np.zeros(_TRIALS)
    networks = started_networks(policy.scenario, stream_keys(generator, _TRIALS))
    for _ in range(slots := min(math.ceil(slots_seen / episodes_seen), _MOST_TRIAL_SLOTS)):
        total_units += networks.step(policy.act(networks.states)).applied.sum(axis=1)
    return float(total_units.std()) * policy.scenario.unit_mw / math.sqrt(slots * slots_seen)


def learn_from(
    envs: Sequence[gym.Env], briefing: Briefing, settings: Settings, stops: Sequence[int], seed: int, progress: Progress
) -> Iterator[SolvedPolicy]:
    """Yield the best policy for the estimates, after each of so many steps. The envs take turns.

    Of an env it uses only `reset` and `step`.
    """
    planner, seen = Planner(briefing), Experience.blank(stops[-1], briefing.n_sensors)
    generator, limit_mw = np.random.default_rng(seed), briefing.power_budget_mw
    states = [env.reset(seed=seed + 2**32 * place)[0] for place, env in enumerate(envs)]
    exploring, next_plan, idle = None, _SLOTS_BEFORE_A_PLAN, np.zeros(briefing.n_sensors, int)
    episodes = len(envs)
    for slot in range(stops[-1]):
        if slot >= next_plan:
            progress.update(slot / stops[-1], f"{slot:,} steps")
            exploring = planner.plan(seen.first(slot), limit_mw, settings.optimism).drawing_from(generator)
            next_plan = math.ceil(settings.growth * slot)
        env, state = envs[slot % len(envs)], states[slot % len(envs)]
        plan = idle if exploring is None else exploring.act(state[None])[0]
        if exploring is None or generator.random() < settings.exploration:
            plan = _changed_at_random(plan, briefing, generator)
        next_state, reward, terminated, truncated, info = env.step(plan)
        states[slot % len(envs)] = continued = env.reset()[0] if terminated or truncated else next_state
        episodes += terminated or truncated
        outcome = info["action"], info["transmitted"], reward + info["penalty"], info["penalty"], next_state, continued
        for part, value in zip(seen, (state, plan, *outcome), strict=True):
            part[slot] = value

        if slot + 1 in stops:
            aim_mw = limit_mw
            if briefing.constraint == "mean":
                near = exploring or planner.plan(seen.first(slot + 1), limit_mw, 0.0)
                aim_mw = max(limit_mw - settings.margin * _power_error_mw(near, slot + 1, episodes), limit_mw / 2)
            yield planner.plan(seen.first(slot + 1), aim_mw)


def check(recipe: Recipe) -> None:
    recipe.check_fixed(policy="mlp", actions="raw", observations="raw", stochastic=False)
    recipe.check_fixed(ordered_harvest=True, reward_scale=1.0, anneal=True, final_settings={})
    Settings(**recipe.settings)


def within_budget(recipe: Recipe, scenario: Scenario, budget_steps: int) -> Recipe:
    Planner(Briefing.of(scenario))
    return recipe.changed(steps=budget_steps)


def learn(
    recipe: Recipe, scenario: Scenario, seed: int, every: int, curve: Curve, progress: Progress, **replay: Any
) -> SolvedPolicy:
    """`replay` holds the env's options for a trace. A site never starts again, so it learns in one long episode."""
    check_memory(200 * recipe.steps * scenario.n_sensors, f"steps: {recipe.steps:,} of {recipe.name}", "Give fewer.")
    options = {"reward": recipe.reward, "lifetime": "continuing" if replay else "fixed", **replay}
    envs = [EHDDEnv(scenario, **options) for _ in range(min(recipe.envs, recipe.steps))]
    scored_on = EHDDEnv(scenario, **replay) if replay else scenario
    stops = [*range(every, recipe.steps, every), recipe.steps]
    curve.restart()
    # BLAS's threads gain nothing on matrices this small, and a seed then gives one result on any core count.
    with threadpool_limits(1, "blas"):
        policies = learn_from(envs, Briefing.of(scenario), Settings(**recipe.settings), stops, seed, progress)
        for steps, policy in zip(stops, policies, strict=True):
            curve.add(policy, steps, scored_on)
    return policy
