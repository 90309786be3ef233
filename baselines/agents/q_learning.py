"""Tabular Q-learning on the local problem, with the multiplier learnt by dual ascent.

Each sensor sees its own state and is paid its own divergence less the price of its own power, as in
`parallel_env` under `constraint="price"`. Identical sensors share a table.
"""

import numpy as np

from baselines.agents.curve import Curve
from baselines.agents.recipes import Recipe
from ehdd_gym.dynamics import Networks, stream_keys, trimmed
from ehdd_gym.dynamics.networks import episode_slots
from ehdd_gym.errors import check_choice
from ehdd_gym.model.arrays import build_model
from ehdd_gym.resources import check_memory
from ehdd_gym.scenario import Scenario
from solvers.core.policy import Policy
from solvers.core.progress import Progress
from solvers.priced import sensor_lookup

SETTINGS = ("exploration", "rate_decay", "multiplier_step")


class TabularPolicy(Policy):
    """Each sensor's best action in its table, trimmed to the budget unless power is only priced."""

    def __init__(self, scenario: Scenario, table: np.ndarray) -> None:
        if table.shape != table_shape(scenario):
            raise ValueError("the table does not fit its scenario")
        self.scenario, self.table = scenario, table

    def act(self, states: np.ndarray) -> np.ndarray:
        units = sensor_lookup(self.physics, self.table.argmax(axis=-1), states)
        return units if self.scenario.constraint == "price" else trimmed(self.physics, units)


def table_shape(scenario: Scenario) -> tuple[int, ...]:
    return len(build_model(scenario).reward), *scenario.sensor_shape, scenario.battery_capacity + 1


def learn(
    recipe: Recipe, scenario: Scenario, seed: int, every: int, progress: Progress
) -> tuple[TabularPolicy, list[dict]]:
    for name in recipe.settings:
        check_choice("settings", name, SETTINGS)
    exploration, rate_decay, multiplier_step = (recipe.settings[name] for name in SETTINGS)
    shape, generator = table_shape(scenario), np.random.default_rng(seed)
    check_memory(48 * int(np.prod(shape)), "The Q table", "Use the shared-ppo recipe.")
    networks = Networks(scenario.replace(constraint="price", multiplier=0.0), recipe.envs)
    networks.streams[:] = stream_keys(generator, recipe.envs)
    model, units = networks.model, np.arange(shape[-1])
    table = np.zeros(shape) + np.where(units <= units[:, None, None, None], 0.0, -np.inf)
    policy, flat, updates = TabularPolicy(scenario, table), table.reshape(-1), np.zeros(table.size)
    curve, fixed_price = Curve(), scenario.constraint == "price"
    multiplier = (scenario.multiplier or 0.0) if fixed_price else 0.0
    slots = -(-recipe.steps // recipe.envs)
    for slot in range(slots):
        if slot % episode_slots(scenario.discount) == 0:
            networks.restart()
        states = networks.states.copy()
        best = sensor_lookup(model, table.argmax(axis=-1), states)
        explores = generator.random(best.shape) < exploration
        applied = networks.step(np.where(explores, generator.integers(states[:, ::3] + 1), best)).applied
        reward = model.sensor_rewards(states, applied) - model.reward[model.kind, 0, 0]
        reward -= multiplier * scenario.unit_mw * applied
        target = reward + scenario.discount * sensor_lookup(model, table.max(axis=-1), networks.states)

        # The visits to an entry in one slot make one update, towards their mean target.
        entries = np.ravel_multi_index((model.kind, states[:, ::3], states[:, 1::3], states[:, 2::3], applied), shape)
        visits = np.bincount(entries.ravel(), minlength=table.size)
        seen = np.flatnonzero(visits)
        mean_target = np.bincount(entries.ravel(), target.ravel())[seen] / visits[seen]
        updates[seen] += 1
        flat[seen] += (mean_target - flat[seen]) / updates[seen] ** rate_decay
        if not fixed_price:
            excess = model.excess_mw(best.sum(axis=1).mean()) / max(scenario.power_budget_mw, scenario.unit_mw)
            multiplier = max(0.0, multiplier + multiplier_step / (1 + slot) ** 0.5 * float(excess) / scenario.unit_mw)

        steps = (slot + 1) * recipe.envs
        progress.update(slot / slots, f"{steps:,} steps")
        if slot == slots - 1 or steps // every > (steps - recipe.envs) // every:
            curve.add(policy, steps, scenario)
    return policy, curve.points
