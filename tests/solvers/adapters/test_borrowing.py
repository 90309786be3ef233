"""We call the user's own objects, and what we do to them or to the process ourselves is undone."""

import copy
import pickle
import random
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numba
import numpy as np
import pytest
import torch
from scipy import stats
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize
from support import SMALL, agrees, decisive, make, plain_value, run_python, spend_by_level
from users_policies import global_states

import baselines
import ehdd_gym
import solvers
from ehdd_gym import InputError
from ehdd_gym.wrappers import BoxActions, DiscreteActions, DualAscent, ScaledObservations
from solvers.adapters.fingerprint import Fingerprint

pytestmark = pytest.mark.filterwarnings("ignore::ehdd_gym.ChangedProblemWarning")
BY_LEVEL = plain_value(spend_by_level)[0]


class Played(gym.Wrapper):
    """It changes nothing, but we cannot know that."""


class Mapped(gym.ObservationWrapper):
    def observation(self, observation):
        return observation


def is_right(result):
    return result.exact and result.value == pytest.approx(BY_LEVEL)


def test_it_is_the_users_own_object_that_is_called():
    class ByIdentity:
        def __init__(self):
            self.acts = {id(self): 1}

        def predict(self, observations):
            return spend_by_level(observations) * self.acts.get(id(self), 0)

    assert is_right(solvers.evaluate(ByIdentity(), SMALL))


@pytest.mark.parametrize("wrap", [Mapped, Played])
@pytest.mark.parametrize("coin", [random.random, np.random.random, lambda: torch.rand(1).item(), stats.uniform.rvs])
def test_the_global_generators_follow_the_seed_and_are_put_back(coin, wrap):
    def score(seed):
        np.random.standard_normal(), random.gauss(), torch.rand(1)
        before, env = global_states(), wrap(make(discount=0.3))
        result = solvers.evaluate(lambda seen: spend_by_level(seen) * (coin() < 0.5), env, episodes=2, seed=seed)
        assert global_states() == before
        return result

    assert score(1) == score(1) != score(2)


def test_they_are_put_back_after_an_error_too():
    before = global_states()
    with pytest.raises(ZeroDivisionError):
        solvers.evaluate(lambda seen: random.random() / 0, SMALL)
    assert global_states() == before


@pytest.mark.parametrize("vectorise", [lambda build: build(), lambda build: SubprocVecEnv([build] * 2, "fork")])
def test_two_threads_score_as_each_would_alone(vectorise):
    rules = [lambda seen, share=share: seen[:, ::3] * (np.random.random() < share) for share in (0.3, 0.6)]
    env, before = vectorise(lambda: Played(make(discount=0.3))), global_states()
    alone = [solvers.evaluate(rule, env, episodes=2) for rule in rules]
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(lambda rule: solvers.evaluate(rule, env, episodes=2), rules)) == alone
    env.close()
    assert global_states() == before


def test_numbas_generator_is_left_alone():
    seed, draw = numba.njit(lambda: np.random.seed(1)), numba.njit(lambda: np.random.random())
    seed()
    solvers.evaluate(baselines.random_policy(SMALL), SMALL, method="simulate", episodes=32)
    assert draw() == np.random.RandomState(1).random()


MEAN = SMALL.replace(constraint="mean", power_budget_mw=1.3)


@pytest.mark.parametrize(
    "build",
    [
        lambda: baselines.random_policy(MEAN),
        lambda: solvers.solve_optimal(MEAN),
        lambda: solvers.solve_optimal(MEAN.replace(objective="detection")),
        lambda: baselines.tuned_rule_policy(MEAN),
        lambda: baselines.train(MEAN, "lagrangian-ppo", steps=64, envs=4, evaluations=1),
    ],
)
def test_our_random_policies_follow_the_seed_and_keep_their_own_draws(build):
    before = Fingerprint([policy := build()]).draws
    results = [solvers.evaluate(policy, policy.scenario, method="simulate", episodes=32, seed=n) for n in (1, 1, 2)]
    assert results[0] == results[1] != results[2]
    assert Fingerprint([policy]).draws == before


class Logs:
    def __init__(self):
        self.rows = []

    def __call__(self, observations):
        self.rows.append(len(observations))
        return spend_by_level(observations)


@pytest.mark.parametrize("kind", ["holds the env", "draws", "logs"])
def test_an_env_that_is_only_looked_at_is_as_it_was(kind):
    env = Mapped(gym.wrappers.RecordEpisodeStatistics(DualAscent(make(max_episode_steps=999))))
    env.reset(seed=0)
    env.step([1, 1])
    policy = {
        "holds the env": lambda seen: spend_by_level(seen) * (env.action_space.shape == (2,)),
        "draws": lambda seen: spend_by_level(seen) * (np.random.random() < 0.9 or env is None),
        "logs": Logs(),
    }[kind]
    assert env.spec.id  # Gymnasium caches it at the first look.
    before = pickle.dumps(env)
    solvers.evaluate(policy, env, episodes=2)
    assert pickle.dumps(env) == before


@pytest.mark.parametrize("vectorise", [DummyVecEnv, lambda makers: SubprocVecEnv(makers, "fork")])
def test_what_a_played_env_learns_is_frozen_meanwhile(vectorise):
    def build():
        return Played(gym.wrappers.NormalizeObservation(DualAscent(make(lifetime="geometric", power_budget_mw=1))))

    envs = VecNormalize(vectorise([build] * 2))
    envs.reset()

    def learnt():
        inner = [own.count for own in envs.get_attr("obs_rms")], envs.get_attr("history")
        return copy.deepcopy([envs.obs_rms.count, envs.ret_rms.count, *inner])

    before = learnt()
    result = solvers.evaluate(lambda seen: np.ones((len(seen), 2), int), envs, episodes=2)
    assert learnt() == before and not result.exact
    # It learns again, and its lifetime is geometric again.
    assert sum(envs.step(np.full((2, 2), 3))[2].sum() for _ in range(40)) > 2
    assert all(now != then for now, then in zip(learnt(), before, strict=True))
    envs.close()


def test_an_error_in_play_leaves_the_env_its_own_lifetime():
    class Fails(gym.Wrapper):
        def step(self, action):
            raise OSError

    env = make(lifetime="continuing")
    with pytest.raises(OSError):
        solvers.evaluate(spend_by_level, Fails(env))
    assert not any(env.step([0, 0])[3] for _ in range(60))


def test_a_script_keeps_its_classes_when_its_workers_are_looked_at():
    code = """
import gymnasium as gym, ehdd_gym, solvers
class Same(gym.ObservationWrapper):
    def observation(self, observation):
        return observation
method, make = Same.observation, lambda: Same(gym.make("ehdd_gym:EHDD-v0", n_sensors=1, discount=0.5))
result = solvers.evaluate(lambda o: o[:, ::3], gym.vector.AsyncVectorEnv([make] * 2, context="spawn"), episodes=2)
print(Same.observation is method, result.exact)
"""
    result = run_python(code)
    assert result.stdout.split() == ["True", "False"], result.stderr


def test_a_store_of_data_is_neither_copied_nor_read():
    stores = [np.zeros(10**7), torch.zeros(10**7), torch.empty(11 * 10**9, device="meta"), [(np.zeros(6), 0)] * 10**6]

    def policy(observations):
        return spend_by_level(observations) * bool(stores)

    assert is_right(solvers.evaluate(policy, SMALL))  # The first call may compile loops, which takes memory.
    tracemalloc.start()
    try:
        solvers.evaluate(policy, SMALL)
        assert tracemalloc.get_traced_memory()[1] < 4e6
    finally:
        tracemalloc.stop()


def test_what_cannot_be_pickled_hides_nothing_else(tmp_path):
    class Holds:
        def __init__(self, log, step):
            self.odd = [
                threading.Lock(),
                log,
                (row for row in [1]),
                torch.nn.LazyBatchNorm1d(),
                torch.eye(3).to_sparse(),
            ]
            self.odd += [
                np.ma.masked_less(np.arange(3.0), 1),
                np.array([[1], "a"], dtype=object),
                random.SystemRandom(),
            ]
            self.slots, self.step = torch.zeros(1, dtype=torch.bfloat16), step

        def __getstate__(self):
            raise TypeError

        def __call__(self, observations):
            self.slots += self.step
            return spend_by_level(observations) * int(self.slots % 2 == 0)

    with open(tmp_path / "log.txt", "w") as log:
        assert is_right(solvers.evaluate(Holds(log, 0), SMALL))
        with pytest.raises(InputError, match="no one value"):
            solvers.evaluate(Holds(log, 1), SMALL)


def test_a_stock_model_with_a_part_of_the_users_is_put_to_the_test():
    class Drifts(BaseFeaturesExtractor):
        def __init__(self, space, step):
            super().__init__(space, int(space.nvec.sum()))
            self.shift, self.step = 0.0, step

        def forward(self, observations):
            self.shift += self.step
            return observations + self.shift

    def model(step):
        settings = {"features_extractor_class": Drifts, "features_extractor_kwargs": {"step": step}}
        return decisive(PPO("MlpPolicy", make(), seed=0, policy_kwargs=settings))

    assert solvers.evaluate(model(0), SMALL).exact and solvers.evaluate(model(0), SMALL, deterministic=False).exact
    assert not solvers.evaluate(model(0.3), SMALL, episodes=2).exact


def test_a_normaliser_that_learns_from_the_policys_calls_is_its_memory():
    normaliser = gym.wrappers.NormalizeObservation(make())
    with pytest.raises(InputError, match="no one value"):
        solvers.evaluate(lambda seen: 1 * (normaliser.observation(seen)[::3] > 0), SMALL)


class CountsOnItsClass:
    calls = 0

    def count(self):
        type(self).calls += 1

    def predict(self, observations):
        self.count()
        return spend_by_level(observations) * (self.calls % 2)


def test_a_counter_on_the_class_is_seen():
    with pytest.raises(InputError, match="no one value"):
        solvers.evaluate(CountsOnItsClass(), SMALL)


COUNTING_SCRIPT = """
import solvers
slot = 0
def policy(observations):
    global slot
    slot += 1
    return observations[:, ::3]
if __name__ == "__main__":
    print(solvers.evaluate(policy, {"n_sensors": 1}, episodes=32).exact)
"""


@pytest.mark.parametrize("folder", ["my-packages", "site-packages"])
def test_a_modules_counter_is_seen_wherever_the_module_lives(tmp_path, monkeypatch, folder):
    (tmp_path / folder).mkdir()
    (script := tmp_path / folder / f"{folder.replace('-', '_')}.py").write_text(COUNTING_SCRIPT)
    monkeypatch.syspath_prepend(script.parent)
    assert agrees(
        solvers.evaluate(__import__(script.stem).policy, SMALL, episodes=64), plain_value(lambda o: o[:, ::3])[0]
    )
    if folder == "site-packages":
        assert subprocess.check_output([sys.executable, script], text=True).split() == ["False"]


def noisy(env):
    def observation(seen):
        return (seen + 0.01 * (np.random.normal() + random.random() + torch.rand(1).item())).astype(np.float32)

    return gym.wrappers.TransformObservation(env, observation, None)


@pytest.mark.parametrize("wrap", [lambda env: env, Mapped, noisy, Played])
@pytest.mark.parametrize(
    ("algorithm", "actions", "settings"),
    [
        (PPO, BoxActions, {"n_steps": 32, "n_epochs": 1, "use_sde": True}),
        (DQN, DiscreteActions, {"learning_starts": 16}),
        (SAC, BoxActions, {"learning_starts": 160, "use_sde": True, "batch_size": 8, "train_freq": 8}),
    ],
)
def test_the_callback_does_not_change_the_training(algorithm, actions, settings, wrap, monkeypatch):
    def build():
        return VecNormalize(DummyVecEnv([lambda: wrap(ScaledObservations(actions(make(discount=0.1))))] * 2))

    def weights(callback):
        model = algorithm("MlpPolicy", build(), seed=0, policy_kwargs={"net_arch": [8]}, **settings)
        return torch.nn.utils.parameters_to_vector(model.learn(192, callback).policy.parameters()).tolist()

    is_played = wrap in (noisy, Played)
    monkeypatch.setattr("solvers.evaluation.playing._DEFAULT_SLOTS", 1)
    monkeypatch.setattr("solvers.evaluation.simulated._SENSOR_SLOTS", 1)
    callback = baselines.ScoreCallback(every=170, env=build() if is_played else None, deterministic=False)
    assert weights(callback) == weights(None)
    assert [point["exact"] for point in callback.history] == [algorithm is DQN and not is_played] * 2


@pytest.mark.parametrize("wrap", [noisy, Played, lambda env: gym.wrappers.FrameStackObservation(env, 2)])
@pytest.mark.parametrize("is_passed", [False, True])
def test_the_callback_refuses_at_the_start_to_step_the_training_env(wrap, is_passed):
    model = PPO("MlpPolicy", env := wrap(ScaledObservations(make())))
    with pytest.raises(InputError, match="separate env"):
        model.learn(64, baselines.ScoreCallback(env=env if is_passed else None))
    assert model.num_timesteps == 0 and env.unwrapped._networks.ages == [0]


def test_the_callback_leaves_a_separate_env_its_own_statistics():
    trained, separate = (VecNormalize(ehdd_gym.sb3_vec_env(SMALL, 2, observations="scaled")) for _ in range(2))
    statistics, callback = separate.obs_rms, baselines.ScoreCallback(every=64, env=separate)
    model = PPO("MlpPolicy", trained, n_steps=32).learn(64, callback)
    assert separate.obs_rms is statistics and callback.history[-1]["value"] == solvers.evaluate(model, trained).value
