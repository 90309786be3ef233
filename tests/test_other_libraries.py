"""Our envs in the hands of TorchRL, Minari and SuperSuit, and under a user's own id."""

import gymnasium as gym
import numpy as np
import pytest
from support import SMALL, agrees, plain_value, spend_by_level

import baselines
import ehdd_gym
import solvers
from ehdd_gym import ChangedProblemWarning, InputError
from ehdd_gym.envs.single import EHDDEnv
from ehdd_gym.wrappers import ScaledObservations


def test_torchrl_builds_an_env():
    from torchrl.envs import GymEnv

    assert GymEnv("EHDD-v0", n_sensors=2).rollout(3)["observation"].shape[0] == 3
    with pytest.raises(InputError, match="Did you mean 'n_sensors'"):
        GymEnv("EHDD-v0", n_sensor=2)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "options", [{}, {"fusion": True, "replay": np.arange(40.0) % 3, "trace_edges": [0, 1], "trace_scale": 1}]
)
def test_minari_records_and_recovers(options, tmp_path, monkeypatch):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = minari.DataCollector(gym.make("EHDD-v0", scenario=SMALL, **options), record_infos=True)
    for seed in (0, None):
        env.reset(seed=seed)
        rewards = [env.step(np.ones(2, int))[1] for _ in range(50)]
    dataset = env.create_dataset("ehdd/small-v0")
    infos = dataset[1].infos
    assert (infos["divergence"] - infos["penalty"])[1:] == pytest.approx(rewards)
    recovered = minari.load_dataset("ehdd/small-v0").recover_environment()
    assert recovered.unwrapped.scenario == env.unwrapped.scenario
    replayed = [recovered.reset(seed=0)[0], *(recovered.step([1, 1])[0] for _ in range(50))]
    np.testing.assert_array_equal(replayed, dataset[0].observations)


def test_supersuit_copies_meet_their_own_luck_and_can_be_seeded():
    import supersuit

    def histories(seed):
        team = supersuit.pettingzoo_env_to_vec_env_v1(ehdd_gym.parallel_env(SMALL))
        envs = supersuit.concat_vec_envs_v1(team, 8, base_class="stable_baselines3")
        if seed is not None:
            envs.venv.reset(seed=seed)
        envs.reset()
        return np.hstack([envs.step(np.zeros(16, int))[0]["observation"].reshape(8, 6) for _ in range(30)])

    assert len(np.unique(histories(None), axis=0)) == len(np.unique(histories(3), axis=0)) == 8
    np.testing.assert_array_equal(histories(3), histories(3))


class OneUnitRadio(EHDDEnv):
    def step(self, action):
        return super().step(np.minimum(action, 1))


@pytest.fixture
def own_ids():
    gym.register("Mine-v0", entry_point="ehdd_gym.envs.single:EHDDEnv", kwargs=SMALL.to_dict())
    gym.register("Capped-v0", entry_point=OneUnitRadio, kwargs={"scenario": SMALL})
    yield
    del gym.registry["Mine-v0"], gym.registry["Capped-v0"]


@pytest.mark.usefixtures("own_ids")
def test_an_own_id_works_wherever_ours_do(ehdd, tmp_path):
    best = solvers.solve_optimal(SMALL).value
    assert solvers.solve_optimal("Mine-v0").value == best
    assert ehdd("solve", "Mine-v0", "--json").json["value"] == best
    assert ehdd("compare", "Mine-v0", "--json", "--no-fusion").json["rows"][0]["value"] == pytest.approx(best)
    assert baselines.train("Mine-v0", "q-learning", steps=100, progress=False).scenario == SMALL
    assert ehdd_gym.parallel_env("Mine-v0").scenario == ehdd_gym.sb3_vec_env("Mine-v0", 2).scenario == SMALL
    (tmp_path / "s.toml").write_text('scenarios = ["Mine-v0"]\nalgorithms = ["q-learning"]\nseeds = [0]\nsteps = 9')
    assert ehdd("sweep", "s.toml", "-o", "out", "--workers", 1).code == 0


@pytest.mark.usefixtures("own_ids")
def test_an_own_id_keeps_its_subclass(ehdd, tmp_path):
    with pytest.warns(ChangedProblemWarning, match="OneUnitRadio"):
        result = solvers.evaluate(spend_by_level, "Capped-v0", episodes=200)
    assert agrees(result, plain_value(lambda states: spend_by_level(states).clip(0, 1))[0])
    (tmp_path / "s.toml").write_text('scenarios = ["Capped-v0"]\nalgorithms = ["q-learning"]\nseeds = [0]\nsteps = 9')
    for command in (["solve", "Capped-v0"], ["train", "Capped-v0", "-o", "run"], ["sweep", "s.toml", "-o", "out"]):
        refusal = ehdd(*command)
        assert refusal.code == 2 and "OneUnitRadio may change" in refusal.err
    with pytest.raises(InputError, match="not an EHDD env"):
        solvers.solve_optimal("CartPole-v1")


def test_the_remedy_for_wrapping_a_vector_env_works():
    with pytest.raises(InputError, match='vectorization_mode="sync", wrappers='):
        ScaledObservations(gym.make_vec("EHDD-v0", 2))
    envs = gym.make_vec("EHDD-v0", 2, vectorization_mode="sync", wrappers=[ScaledObservations])
    assert envs.reset()[0].dtype == np.float32


def test_an_sb3_zip_is_named_for_what_it_is(ehdd, tmp_path):
    from stable_baselines3 import PPO

    PPO("MlpPolicy", gym.make("EHDD-v0")).save(tmp_path / "ppo.zip")
    result = ehdd("compare", "--agent", "ppo.zip")
    assert result.code == 2 and "Stable-Baselines3" in result.err and "baselines.compare" in result.err


def test_time_aware_observations_as_the_manual_advises():
    env = gym.wrappers.TimeAwareObservation(gym.make("EHDD-v0", scenario=SMALL, max_episode_steps=100), flatten=False)
    result = solvers.evaluate(lambda seen: spend_by_level(seen["obs"]), env, episodes=32)
    assert agrees(result, plain_value(spend_by_level)[0])
