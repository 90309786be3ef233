import gymnasium as gym
import pytest
from support import WIDE


@pytest.mark.parametrize("fitted", [{}, {"trace_scale": 1.0, "trace_edges": [0, 2]}])
def test_replay_keeps_a_sensor_in_its_shade(fitted):
    shaded = WIDE.replace(reward_table=None, battery_capacity=900, leakage=0, **fitted)
    env = gym.make("EHDD-v0", scenario=shaded, replay=[0, 4] * 10)
    env.reset(seed=0, options={"state": [0] * 6})
    for _ in range(40):
        observation, *_ = env.step([0, 0])
    assert observation[::3].tolist() == [80, 40] and observation[2] == observation[5]
