"""A policy is scored on what it was trained to see, or is refused."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize
from support import SMALL

import baselines
import ehdd_gym
import solvers
from ehdd_gym import InputError
from ehdd_gym.wrappers import CentredReward, DiscreteActions, OneHotObservations, ScaledObservations

on_small = partial(baselines.score_suite, seeds=1, ids=SMALL)


class Doubled(gym.ObservationWrapper):
    def observation(self, observation):
        return 2 * observation


def step(env):
    env.reset()
    env.step(np.zeros((env.num_envs, 2), int) if hasattr(env, "num_envs") else env.action_space.sample())


def greedy(seen):
    return seen[:, ::3]


@pytest.mark.parametrize(
    ("name", "wrap"),
    [
        ("ScaledObservations", ScaledObservations),
        ("OneHotObservations", lambda env: gym.wrappers.RecordEpisodeStatistics(OneHotObservations(env))),
        ("DiscreteActions", DiscreteActions),
        ("Doubled", Doubled),
        (
            "FlattenObservation",
            lambda env: gym.make_vec(env.spec.id, 2, "sync", wrappers=[gym.wrappers.FlattenObservation]),
        ),
        ("ScaledObservations", lambda env: ehdd_gym.sb3_vec_env(env.spec.id, 2, observations="scaled")),
        ("VecNormalize", lambda env: VecNormalize(ehdd_gym.sb3_vec_env(env.spec.id, 2, observations="scaled"))),
    ],
)
def test_a_function_that_was_trained_behind_another_encoding_is_refused(name, wrap):
    def train(env):
        step(env)
        step(wrap(env))
        return greedy

    with pytest.raises(InputError, match=rf"behind .*{name}.*wrappers=\["):
        on_small(train)


def test_so_is_one_that_was_trained_without_its_wrappers():
    with pytest.raises(InputError, match="behind no encoding"):
        on_small(lambda env: step(gym.make(env.spec.id)) or greedy, wrappers=[Doubled])


def test_so_is_training_on_the_expected_reward_in_place_of_the_sampled_one():
    with pytest.raises(InputError, match='with reward="sampled"'):
        on_small(lambda env: step(gym.make_vec(env.spec.id, 2)) or greedy, reward="sampled")


def test_what_can_be_scored_rightly_is_not_refused():
    def over_a_run(env):
        run = baselines.train(env, "dqn", steps=64, evaluations=1)
        return lambda seen: run.predict(seen)[0]

    algorithms = {
        "shaped": lambda env: step(CentredReward(env)) or greedy,
        "ours": lambda env: step(ScaledObservations(env)) or baselines.greedy_policy(env),
        "model": lambda env: PPO("MlpPolicy", ScaledObservations(env), n_steps=64).learn(64),
        "over a run": over_a_run,
    }
    assert all(run["exact"] for run in on_small(algorithms).runs)


def test_wrappers_apply_to_training_and_to_scoring():
    best = solvers.solve_optimal(SMALL)
    report = on_small(lambda env: step(env) or (lambda seen: best.predict(seen // 2)[0]), wrappers=[Doubled])
    assert report.score == pytest.approx(1, abs=1e-5) and report.runs[0]["exact"]
    with pytest.raises(InputError, match="a recipe would learn from the true state"):
        on_small("q-learning", wrappers=[Doubled])


@pytest.mark.parametrize(
    "wrapper", [gym.wrappers.NormalizeObservation, partial(gym.wrappers.FrameStackObservation, stack_size=2)]
)
def test_scoring_a_yielded_policy_leaves_the_training_as_it_was(wrapper):
    seen = {True: [], False: []}

    def train(env, pauses):
        for slot in range(6):
            seen[pauses].append([*env.step(env.action_space.sample())[0].flat, np.random.random()])
            if slot == 5 or (pauses and slot == 2):
                yield lambda observations: np.ones((len(observations), 2), int)

    for pauses in seen:
        report = on_small(partial(train, pauses=pauses), wrappers=[wrapper])
        assert [point["steps"] for point in report.curves] == [3] * pauses + [6]
    assert seen[True] == seen[False]


@pytest.mark.parametrize("wrappers", [[], [partial(gym.wrappers.FrameStackObservation, stack_size=2)]])
def test_a_yielded_policy_that_reads_its_env_is_refused(wrappers):
    def train(env):
        step(env)
        yield lambda seen: env.unwrapped.action_masks().reshape(2, -1).sum(axis=1) - 1

    with pytest.raises(InputError, match=r"yield a policy that needs only|not the one being scored"):
        on_small(train, wrappers=wrappers)
