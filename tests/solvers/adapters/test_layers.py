"""Random policies on random stacks of wrappers and vector envs, each scored and checked against plain rollouts."""

import random
import warnings
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv
from support import SMALL
from users_policies import HABITS, HOLDERS, Memory, global_states, held

import solvers
from ehdd_gym import ChangedProblemWarning, InputError
from ehdd_gym.envs.single import EHDDEnv
from ehdd_gym.wrappers import BoxActions, CentredReward, DiscreteActions, DualAscent, ScaledObservations

SCENARIO = SMALL.replace(discount=0.6)
ROLLOUTS = 400


class OneUnitRadio(EHDDEnv):
    def step(self, action):
        return super().step(np.minimum(action, 1))


class StartsFull(EHDDEnv):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed, options={"state": [3, 1, 1, 3, 1, 1]})


def patched_env(scenario):
    env = EHDDEnv(scenario)
    stock_step = env.step
    env.step = lambda action: stock_step([action[0], 0])
    return env


class DeadSensor(gym.ActionWrapper):
    def action(self, action):
        return np.array([action[0], 0])


class FlakyRadio(gym.ActionWrapper):
    def action(self, action):
        return np.asarray(action) * (self.np_random.random(2) < 0.5)


class PowerCost(gym.Wrapper):
    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward - info["power_mw"], terminated, truncated, info


class SquaredReward(gym.RewardWrapper):
    def reward(self, reward):
        return reward**2


class StartsEmpty(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed, options={"state": [0] * 6})


class RepeatsActions(gym.Wrapper):
    def step(self, action):
        first = self.env.step(action)
        return first if first[2] or first[3] else self.env.step(action)


class EndsAtRandom(gym.Wrapper):
    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated or random.random() < 0.2, truncated, info


class DrainsBatteries(gym.Wrapper):
    """It sets the simulator's own state, so the slots that follow are not the model's."""

    def step(self, action):
        observation, *rest = self.env.step(action)
        observation[::3] //= 2
        self.unwrapped._networks.states[0] = observation
        return observation, *rest


class HidesBatteries(gym.ObservationWrapper):
    def observation(self, observation):
        hidden = observation.copy()
        hidden[::3] = 0
        return hidden


class MutedScaling(ScaledObservations):
    def observation(self, observation):
        return super().observation(observation).clip(0, 1)


def frozen_normaliser(env):
    env = wrappers.NormalizeObservation(env)
    env.obs_rms.mean += 0.4
    env.obs_rms.var *= 3
    env.update_running_mean = False
    return env


class Piece(NamedTuple):
    make: object
    is_exact: bool = True
    changes_problem: bool = False
    is_map: bool = False


BASES = [
    *[Piece(EHDDEnv), Piece(lambda scenario: gym.make("EHDD-v0", scenario=scenario))] * 5,
    Piece(OneUnitRadio, False, True),
    Piece(StartsFull, False, True),
    Piece(patched_env, False, True),
]
# A stack takes at most one piece from each stage, in this order, so that the spaces fit.
STAGES = [
    [
        Piece(DeadSensor, is_map=True),
        Piece(FlakyRadio, False),
        Piece(StartsEmpty, False, True),
        Piece(RepeatsActions, False, True),
        Piece(EndsAtRandom, False, True),
        Piece(DrainsBatteries, False, True),
        Piece(HidesBatteries, is_map=True),
        *[Piece(wrappers.RecordEpisodeStatistics), Piece(Monitor)] * 3,
    ],
    [Piece(DiscreteActions), Piece(BoxActions)],
    [*[Piece(ScaledObservations)] * 3, Piece(MutedScaling, is_map=True), Piece(frozen_normaliser)],
    [Piece(wrappers.FlattenObservation), *[Piece(lambda env: env)] * 2],
    [
        Piece(CentredReward),
        Piece(DualAscent),
        Piece(wrappers.NormalizeReward),
        Piece(lambda env: wrappers.TransformReward(env, abs), True, True),
        Piece(PowerCost, False, True),
        Piece(SquaredReward, False, True),
        Piece(lambda env: wrappers.FrameStackObservation(env, 2), False),
    ],
]
VECTORS = [
    *[lambda build: build()] * 3,
    lambda build: gym.vector.SyncVectorEnv([build] * 2),
    lambda build: gym.vector.SyncVectorEnv([build] * 3, autoreset_mode="SameStep"),
    lambda build: gym.vector.AsyncVectorEnv([build] * 2, context="fork"),
    lambda build: DummyVecEnv([build] * 2),
    lambda build: SubprocVecEnv([build] * 2, start_method="fork"),
]


class Ledger(gym.Wrapper):
    """Notes the scenario's own reward of each slot, beneath every other wrapper."""

    def __init__(self, env, rewards):
        super().__init__(env)
        self.rewards = rewards

    def step(self, action):
        outcome = self.env.step(action)
        self.rewards.append(outcome[4]["divergence"] - outcome[4]["penalty"])
        return outcome


def stacked(pieces, ledger=None):
    env = pieces[0].make(SCENARIO)
    env = env if ledger is None else Ledger(env, ledger)
    for piece in pieces[1:]:
        env = piece.make(env)
    return env


def arbitrary_policy(env, generator):
    """A fixed rule that depends on all of whatever the env shows, and fits its action space."""
    space = env.action_space
    weights = generator.normal(size=(int(np.prod(env.observation_space.shape)), 2))

    def policy(observations):
        shares = 0.5 + 0.499 * np.sin(np.reshape(observations, (len(observations), -1)) @ weights + 0.3)
        if isinstance(space, gym.spaces.Box):
            return (2 * shares - 1).astype(np.float32)
        is_discrete = isinstance(space, gym.spaces.Discrete)
        return (shares[:, 0] * space.n if is_discrete else shares * space.nvec).astype(int)

    return policy


def plain_rollouts(pieces, rule, habit):
    """The mean discounted return and its standard error, with one policy for all the episodes."""
    rewards, returns = [], []
    memory = Memory(env := stacked(pieces, rewards), rule, 0)
    for seed in range(ROLLOUTS):
        rewards.clear()
        observation, ended = env.reset(seed=seed)[0], False
        while not ended:
            observation, _, terminated, truncated, _ = env.step(HABITS[habit](memory, observation[None])[0])
            ended = terminated or truncated
        returns.append(np.dot(rewards, SCENARIO.discount ** np.arange(len(rewards))))
    return np.mean(returns), np.std(returns) / np.sqrt(ROLLOUTS)


def begin(env, policy):
    """Seeds the env and leaves it in mid-episode."""
    if isinstance(env, VecEnv):
        env.seed(1)
    observations = env.reset() if isinstance(env, VecEnv) else env.reset(seed=1)[0]
    return play_on(env, policy, observations, 3)[-1][0]


def play_on(env, policy, observations, steps):
    history = []
    for _ in range(steps):
        if isinstance(env, gym.Env):
            observations, reward, terminated, truncated, _ = env.step(policy(observations[None])[0])
            observations = env.reset()[0] if terminated or truncated else observations
        else:
            observations, reward, *_ = env.step(policy(observations))
        history.append((observations, reward))
    return history


def attempt(policy, env):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = solvers.evaluate(policy, env, episodes=200)
    return result, [str(warning.message) for warning in caught if warning.category is ChangedProblemWarning]


@pytest.mark.parametrize("seed", range(48))
def test_a_random_policy_on_a_random_stack_scores_as_its_rollouts_do(seed):
    chooser = random.Random(seed)
    pieces = [chooser.choice(BASES), *(chooser.choice(stage) for stage in STAGES if chooser.random() < 0.65)]
    vectorise = VECTORS[seed % len(VECTORS)]
    habit, holder = list(HABITS)[seed // len(HOLDERS) % len(HABITS)], HOLDERS[seed % len(HOLDERS)]
    if habit == "reads the env":  # It reads the masks, which a Box action lacks.
        pieces = [piece for piece in pieces if piece.make is not BoxActions]
    rule = arbitrary_policy(stacked(pieces), np.random.default_rng(seed))
    has_workers = seed % len(VECTORS) in (5, 7)

    is_exact = all(piece.is_exact and not (piece.is_map and has_workers) for piece in pieces)
    is_only_looked_at, futures = is_exact and (habit == "none" or "draws" in habit), []
    for is_scored in (True, False):
        random.seed(seed)
        env = vectorise(lambda: stacked(pieces))
        observations = begin(env, rule)
        if is_scored:
            policy, before = held(holder, HABITS[habit], Memory(env, rule, seed)), global_states()
            result, warned = attempt(policy, env)
            assert global_states() == before
            if not result.exact and habit != "keeps a log":
                with pytest.raises(InputError, match="no exact value"), warnings.catch_warnings(action="ignore"):
                    solvers.evaluate(policy, env, method="exact")
        futures.append(play_on(env, rule, observations, 60 * is_only_looked_at))
        env.close()
    np.testing.assert_equal(*futures)

    mean, standard_error = plain_rollouts(pieces, rule, habit)
    tail = mean * SCENARIO.discount**25  # A rollout ends before it.
    assert abs(result.value - mean) < 4 * np.hypot(standard_error, result.error_bound / 2) + 2 * tail < 0.15 * abs(mean)
    assert result.exact == (is_exact and habit == "none")
    assert bool(warned) == any(piece.changes_problem for piece in pieces)
    assert all(message in result.note for message in warned)


class DrainsInItsAction(gym.ActionWrapper):
    """Its class promises to change only the actions, so only the log of the slots can show that it does more."""

    def action(self, action):
        self.unwrapped._networks.states[0, ::3] //= 2
        return action


class RestartsInItsAction(gym.ActionWrapper):
    def action(self, action):
        age = self.unwrapped._networks.ages.copy()
        self.unwrapped.reset(options={"state": [self.np_random.integers(2), 0, 0] * 2})
        self.unwrapped._networks.ages[:] = age
        return action


@pytest.mark.parametrize("wrapper", [DrainsInItsAction, RestartsInItsAction, DrainsBatteries, StartsEmpty])
def test_the_control_variate_is_left_out_where_the_dynamics_are_not_the_models(wrapper):
    pieces, rule = [Piece(EHDDEnv), Piece(wrapper)], lambda observations: np.full((len(observations), 2), 1)
    result, _ = attempt(rule, stacked(pieces))
    mean, standard_error = plain_rollouts(pieces, rule, "none")
    assert abs(result.value - mean) < 4 * np.hypot(standard_error, result.error_bound / 2)
