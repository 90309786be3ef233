"""A score is taken on copies: the user's objects stay as they were, and other threads lose nothing."""

import collections
import dataclasses
import functools
import gc
import itertools
import queue
import random
import threading
import tracemalloc
import typing
import warnings
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numba
import numpy as np
import pytest
import torch
from scipy import stats
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize
from support import SMALL, agrees, make, plain_value, run_python, spend_by_level

import baselines
import ehdd_gym
import solvers
from ehdd_gym import InputError
from ehdd_gym.wrappers import DiscreteActions, ScaledObservations

pytestmark = [
    pytest.mark.filterwarnings("error:Scoring could not copy"),
    pytest.mark.filterwarnings("ignore::ehdd_gym.ChangedProblemWarning"),
]
BY_LEVEL = plain_value(spend_by_level)[0]
ROWS, CALLS = [], 0


class Opaque(gym.ObservationWrapper):
    def observation(self, observation):
        return observation


class Logs(gym.Wrapper):
    def step(self, action):
        ROWS.append("scored")
        return self.env.step(action)


def test_a_network_and_a_table_are_left_as_they_were():
    network = torch.nn.Sequential(torch.nn.Linear(6, 8), torch.nn.BatchNorm1d(8), torch.nn.Dropout(0.5))
    state = torch.get_rng_state()
    results = [
        solvers.evaluate(lambda o: network(torch.as_tensor(o).float()).view(-1, 2, 4).argmax(-1), SMALL, episodes=128)
        for _ in range(2)
    ]
    assert results[0] == results[1] and not results[0].exact
    assert network.training and network[1].num_batches_tracked == 0 and torch.get_rng_state().equal(state)

    table = collections.defaultdict(lambda: np.zeros((2, 4)))
    assert solvers.evaluate(lambda o: table[tuple(o)].argmax(1), SMALL).exact and not table

    run = baselines.train(SMALL, "a2c", steps=64, envs=4, evaluations=1)
    run.model.policy.set_training_mode(True)
    assert solvers.evaluate(run, SMALL) == solvers.evaluate(run.model, SMALL) and run.model.policy.training


class Base(typing.Protocol):
    def predict(self, observations):
        global CALLS
        CALLS += 1
        return spend_by_level(observations)


@dataclasses.dataclass(frozen=True, slots=True)
class Settings:
    seen: list = dataclasses.field(default_factory=list)


class Derived(Base):
    calls = 0

    def __init__(self):
        self.settings, self.lock = Settings(), threading.Lock()

    def __getstate__(self):
        raise TypeError

    @property
    def seen(self):
        return dataclasses.replace(self.settings).seen

    @staticmethod
    @functools.cache
    def note():
        ROWS.append("cached")

    @torch.no_grad()
    def predict(self, observations):
        import users_policies

        with self.lock:
            Derived.calls += 1
            users_policies.HOLDERS.append("another module's")
            self.seen.append(self.note())
        return super().predict(observations)


@pytest.mark.parametrize("wrap", [lambda env: env, Logs])
def test_classes_modules_and_globals_are_copied(wrap):
    import users_policies

    ROWS.clear()
    result = solvers.evaluate(agent := Derived(), wrap(make()), episodes=64)
    assert abs(result.value - BY_LEVEL) < 2 * result.error_bound and result.exact == (wrap is not Logs)
    assert (CALLS, Derived.calls, agent.seen, ROWS, len(users_policies.HOLDERS)) == (0, 0, [], [], 3)


def test_a_script_keeps_its_classes_when_they_come_back_from_a_worker():
    code = """
import gymnasium as gym, ehdd_gym, solvers
STEPS = []
class Counts(gym.ObservationWrapper):
    def observation(self, observation):
        STEPS.append(1)
        return observation
method, make = Counts.observation, lambda: Counts(gym.make("ehdd_gym:EHDD-v0", n_sensors=1, discount=0.5))
envs = gym.vector.AsyncVectorEnv([make] * 2, context="spawn")
STEPS.clear()
note = solvers.evaluate(lambda o: o[:, ::3], envs, episodes=2).note
print(Counts.observation is method, len(STEPS), "could not" in note)
"""
    result = run_python(code)
    assert result.stdout.split() == ["True", "0", "False"], result.stderr


def test_a_wrapper_runs_on_between_episodes_and_a_policy_that_it_holds_does_not():
    class TakesTurns(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            self.episodes = vars(self).get("episodes", 0) + 1
            return self.env.reset(seed=seed, options={"state": [3 * (self.episodes % 2), 1, 0] * 2})

    def spend_all(observations):
        return observations[:, ::3]

    assert 2 < solvers.evaluate(spend_all, TakesTurns(make(discount=0.1)), episodes=32).mean_power_mw < 4

    class SpendsOnce:
        has_spent = False

        def __call__(self, observations):
            has_spent, self.has_spent = self.has_spent, True
            return spend_all(observations) * (not has_spent)

    holder = Opaque(make())
    holder.agent = SpendsOnce()
    assert solvers.evaluate(holder.agent, holder, episodes=64).mean_power_mw == pytest.approx(0.2 * 3, abs=0.15)


def test_what_cannot_be_copied_is_named():
    steps = queue.Queue()

    class Reports(gym.Wrapper):
        def step(self, action):
            steps.put(1)
            return self.env.step(action)

    with pytest.warns(UserWarning, match="could not copy a Queue"):
        result = solvers.evaluate(spend_by_level, Reports(make()), episodes=64)
    assert "Queue" in result.note and agrees(result, BY_LEVEL)


def test_workers_that_cannot_be_copied_are_played_as_they_are():
    def with_generator():
        env = Opaque(make(lifetime="geometric"))
        env.numbers = (number for number in itertools.count())
        return env

    envs = SubprocVecEnv([with_generator] * 2, start_method="fork")
    with pytest.warns(UserWarning, match="could not copy a SubprocVecEnv"):
        assert agrees(solvers.evaluate(spend_by_level, envs, episodes=64), BY_LEVEL)
    envs.reset()
    assert sum(envs.step(np.zeros((2, 2), int))[2].sum() for _ in range(40)) > 2  # The lifetime is geometric again.
    with pytest.raises(InputError, match="separate env"):
        PPO("MlpPolicy", envs).learn(1, baselines.ScoreCallback())
    envs.close()


def test_a_copy_closes_nothing_of_the_originals():
    closed = []

    class Closes(Opaque):
        def __del__(self, close=closed.append):
            close(1)

    env = Closes(make())
    solvers.evaluate(spend_by_level, env, episodes=2)
    gc.collect()
    assert not closed


def peak_megabytes(job):
    job()  # The first call may compile loops, which takes memory of its own.
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def test_a_replay_buffer_of_a_million_steps_is_not_copied():
    env = DiscreteActions(Opaque(make(discount=0.0)))
    model, transitions = DQN("MlpPolicy", env, buffer_size=10**6), [(np.zeros(6), 0, 0.0)] * 10**6
    assert model.replay_buffer.observations.nbytes == 48e6

    def own_agent(observations):
        transitions.append((observations, 0, 0.0))
        return model.predict(observations, deterministic=True)[0]

    assert peak_megabytes(lambda: solvers.evaluate(model, env, episodes=2)) < 5
    assert peak_megabytes(lambda: solvers.evaluate(own_agent, env, episodes=2)) < 45 and len(transitions) == 10**6


def test_a_large_array_is_copied_only_if_it_is_written_to(tmp_path):
    visits = np.memmap(tmp_path / "visits", np.int64, "w+", shape=(10**6,))
    assert peak_megabytes(lambda: solvers.evaluate(lambda o: spend_by_level(o) + visits[0], SMALL)) < 4

    def counts_visits(observations):
        visits[observations[:, 0]] += 1
        return spend_by_level(observations)

    assert solvers.evaluate(counts_visits, SMALL).value == pytest.approx(BY_LEVEL) and not visits.any()


def test_a_long_table_is_left_as_it_was():
    visits = {number: [0] for number in range(25_000)}

    def counts_visits(observations):
        visits[observations[0, 0]][0] += 1
        return spend_by_level(observations)

    assert solvers.evaluate(counts_visits, SMALL).exact and not any(count for (count,) in visits.values())


@pytest.mark.filterwarnings("ignore:The given NumPy array is not writable")
@pytest.mark.parametrize(
    ("store", "write"),
    [
        (lambda: torch.zeros(10**6), lambda visits: visits[:1].add_(1)),
        (lambda: torch.zeros(10**6), lambda visits: visits.data[:1].add_(1)),
        (lambda: np.zeros(10**6), lambda visits: np.add.at(visits, [0], 1)),
        (lambda: np.zeros(10**6), lambda visits: torch.from_numpy(visits)[:1].add_(1)),
        (lambda: [np.zeros(2) for _ in range(25_000)], lambda visits: np.add(visits[0], 1, out=visits[0])),
    ],
    ids=["tensor", "tensor.data", "np.add.at", "torch.from_numpy", "a long list of arrays"],
)
def test_a_write_to_a_large_store_is_prevented_or_named(store, write):
    visits = store()

    def counts_visits(observations):
        write(visits)
        return spend_by_level(observations)

    with warnings.catch_warnings(record=True, action="always") as caught:
        result = solvers.evaluate(counts_visits, SMALL)
    is_named = any("changed during scoring: visits" in str(warning.message) for warning in caught)
    assert result.value == pytest.approx(BY_LEVEL)
    assert bool(visits[0].sum()) == is_named == ("changed during scoring" in result.note) == (not result.exact)


@pytest.mark.parametrize("vectorise", [lambda build: build(), lambda build: SubprocVecEnv([build] * 2, "fork")])
def test_two_threads_score_on_one_env_while_a_third_logs_and_draws(vectorise):
    env, stop, draws = vectorise(lambda: Logs(make())), threading.Event(), []
    rules = [spend_by_level, lambda observations: observations[:, ::3] * (np.random.random() < 0.5)]
    alone = [solvers.evaluate(rule, env, episodes=2) for rule in rules]

    def log_and_draw():
        while not stop.wait(0.0005):
            ROWS.append(len(draws))
            draws.append((np.random.random(), random.random(), torch.rand(1).item()))

    ROWS.clear()
    np.random.seed(1), random.seed(1), torch.manual_seed(1)
    with ThreadPoolExecutor(3) as pool:
        third = pool.submit(log_and_draw)
        try:
            together = list(pool.map(lambda rule: solvers.evaluate(rule, env, episodes=2), rules))
            on_model = solvers.evaluate(spend_by_level, SMALL)
        finally:
            stop.set()
        third.result()
    env.close()
    assert together == alone and on_model.exact and list(range(len(draws))) == ROWS
    np.random.seed(1), random.seed(1), torch.manual_seed(1)
    assert draws == [(np.random.random(), random.random(), torch.rand(1).item()) for _ in draws] and len(draws) > 10


def test_numbas_generator_is_left_alone():
    seed, draw = numba.njit(lambda: np.random.seed(1)), numba.njit(lambda: np.random.random())
    seed()
    solvers.evaluate(baselines.random_policy(SMALL), SMALL, method="simulate", episodes=32)
    assert draw() == np.random.RandomState(1).random()


@pytest.mark.parametrize("wrap", [lambda env: env, Opaque])
def test_draws_inside_a_library_are_noted(wrap):
    def rarely_idles(observations):
        return spend_by_level(observations) * (stats.uniform.rvs() > 1e-9)

    result = solvers.evaluate(rarely_idles, wrap(make(discount=0.3)), episodes=32)
    assert not result.exact and "The seed does not fix this result" in result.note


class Noisy(gym.ObservationWrapper):
    def observation(self, observation):
        noise = np.random.normal() + random.random() + torch.rand(1).item() + self.np_random.normal()
        return (observation + 0.01 * noise).astype(np.float32)


@pytest.mark.parametrize("is_wrapped", [False, True])
@pytest.mark.parametrize(
    ("algorithm", "settings"), [(PPO, {"n_steps": 32, "n_epochs": 1}), (DQN, {"learning_starts": 16})]
)
def test_the_callback_does_not_change_the_training(algorithm, settings, is_wrapped):
    def build():
        env = ScaledObservations(DiscreteActions(make(discount=0.1)))
        return Noisy(env) if is_wrapped else env

    def weights(callback):
        model = algorithm("MlpPolicy", VecNormalize(DummyVecEnv([build] * 2)), seed=0, **settings).learn(192, callback)
        return torch.nn.utils.parameters_to_vector(model.policy.parameters()).tolist()

    callback = baselines.ScoreCallback(every=100)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("solvers.adapters.playing._DEFAULT_SLOTS", 1)
        assert weights(callback) == weights(None)
    assert [point["exact"] for point in callback.history] == [not is_wrapped] * 2


def test_the_callback_leaves_a_separate_env_its_own_statistics():
    trained, separate = (VecNormalize(ehdd_gym.sb3_vec_env(SMALL, 2, observations="scaled")) for _ in range(2))
    statistics, callback = separate.obs_rms, baselines.ScoreCallback(every=64, env=separate)
    model = PPO("MlpPolicy", trained, n_steps=32).learn(64, callback)
    assert separate.obs_rms is statistics and callback.history[-1]["value"] == solvers.evaluate(model, trained).value
