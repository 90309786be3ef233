"""Tabular Q-learning on the local problem, with the multiplier learnt by dual ascent.

Each sensor sees its own state and is paid its own divergence less the price of its own power, as in
`parallel_env` under `constraint="price"`. The detection reward has no such parts, so each is paid
all of it. Identical sensors share a table.

    Q-learning:               target = r + η max Q(next state)
    Differential Q-learning:  target = r − R̄ + max Q(next state)

The second is for the long-run criterion (Wan, Naik and Sutton, "Learning and planning in average-reward Markov decision
processes", 2021). Its estimate R̄ of the gain moves in proportion to the changes in the table, and it never restarts.
"""

import numpy as np

from baselines.agents.curve import Curve
from baselines.agents.recipes import Recipe
from ehdd_gym.dynamics import Networks, Slot, episode_slots, stream_keys
from ehdd_gym.errors import check_choice
from ehdd_gym.model import Model, build_model, trimmed
from ehdd_gym.progress import Progress
from ehdd_gym.resources import check_memory
from ehdd_gym.scenario import Scenario
from ehdd_gym.spaces import split_states
from solvers.core.policy import Policy
from solvers.core.tolerance import without_noise

SETTINGS = ("exploration", "rate_decay", "multiplier_step")


class TabularPolicy(Policy):
    """Each sensor's best action in its table, trimmed to the budget unless no slot has one."""

    def __init__(self, scenario: Scenario, table: np.ndarray) -> None:
        if table.shape != table_shape(scenario):
            raise ValueError("the table does not fit its scenario")
        self.scenario, self.table = scenario, table

    def act(self, states: np.ndarray) -> np.ndarray:
        units = self.physics.sensor_entries(self.table.argmax(axis=-1), states)
        return units if self.scenario.constraint in ("price", "mean") else trimmed(self.physics.budget, units)


def table_shape(scenario: Scenario) -> tuple[int, ...]:
    return build_model(scenario).n_kinds, *scenario.sensor_shape, scenario.battery_capacity + 1


def _blank_table(model: Model) -> np.ndarray:
    """0 for each plan that the battery can pay for, and −∞ for the others."""
    shape = table_shape(model.scenario)
    is_allowed = np.arange(shape[-1]) <= model.battery.most_units[:, :, None, None, None]
    return np.zeros(shape) + np.where(is_allowed, 0.0, -np.inf)


def _update(
    table: np.ndarray, updates: np.ndarray, entries: np.ndarray, targets: np.ndarray, rate_decay: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the entries that moved, and how far. All four arrays are flat.

    The visits to an entry in one slot make one update, towards their mean target.
    """
    visits = np.bincount(entries, minlength=len(table))
    seen = np.flatnonzero(visits)
    mean_target = np.bincount(entries, targets)[seen] / visits[seen]
    updates[seen] += 1
    changes = (mean_target - table[seen]) / updates[seen] ** rate_decay
    table[seen] += changes
    return seen, changes


def _own_gains(model: Model, last_levels: np.ndarray, played: Slot) -> np.ndarray:
    """What each sensor is paid before the price of its power, less what it would be for idling."""
    if not model.has_summed_reward:
        gains = played.rewards[:, None] - model.slot_reward.idle
    else:
        paid = model.summed_reward.of_sensors(last_levels, played.applied)
        paid = paid if played.sampled_rewards is None else played.sampled_rewards
        gains = paid - model.reward[model.kind, last_levels, 0]
    return without_noise(gains, model.slot_reward.largest_gain, 1e-9)


def within_budget(recipe: Recipe, scenario: Scenario, budget_steps: int) -> Recipe:
    """Return the recipe that takes as much of a budget of env steps as it can, and no more."""
    envs = min(recipe.envs, budget_steps)
    return recipe.changed(envs=envs, steps=budget_steps // envs * envs)


def learn(recipe: Recipe, scenario: Scenario, seed: int, every: int, curve: Curve, progress: Progress) -> TabularPolicy:
    is_differential = recipe.algorithm == "Differential Q-learning"
    for name in recipe.settings:
        check_choice("settings", name, (*SETTINGS, "gain_step") if is_differential else SETTINGS)
    exploration, rate_decay, multiplier_step = (recipe.settings[name] for name in SETTINGS)
    shape, generator = table_shape(scenario), np.random.default_rng(seed)
    check_memory(48 * int(np.prod(shape)), "The Q table", "Use the shared-ppo recipe.")
    networks = Networks(scenario.replace(constraint="price", multiplier=0.0), recipe.envs, reward=recipe.reward)
    networks.streams[:] = stream_keys(generator, recipe.envs)
    model, table = networks.model, _blank_table(networks.model)
    policy, updates = TabularPolicy(scenario, table), np.zeros(table.size)
    curve.restart()
    fixed_price = scenario.constraint == "price"
    multiplier = (scenario.multiplier or 0.0) if fixed_price else 0.0
    limit_units = policy.physics.limit_units  # The scenario's own, since `model` only prices the power.
    price_step = multiplier_step * model.safe_multiplier
    slots = -(-recipe.steps // recipe.envs)
    discount, episode = (1.0, slots) if is_differential else (scenario.discount, episode_slots(scenario.discount))
    # R̄ for each kind. Many entries move in one slot, so the step is shared among all those that a kind can have.
    mean_rewards, gain_step = np.zeros(model.n_kinds), recipe.settings.get("gain_step", 1.0) / table[0].size
    for slot in range(slots):
        if slot % episode == 0:
            networks.restart()
        states = networks.states.copy()
        best = model.sensor_entries(table.argmax(axis=-1), states)
        explores = generator.random(best.shape) < exploration
        played = networks.step(np.where(explores, generator.integers(model.most_units(states) + 1), best))

        parts, applied = split_states(states), played.applied
        reward = _own_gains(model, parts.channel_levels, played) - multiplier * scenario.unit_mw * applied
        targets = (
            reward - mean_rewards[model.kind] + discount * model.sensor_entries(table.max(axis=-1), networks.states)
        )
        entries = np.ravel_multi_index((model.kind, *parts, applied), shape)
        moved, changes = _update(table.ravel(), updates, entries.ravel(), targets.ravel(), rate_decay)
        if is_differential:
            mean_rewards += gain_step * np.bincount(moved // table[0].size, changes, model.n_kinds)
        if not fixed_price:
            excess = (best.sum(axis=1).mean() - limit_units) * scenario.unit_mw
            excess /= max(scenario.power_budget_mw, scenario.unit_mw)
            multiplier = max(0.0, multiplier + price_step / (1 + slot) ** 0.5 * float(excess))

        steps = (slot + 1) * recipe.envs
        progress.update(slot / slots, f"{steps:,} steps")
        if slot == slots - 1 or steps // every > (steps - recipe.envs) // every:
            curve.add(policy, steps, scenario)
    return policy
