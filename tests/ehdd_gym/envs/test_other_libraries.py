import gymnasium as gym
import numpy as np
import pytest
from support import SMALL, agrees, plain_value, spend_by_level

import ehdd_gym
import solvers
from ehdd_gym import InputError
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


def test_the_remedy_for_wrapping_a_vector_env_works():
    with pytest.raises(InputError, match='vectorization_mode="sync", wrappers='):
        ScaledObservations(gym.make_vec("EHDD-v0", 2))
    envs = gym.make_vec("EHDD-v0", 2, vectorization_mode="sync", wrappers=[ScaledObservations])
    assert envs.reset()[0].dtype == np.float32


def test_time_aware_observations_as_the_manual_advises():
    env = gym.wrappers.TimeAwareObservation(gym.make("EHDD-v0", scenario=SMALL, max_episode_steps=100), flatten=False)
    result = solvers.evaluate(lambda seen: spend_by_level(seen["obs"]), env, episodes=32)
    assert agrees(result, plain_value(spend_by_level)[0])
