import gymnasium as gym
import numpy as np
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test
from pettingzoo.test.state_test import test_parallel_env as check_state

import ehdd_gym


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("fields", [{}, {"lifetime": "geometric", "n_sensors": 1}])
def test_pettingzoo_checks(fields):
    parallel_api_test(ehdd_gym.parallel_env(**fields), num_cycles=300)
    parallel_seed_test(lambda: ehdd_gym.parallel_env(**fields))
    check_state(ehdd_gym.parallel_env(**fields))


@pytest.mark.parametrize(
    "fields", [{}, {"constraint": "price", "multiplier": 0.2}, {"constraint": "hard", "reward": "sampled"}]
)
def test_agents_play_the_single_envs_game(fields):
    team, single = ehdd_gym.parallel_env(**fields), gym.make("EHDD-v0", **fields)
    team.reset(seed=2), single.reset(seed=2)
    assert team.action_space("sensor_0") is team.action_space("sensor_0")
    for action in np.random.default_rng(0).integers(6, size=(100, 3)):
        seen, rewards, *_ = team.step(dict(zip(team.agents, action, strict=True)))
        observation, reward, *_ = single.step(action)
        assert sum(rewards.values()) == pytest.approx(reward)
        assert (team.state() == observation).all() and team.state() in team.state_space
        assert (seen["sensor_1"]["observation"] == observation[3:6]).all()
        assert seen["sensor_1"]["action_mask"].dtype == np.int8
        assert seen["sensor_1"]["action_mask"].sum() == observation[3] + 1
    assert team.agents == []
