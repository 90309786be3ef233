"""PPO in JAX, to be read from top to bottom. One `vmap` trains every seed, on a GPU if JAX has one.

To start an algorithm of your own, copy the file and change `Learner`. The functions below it fit it to our recipes.
"""

from collections.abc import Sequence
from itertools import pairwise
from operator import itemgetter
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy  # Its submodules load on first use, which keeps start-up short.
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from baselines.agents.curve import Curve
from baselines.agents.joint_network import JointNetworkPolicy
from baselines.agents.mean_power import SHARE_TO_MEET_LIMIT, meet_the_limit
from baselines.agents.recipes import Recipe
from ehdd_gym.dynamics import count_steps, note_first_step
from ehdd_gym.encodings import JointActions
from ehdd_gym.envs.jax import EHDDJaxEnv, EnvState
from ehdd_gym.errors import InputError, TooLargeError
from ehdd_gym.field_types import Share
from ehdd_gym.progress import Progress
from ehdd_gym.resources import check_memory
from ehdd_gym.scenario import Scenario
from ehdd_gym.validation import Checked

Array: TypeAlias = jax.Array
Weights = dict[str, Any]

_MOST_JOINT_ACTIONS = 5_000


class Settings(Checked):
    """recipes.toml has the values."""

    n_steps: PositiveInt  # the slots of each env in a rollout
    n_rollouts: PositiveInt  # A short training has fewer envs, so that it still has so many rollouts.
    n_epochs: PositiveInt  # with all the recipe's envs
    n_minibatches: PositiveInt
    net_arch: tuple[PositiveInt, ...]  # the hidden layers, which the actor and the critic share
    learning_rate: PositiveFloat
    gae_lambda: Share
    clip_range: PositiveFloat
    ent_coef: NonNegativeFloat
    vf_coef: NonNegativeFloat
    # Under a limit on the mean power: the integral and proportional terms of its price.
    price_step: NonNegativeFloat
    price_gain: NonNegativeFloat


class Training(NamedTuple):
    """All that changes as one seed learns."""

    weights: Weights
    optimiser: Any
    observations: Array
    env_states: EnvState
    key: Array
    price: Array  # of power, in scaled reward for the whole limit


class Rollout(NamedTuple):
    """Each is [slot, env, …]."""

    observations: Array
    masks: Array
    actions: Array
    log_chances: Array
    values: Array
    rewards: Array
    costs: Array
    next_observations: Array
    truncated: Array


def input_features(scenario: Scenario) -> np.ndarray:
    """Return the network's inputs for each entry of the one-hot state. They let neighbouring levels learn together."""
    battery, channel, harvest = (np.eye(size) for size in scenario.sensor_shape)
    battery, channel = (np.column_stack([own, np.linspace(-1, 1, len(own))]) for own in (battery, channel))
    # Harvest levels may go round a day, so their order comes as angles.
    angles = 2 * np.pi * np.outer(np.arange(len(harvest)) / len(harvest), [1, 2])
    harvest = np.hstack([harvest, np.cos(angles), np.sin(angles)])
    other_harvest = harvest[:, :0] if scenario.shared_harvest else harvest
    return scipy.linalg.block_diag(
        battery, channel, harvest, *[battery, channel, other_harvest] * (scenario.n_sensors - 1)
    )


def output_features(joint_actions: np.ndarray) -> np.ndarray:
    """Return [output, action]: a joint action's score is an output of its own, plus one for each sensor's plan."""
    has_plan = joint_actions.T[:, None] == np.arange(joint_actions.max() + 1)[:, None]
    return np.vstack([np.eye(len(joint_actions)), *has_plan])


class Learner:
    """Its methods are pure functions of one seed's training."""

    def __init__(self, recipe: Recipe, scenario: Scenario, n_rollouts: int) -> None:
        self.recipe, self.scenario, self.n_rollouts = recipe, scenario, n_rollouts
        self.settings = Settings(**recipe.settings)
        options = {"actions": "discrete", "observations": "one-hot", "reward": recipe.reward}
        self.env = EHDDJaxEnv(scenario, options, counts_steps=False)
        self.inputs, self.outputs = input_features(scenario), output_features(JointActions(scenario).table)
        self.optimiser = optax.flatten(optax.chain(optax.clip_by_global_norm(0.5), optax.scale_by_adam(eps=1e-5)))

    def first_weights(self, seed: int) -> Weights:
        """The heads start at 0, so the first policy is uniform."""
        generator, sizes = np.random.default_rng(seed), (self.inputs.shape[1], *self.settings.net_arch)
        return {
            "hidden": [
                (generator.normal(0, (2 / shape[0]) ** 0.5, shape), np.zeros(shape[1])) for shape in pairwise(sizes)
            ],
            "actor": (np.zeros((sizes[-1], len(self.outputs))), np.zeros(len(self.outputs))),
            "critic": (np.zeros((sizes[-1], 1)), np.zeros(1)),
        }

    def start(self, weights: Weights, seed: Array) -> Training:
        keys = jax.random.split(jax.random.key(seed), self.recipe.envs + 1)
        observations, env_states = jax.vmap(self.env.reset)(keys[1:])
        return Training(weights, self.optimiser.init(weights), observations, env_states, keys[0], jnp.zeros(()))

    def layers(self, weights: Weights) -> list[tuple[Any, Any]]:
        """Return the actor as plain layers, from the one-hot state to the scores, with the features multiplied in."""
        (first, first_bias), *later = weights["hidden"]
        actor, actor_bias = weights["actor"]
        return [(self.inputs @ first, first_bias), *later, (actor @ self.outputs, actor_bias @ self.outputs)]

    def network(self, weights: Weights, signals: Array, masks: Array) -> tuple[Array, Array]:
        """Return the log of each action's chance, and the value."""
        *hidden, (actor, actor_bias) = self.layers(weights)
        for matrix, bias in hidden:
            signals = jax.nn.relu(signals @ matrix + bias)
        critic, critic_bias = weights["critic"]
        scores = jnp.where(masks, signals @ actor + actor_bias, -1e9)
        return jax.nn.log_softmax(scores), (signals @ critic + critic_bias)[..., 0]

    def roll_out(self, training: Training) -> tuple[Training, Rollout]:
        shape = self.settings.n_steps, self.recipe.envs
        keys = jax.random.split(training.key, shape[0] * shape[1] + 2)
        # The best score after Gumbel noise is a draw from the policy.
        noise = jax.random.gumbel(keys[1], (*shape, self.outputs.shape[1]))

        def play(now: tuple[Array, EnvState], luck: tuple[Array, Array]) -> tuple[tuple[Array, EnvState], Rollout]:
            (observations, states), (step_keys, own_noise) = now, luck
            masks = jax.vmap(self.env.action_masks)(states)
            log_chances, values = self.network(training.weights, observations, masks)
            actions = (log_chances + own_noise).argmax(axis=-1)
            shown, states, rewards, _, truncated, info = jax.vmap(self.env.step)(step_keys, states, actions)
            outcome = rewards, info["cost"], info["final_observation"], truncated
            return (shown, states), Rollout(observations, masks, actions, _of(actions, log_chances), values, *outcome)

        now = training.observations, training.env_states
        (observations, states), rollout = jax.lax.scan(play, now, (keys[2:].reshape(shape), noise))
        return training._replace(observations=observations, env_states=states, key=keys[0]), rollout

    def priced_rewards(self, rollout: Rollout, price: Array) -> tuple[Array, Array]:
        """Return the rewards to learn from, and the next price. They are centred, since most is paid for idling."""
        rewards = self.recipe.reward_scale * _standardised(rollout.rewards)
        if self.scenario.constraint != "mean":
            return rewards, price
        limit_mw = self.scenario.power_budget_mw
        excess = (rollout.costs - limit_mw) / max(limit_mw, 0.1 * self.scenario.unit_mw)
        price = jnp.maximum(price + self.settings.price_step * excess.mean(), 0)
        charged = jnp.maximum(price + self.settings.price_gain * excess.mean(), 0)
        return rewards - charged * (excess - excess.mean()), price

    def advantages(self, weights: Weights, rollout: Rollout, rewards: Array, gae_lambda: Array) -> Array:
        """Generalised advantage estimation. A truncated episode goes on in the value of its last state."""
        discount, (_, next_values) = (
            self.scenario.discount,
            self.network(weights, rollout.next_observations, rollout.masks),
        )

        def one_slot_back(later: Array, slot: tuple[Array, Array]) -> tuple[Array, Array]:
            error, truncated = slot
            advantage = error + discount * gae_lambda * later * ~truncated
            return advantage, advantage

        errors = rewards + discount * next_values - rollout.values
        return jax.lax.scan(one_slot_back, jnp.zeros(self.recipe.envs), (errors, rollout.truncated), reverse=True)[1]

    def loss(self, weights: Weights, batch: tuple[Rollout, Array, Array], ent_coef: Array) -> Array:
        (rollout, advantages, returns), clip = batch, self.settings.clip_range
        log_chances, values = self.network(weights, rollout.observations, rollout.masks)
        ratios = jnp.exp(_of(rollout.actions, log_chances) - rollout.log_chances)
        gains = jnp.minimum(ratios * advantages, ratios.clip(1 - clip, 1 + clip) * advantages)
        entropies = -(jnp.exp(log_chances) * log_chances).sum(axis=-1)
        return (self.settings.vf_coef * (values - returns) ** 2 - gains - ent_coef * entropies).mean()

    def improve(self, rollouts_done: Array, training: Training) -> Training:
        """One rollout, and a few passes of gradient steps over it."""
        settings, done = self.settings, self.recipe.anneal * rollouts_done / self.n_rollouts
        finals: dict[str, float] = {"learning_rate": 0.0, **self.recipe.final_settings}  # type: ignore[dict-item]
        now = {name: getattr(settings, name) for name in ("learning_rate", "gae_lambda", "ent_coef")}
        now = {name: first + done * (finals.get(name, first) - first) for name, first in now.items()}

        training, rollout = self.roll_out(training)
        rewards, price = self.priced_rewards(rollout, training.price)
        advantages = self.advantages(training.weights, rollout, rewards, now["gae_lambda"])
        samples = rollout, _standardised(advantages), advantages + rollout.values
        # Samples are dealt to the minibatches in turn, so each has some of every slot.
        batches = jax.tree.map(
            lambda own: own.reshape(-1, settings.n_minibatches, *own.shape[2:]).swapaxes(0, 1), samples
        )

        def descend(number: Array, learnt: tuple[Weights, Any]) -> tuple[Weights, Any]:
            weights, optimiser = learnt
            batch = jax.tree.map(lambda own: own[number % settings.n_minibatches], batches)
            steps, optimiser = self.optimiser.update(jax.grad(self.loss)(weights, batch, now["ent_coef"]), optimiser)
            return jax.tree.map(lambda own, step: own - now["learning_rate"] * step, weights, steps), optimiser

        learnt = training.weights, training.optimiser
        weights, optimiser = jax.lax.fori_loop(0, settings.n_epochs * settings.n_minibatches, descend, learnt)
        return training._replace(weights=weights, optimiser=optimiser, price=price)

    def train(self, training: Training, first_rollout: Array, last_rollout: Array) -> Training:
        return jax.lax.fori_loop(first_rollout, last_rollout, self.improve, training)

    def policy(self, weights: Weights) -> JointNetworkPolicy:
        named: dict[str, np.ndarray] = {}
        for number, (matrix, bias) in enumerate(self.layers(weights)):
            named |= {f"matrix{number}": matrix, f"bias{number}": bias}
        return JointNetworkPolicy(self.scenario, named)


def _of(actions: Array, by_action: Array) -> Array:
    return (by_action * jax.nn.one_hot(actions, by_action.shape[-1])).sum(axis=-1)


def _standardised(numbers: Array) -> Array:
    return (numbers - numbers.mean()) / (numbers.std() + 1e-30)


def check(recipe: Recipe) -> None:
    recipe.check_fixed(policy="mlp", actions="discrete", observations="one-hot", stochastic=False, ordered_harvest=True)
    settings = Settings(**recipe.settings)
    if not settings.net_arch or settings.n_steps % settings.n_minibatches:
        raise InputError("settings: give one or more layers in net_arch, and an n_minibatches that divides n_steps.")


def _sizes(recipe: Recipe, scenario: Scenario, n_seeds: int) -> tuple[int, int, int]:
    """Return the envs, the rollouts, and the steps that are left for meeting a limit on the mean power."""
    settings, n_actions = Settings(**recipe.settings), len(JointActions(scenario).table)
    if n_actions > _MOST_JOINT_ACTIONS:
        raise TooLargeError(
            f"algo: {recipe.name} takes up to {_MOST_JOINT_ACTIONS:,} joint actions, and this scenario has "
            f"{n_actions:,}. Use the default recipe."
        )
    last_steps = int(SHARE_TO_MEET_LIMIT * recipe.steps) * (scenario.constraint == "mean")
    envs = min(recipe.envs, max((recipe.steps - last_steps) // (settings.n_steps * settings.n_rollouts), 1))
    if (n_rollouts := (recipe.steps - last_steps) // (envs * settings.n_steps)) < 1:
        raise InputError(f"steps: {recipe.steps:,} are too few for one update of {recipe.name}. Give 100 or more.")
    n_inputs = scenario.n_sensors * sum(scenario.sensor_shape)
    numbers = 8 * n_seeds * envs * settings.n_steps * (n_actions + n_inputs) + 4 * (n_actions**2 + n_inputs**2)
    check_memory(4 * numbers, f"A rollout of {recipe.name}", "Lower its envs or n_steps.")
    return envs, n_rollouts, last_steps


def within_budget(recipe: Recipe, scenario: Scenario, budget_steps: int) -> Recipe:
    """It never takes more than the recipe's steps."""
    _sizes(recipe := recipe.changed(steps=budget_steps), scenario, 1)
    return recipe


def learn_together(
    recipe: Recipe, scenario: Scenario, seeds: Sequence[int], every: int, curve: Curve, progress: Progress
) -> list[JointNetworkPolicy]:
    """After `every` so many steps, and at the end, each seed's policy is added to the curve in turn."""
    envs, n_rollouts, last_steps = _sizes(recipe, scenario, len(seeds))
    curve.restart()
    # Where samples are few, each is used more often.
    n_epochs = round(recipe.settings["n_epochs"] * (recipe.envs / envs) ** (1 / 3))
    learner = Learner(recipe.changed(envs=envs, settings={"n_epochs": n_epochs}), scenario, n_rollouts)
    rollout_steps = envs * learner.settings.n_steps
    weights = jax.tree.map(lambda *own: np.stack(own), *map(learner.first_weights, seeds))
    trainings = jax.jit(jax.vmap(learner.start))(weights, np.array(seeds, np.uint32))
    train = jax.jit(jax.vmap(learner.train, in_axes=(0, None, None)))
    note_first_step(recipe.reward == "sampled")

    scored = np.ceil(np.append(np.arange(every, recipe.steps, every) / recipe.steps, 1) * n_rollouts).astype(int)
    stops = np.union1d(scored, np.linspace(0, n_rollouts, 50, dtype=int)).tolist()  # also to report progress
    for first, last in pairwise(stops):
        trainings = train(trainings, first, last)
        weights = jax.device_get(trainings.weights)
        count_steps(len(seeds) * (last - first) * rollout_steps)
        progress.update(last / n_rollouts, f"{last * rollout_steps:,} steps")
        if last in scored:
            policies = [learner.policy(jax.tree.map(itemgetter(place), weights)) for place in range(len(seeds))]
            for policy, seed in zip(policies, seeds, strict=True):
                taken = meet_the_limit(policy, last_steps, seed) if last == n_rollouts and last_steps else 0
                curve.add(policy, last * rollout_steps + taken, scenario)
    return policies
