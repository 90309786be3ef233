"""Users' policies and wrappers, each beside a plain loop: exact and right, simulated and covered, or refused."""

import collections
import functools
import io
import random
import threading
import warnings

import gymnasium as gym
import jax
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO, SAC
from support import SMALL, PlainMDP, decisive, spend_by_level

import baselines
import solvers
from ehdd_gym import InputError
from ehdd_gym.wrappers import BoxActions, DiscreteActions, ScaledObservations

SCENARIO = SMALL.replace(discount=0.5)
MDP, ROLLOUTS, SIZES = PlainMDP(SCENARIO), 250, (4, 2, 2, 4, 2, 2)
EXACT, SIMULATED, REFUSED = "exact", "simulated", "refused"
CASES = {}
CALLS = 0


def case(expected, *wrap, batched=False, **options):
    """Adds a function from the env to a policy. A `batched` policy gets a batch of one in the plain loop."""

    def add(build, name=None):
        CASES[name or build.__name__] = expected, wrap, build, batched, options
        return build

    return add


def rule(seen):
    return np.minimum(seen[..., 1::3] + seen[..., 2::3] + 1, seen[..., ::3])


def reads_all(env):
    """A fixed rule that depends on all that the env shows, in whatever form."""
    space, weights = env.action_space, np.random.default_rng(0).normal(size=(200, 2))

    def policy(seen):
        parts = seen.values() if isinstance(seen, dict) else seen if isinstance(seen, tuple) else [seen]
        flat = np.concatenate([np.ravel(np.asarray(part)) for part in parts])
        shares = 0.5 + 0.499 * np.sin(flat @ weights[: len(flat)] + 0.3)
        if isinstance(space, gym.spaces.Box):
            return (2 * shares - 1).astype(np.float32)
        return int(shares[0] * space.n) if isinstance(space, gym.spaces.Discrete) else (shares * space.nvec).astype(int)

    return policy


# Stable-Baselines3


def sb3_model(algorithm, env, **settings):
    return decisive(algorithm("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [8]} | settings))


def saved_and_loaded(model, **options):
    model.save(file := io.BytesIO())
    file.seek(0)
    return type(model).load(file, **options)


case(EXACT)(functools.partial(sb3_model, PPO), "PPO")
case(EXACT, deterministic=False)(functools.partial(sb3_model, PPO), "PPO, sampled")
case(EXACT, DiscreteActions)(functools.partial(sb3_model, MaskablePPO), "MaskablePPO")
case(EXACT, BoxActions, ScaledObservations)(functools.partial(sb3_model, SAC), "SAC")
case(SIMULATED, BoxActions, deterministic=False)(functools.partial(sb3_model, SAC), "SAC, sampled")
case(SIMULATED, ScaledObservations)(
    lambda env: decisive(RecurrentPPO("MlpLstmPolicy", env, seed=0, policy_kwargs={"lstm_hidden_size": 4})), "LSTM"
)


@case(EXACT, DiscreteActions, ScaledObservations)
def a_loaded_dqn(env):
    return saved_and_loaded(sb3_model(DQN, env).learn(20))


@case(SIMULATED)
def a_model_with_a_noisy_hook(env):
    model = sb3_model(PPO, env)
    model.policy.action_net.register_forward_hook(lambda _, __, logits: logits + torch.randn_like(logits))
    return model


@case(EXACT)
def a_function_over_a_model(env):
    model = sb3_model(PPO, env)
    return lambda seen: model.predict(seen, deterministic=True)[0]


@case(SIMULATED)
def a_function_that_samples_from_a_model(env):
    model = sb3_model(PPO, env)
    return lambda seen: model.predict(seen)[0]


# Networks as CleanRL writes them


class CleanAgent(torch.nn.Module):
    def __init__(self, *layers):
        super().__init__()
        torch.manual_seed(0)
        self.actor = torch.nn.Sequential(torch.nn.Linear(6, 16), *layers, torch.nn.Tanh(), torch.nn.Linear(16, 10))

    def get_action_and_value(self, x):
        probs = torch.distributions.Categorical(logits=4 * self.actor(x))
        action = probs.sample()
        return action, probs.log_prob(action), probs.entropy()


def likeliest(agent):
    return lambda seen: agent.actor(torch.Tensor(seen)).argmax(-1)


case(EXACT, DiscreteActions)(lambda env: likeliest(CleanAgent()), "a network's likeliest action")
case(SIMULATED, DiscreteActions)(lambda env: likeliest(CleanAgent(torch.nn.Dropout(0.5))), "dropout")
case(REFUSED, DiscreteActions)(lambda env: likeliest(CleanAgent(torch.nn.BatchNorm1d(16))), "BatchNorm in training")
case(EXACT, DiscreteActions, batched=True)(
    lambda env: likeliest(CleanAgent(torch.nn.BatchNorm1d(16)).eval()), "in eval"
)


@case(SIMULATED, DiscreteActions)
def a_network_that_samples(env):
    agent = CleanAgent()
    return lambda seen: agent.get_action_and_value(torch.Tensor(seen))[0].cpu().numpy()


@case(SIMULATED, DiscreteActions, batched=True)
def cleanrls_epsilon_greedy(env):
    greedy = likeliest(CleanAgent())
    return lambda seen: np.array([env.action_space.sample()]) if random.random() < 0.05 else greedy(seen)


@case(SIMULATED, DiscreteActions)
def a_network_that_keeps_its_last_distribution(env):
    agent = CleanAgent()

    def policy(seen):
        agent.last = torch.distributions.Categorical(logits=agent.actor(torch.Tensor(seen)))
        return agent.last.sample()

    return policy


# Q-tables


class QAgent:
    """As in Gymnasium's tutorial."""

    def __init__(self, env, epsilon, decay=1.0):
        self.env, self.epsilon, self.decay = env, epsilon, decay
        self.q_values = collections.defaultdict(lambda: np.arange(env.action_space.n) % 7)

    def __call__(self, observation):
        self.epsilon *= self.decay
        if self.epsilon and np.random.random() < self.epsilon:
            return self.env.action_space.sample()
        return int(np.argmax(np.roll(self.q_values[tuple(observation)], observation[0])))


case(EXACT, DiscreteActions)(lambda env: QAgent(env, 0.0), "a defaultdict")
case(SIMULATED, DiscreteActions)(lambda env: QAgent(env, 0.3), "an ε-greedy table")
case(REFUSED, DiscreteActions)(lambda env: QAgent(env, 0.3, 0.999), "decaying exploration")


@case(EXACT, DiscreteActions)
def an_array_of_q_values(env):
    q_values = np.random.default_rng(0).random((*SIZES, env.action_space.n))
    return lambda seen: q_values[tuple(seen)].argmax()


@case(SIMULATED, DiscreteActions)
def a_table_that_explores_within_the_envs_masks(env):
    generator = np.random.default_rng(0)
    return lambda seen: generator.choice(np.flatnonzero(env.action_masks()))


# JAX


@jax.jit
def jax_logits(seen):
    return jax.numpy.sin(seen @ np.random.default_rng(0).normal(size=(6, 10)))


class JaxAgent:
    def __init__(self, key):
        self.key = key

    @staticmethod
    @jax.jit
    def sample(key, seen):
        key, own = jax.random.split(key)
        return key, jax.random.categorical(own, 3 * jax_logits(seen))

    def __call__(self, seen):
        self.key, action = self.sample(self.key, seen)
        return action


case(EXACT, DiscreteActions)(lambda env: jax.jit(lambda seen: jax_logits(seen).argmax(-1)), "a jitted function")
case(SIMULATED, DiscreteActions)(lambda env: JaxAgent(jax.random.key(0)), "a JAX key")
case(SIMULATED, DiscreteActions)(lambda env: JaxAgent(jax.random.PRNGKey(0)), "a JAX key of the older form")


@case(SIMULATED, DiscreteActions)
def a_key_that_is_never_split(env):
    key = jax.random.key(0)
    return jax.jit(lambda seen: jax.random.categorical(key, jax_logits(seen)))


# Habits


@case(EXACT)
def a_reused_buffer(env):
    buffer = np.zeros(6, int)
    batteries = buffer[::3]

    def policy(seen):
        buffer[:] = seen
        return batteries // 2

    return policy


@case(EXACT, batched=True)
def a_buffer_that_is_sized_at_the_first_call(env):
    kept = []

    def policy(seen):
        batteries = seen[:, ::3]
        kept[:] = kept or [np.zeros_like(batteries)]
        return np.floor_divide(batteries, 2, out=kept[0])

    return policy


@case(EXACT)
def a_cache(env):
    cached = functools.cache(lambda state: rule(np.array(state)))
    return lambda seen: cached(tuple(seen))


class Logs:
    def __init__(self):
        self.calls, self.lock = 0, threading.Lock()

    def predict(self, seen):
        with self.lock:
            self.calls += 1
        return rule(seen)


class TakesTurns(Logs):
    def predict(self, seen):
        return super().predict(seen) * (self.calls % 2)


case(SIMULATED)(lambda env: Logs(), "a count of calls")
case(EXACT, method="exact")(lambda env: Logs(), "a count of calls, on the user's word")
case(REFUSED)(lambda env: TakesTurns(), "a hidden clock")
case(REFUSED, method="exact")(lambda env: TakesTurns(), "a hidden clock, on the user's word")


def by_a_global_clock(seen):
    global CALLS
    CALLS += 1
    return rule(seen) * (CALLS % 2)


case(REFUSED)(lambda env: by_a_global_clock, "a clock in a module's global")


class Smooths:
    mean = 0.0

    def __call__(self, seen):
        self.mean = 0.5 * self.mean + 0.5 * seen[..., ::3]
        return self.mean.astype(int)


case(REFUSED)(lambda env: Smooths(), "a hidden running mean")
case(SIMULATED, method="simulate")(lambda env: Smooths(), "a hidden running mean, played as it is")


@case(SIMULATED)
def a_hidden_memory_of_one_slot(env):
    last = [np.zeros(2, int)]

    def policy(seen):
        last.append(seen[::3])
        return np.maximum(seen[::3] - last.pop(0), 0)

    return policy


@case(SIMULATED)
def memory_in_state(env):
    return lambda seen, state=None: (rule(seen) * (state is None), "has spent")


@case(SIMULATED, batched=True)
class MemoryClearedAtEachStart:
    def __init__(self, env):
        self.slots = None

    def predict(self, seen, episode_start=None):
        self.slots = np.zeros(len(seen), int) if self.slots is None else self.slots + 1
        self.slots[episode_start] = 0
        return spend_by_level(seen) * (self.slots[:, None] % 2)


@case(SIMULATED)
def reads_the_age_of_the_episode(env):
    return lambda seen: rule(seen) * (env.unwrapped._networks.ages[0] % 2)


@case(SIMULATED, wrappers.RecordEpisodeStatistics)
def reads_a_wrappers_count(env):
    return lambda seen: rule(seen) * (env.episode_lengths > 1)


@case(SIMULATED)
def draws_from_a_generator_that_we_cannot_see(env):
    return lambda seen: rule(seen) * (np.random.default_rng().random() < 0.5)


@case(SIMULATED, batched=True)
def mixes_the_rows_of_a_batch(env):
    return lambda seen: spend_by_level(seen) * (seen[:, :1] >= seen[:, :1].mean())


# Wrappers


class Features(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-9, 9, (3,))

    def observation(self, seen):
        return np.array([seen[0] + seen[3], seen[1] * seen[4], np.log1p(seen[0])], np.float32)


class HidesBatteries(gym.ObservationWrapper):
    def observation(self, seen):
        seen[::3] = np.minimum(seen[::3], 1)
        return seen


class InOneBuffer(gym.ObservationWrapper):
    buffer = np.zeros(6, int)

    def observation(self, seen):
        self.buffer[:] = seen[::-1]
        return self.buffer


class WithMasks(gym.ObservationWrapper):
    def observation(self, seen):
        return {"seen": seen, "masks": self.unwrapped.action_masks()}


class Noisy(gym.ObservationWrapper):
    def observation(self, seen):
        return seen + self.np_random.integers(2, size=6)


class Smoothed(gym.ObservationWrapper):
    mean = 0.0

    def observation(self, seen):
        self.mean = 0.99 * self.mean + 0.01 * seen
        return seen - self.mean


class DeadSensor(gym.ActionWrapper):
    def action(self, action):
        return np.array([action[0], 0])


class OnePower(gym.ActionWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.action_space = gym.spaces.Discrete(4)

    def action(self, action):
        return [action, action]


class TwoSizes(gym.ActionWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.action_space = gym.spaces.MultiDiscrete([2, 3])

    def action(self, action):
        return [action[1] * action[0], action[1] + 1]


class HalfOfTheBattery(gym.ActionWrapper):
    def action(self, action):
        return np.minimum(action, self.unwrapped.action_masks().reshape(2, 4).sum(axis=1) // 2)


class KeepsTheLast(gym.ObservationWrapper):
    last = np.zeros(6, int)

    def observation(self, seen):
        self.last = seen
        return seen


class ByTheLastSeen(gym.ActionWrapper):
    def action(self, action):
        return action * self.env.last[1]


class HidesInItsStep(gym.Wrapper):
    def step(self, action):
        seen, *rest = self.env.step(action)
        return seen * np.tile([0, 1, 1], 2), *rest


class PowerCost(gym.Wrapper):
    def step(self, action):
        seen, reward, terminated, truncated, info = self.env.step(action)
        return seen, reward - info["power_mw"], terminated, truncated, info


def transformed(function, space=None):
    return lambda env: wrappers.TransformObservation(env, function, space)


numbered = transformed(lambda seen: np.ravel_multi_index(seen, SIZES), gym.spaces.Discrete(256))
in_a_dict = transformed(lambda seen: {"batteries": seen[::3], "levels": seen[1::3]})
in_bytes = transformed(lambda seen: seen.tobytes())
STACKS = {
    EXACT: {
        "features": [Features],
        "hidden batteries": [HidesBatteries],
        "hidden batteries, scaled": [HidesBatteries, ScaledObservations],
        "a map with one buffer": [InOneBuffer],
        "a state's number": [numbered],
        "a dict": [in_a_dict],
        "tensors from a map": [transformed(torch.as_tensor)],
        "a dead sensor": [DeadSensor],
        "a dead sensor behind DiscreteActions": [DeadSensor, DiscreteActions],
        "one power for all, and features": [OnePower, Features],
        "Gymnasium's own action maps": [
            BoxActions,
            lambda env: wrappers.RescaleAction(env, -2, 2),
            wrappers.ClipAction,
        ],
    },
    SIMULATED: {
        "a map that reads the env": [WithMasks],
        "a noisy map": [Noisy],
        "an action map that reads the env": [HalfOfTheBattery],
        "an action map that reads another map": [KeepsTheLast, ByTheLastSeen],
        "stacked frames": [lambda env: wrappers.FrameStackObservation(env, 2)],
        "a shaped reward": [PowerCost],
    },
    REFUSED: {"a map with a running mean": [Smoothed]},
}
for expected, stacks in STACKS.items():
    for name, stack in stacks.items():
        case(expected, *stack)(reads_all, name)

case(EXACT, in_bytes)(lambda env: lambda seen: rule(np.frombuffer(seen, int)), "bytes as a table's keys")
case(SIMULATED, KeepsTheLast)(lambda env: lambda seen: rule(env.last), "a policy that reads a map's last observation")
case(EXACT, Features, OnePower, deterministic=False)(functools.partial(sb3_model, PPO), "PPO behind maps, sampled")
case(EXACT, TwoSizes, deterministic=False)(functools.partial(sb3_model, PPO), "PPO with uneven choices, sampled")

OWN = {"the optimum": solvers.solve_optimal, "the random policy": baselines.random_policy}
for name, solve in OWN.items():
    for expected, stack in {
        EXACT: [HidesBatteries, DeadSensor],
        SIMULATED: [HidesInItsStep],
        REFUSED: [Features],
    }.items():
        case(expected, *stack)(lambda env, solve=solve: solve(SCENARIO), f"{name} behind {stack[0].__name__}")


def made(wrap):
    return functools.reduce(lambda env, wrapper: wrapper(env), wrap, gym.make("EHDD-v0", scenario=SCENARIO))


def acting(policy, env, batched, deterministic):
    """A function from an observation, and whether it starts an episode, to an action."""
    memory = None

    def act(seen, first):
        nonlocal memory
        seen, memory = seen[None] if batched else seen, None if first else memory
        if isinstance(policy, PPO | DQN | SAC | MaskablePPO | RecurrentPPO):
            masks = {"action_masks": env.action_masks()} if isinstance(policy, MaskablePPO) else {}
            answer = policy.predict(seen, memory, np.array([first]), deterministic, **masks)
        elif isinstance(policy, MemoryClearedAtEachStart):
            answer = policy.predict(seen, np.array([first]))
        elif "state" in getattr(getattr(policy, "__code__", None), "co_varnames", ())[:2]:
            answer = policy(seen, memory)
        else:
            answer = getattr(policy, "predict", policy)(seen)
        action, memory = answer if isinstance(answer, tuple) else (answer, None)
        return np.array(action)[0] if batched else np.array(action)

    return act


def plain_rollouts(env, act):
    """The mean discounted return in the scenario's own reward, and its standard error."""
    returns = np.zeros(ROLLOUTS)
    for seed in range(ROLLOUTS):
        seen, _ = env.reset(seed=seed)
        for slot in range(10):
            seen, _, _, _, info = env.step(act(seen, slot == 0))
            returns[seed] += SCENARIO.discount**slot * (info["divergence"] - info["penalty"])
    return returns.mean(), returns.std() / np.sqrt(ROLLOUTS)


def plain_table(env, act):
    """The value of a fixed rule, from the actions that reach the base env in each state."""
    return MDP.evaluate(lambda state: [(1, env.step(act(env.reset(options={"state": state})[0], True))[4]["action"])])[
        0
    ]


@pytest.mark.parametrize("name", CASES)
def test_a_policy_is_scored_as_the_rule_says(name):
    expected, wrap, build, batched, options = CASES[name]
    with warnings.catch_warnings(action="ignore"):
        policy = build(env := made(wrap))
        if expected == REFUSED:
            with pytest.raises(InputError, match=r"no one value|raw observations"):
                solvers.evaluate(policy, env, **options)
            return
        result = solvers.evaluate(policy, env, episodes=400, **options)
        assert result.exact == (expected == EXACT), result.note

        random.seed(0), np.random.seed(0), torch.manual_seed(0)
        act = acting(build(env := made(wrap)), env, batched, options.get("deterministic", True))
        if result.exact and "sampled" not in name and "random" not in name:
            assert result.value == pytest.approx(plain_table(env, act), abs=1e-6)
        mean, standard_error = plain_rollouts(env, act)
    assert abs(result.value - mean) < 4 * np.hypot(standard_error, result.error_bound / 2) < 0.2 * abs(mean)
