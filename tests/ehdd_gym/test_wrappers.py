import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test, parallel_seed_test
from pettingzoo.test.state_test import test_parallel_env as check_state
from support import SMALL

import ehdd_gym
import solvers
from ehdd_gym import InputError, TooLargeError
from ehdd_gym.wrappers import BoxActions, CentredReward, DiscreteActions, DualAscent, ScaledObservations


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped version")
@pytest.mark.parametrize("wrapper", [BoxActions, CentredReward, DiscreteActions, DualAscent, ScaledObservations])
def test_wrappers_pass_the_checker_and_remake_from_their_spec(wrapper):
    env = wrapper(gym.make("EHDD-v0"))
    check_env(env, skip_render_check=True)
    assert type(gym.make(env.spec)) is wrapper


def test_discrete_masks_are_exact():
    env = DiscreteActions(gym.make("EHDD-v0"))
    env.reset(options={"state": [5, 0, 0, 1, 0, 0, 3, 0, 0]})
    allowed = [tuple(env.action(index)) for index in np.flatnonzero(env.action_masks())]
    assert sorted(allowed) == [a for a in np.ndindex(6, 2, 4) if sum(a) <= 5]
    for action in (-1, 56, 0.5, [1, 2]):
        with pytest.raises(InputError, match="action"):
            env.step(action)
    with pytest.raises(TooLargeError, match="MultiDiscrete"):
        DiscreteActions(gym.make("EHDD-Large-v0"))


def test_box_actions_have_equal_bins():
    env = BoxActions(gym.make("EHDD-v0", n_sensors=1))
    assert np.bincount([env.action([x])[0] for x in np.linspace(-1, 1, 600)]).tolist() == [100] * 6
    for action in ([1.1], [np.nan]):
        with pytest.raises(InputError, match="action"):
            env.action(action)
    with pytest.raises(InputError, match="one encoding"):
        DiscreteActions(env)


def test_scaling_and_centring():
    env = CentredReward(ScaledObservations(gym.make("EHDD-v0", n_sensors=1)))
    assert env.reset(options={"state": [5, 1, 0]})[0].tolist() == [1, 0, -1]
    assert env.step([0])[1] == pytest.approx(0)


@pytest.mark.parametrize("lifetime", ["fixed", "geometric"])
def test_dual_ascent_with_the_best_response_nears_the_dual_multiplier(lifetime):
    scenario = SMALL.replace(power_budget_mw=1)
    episodes = 4 if lifetime == "fixed" else 40  # The same number of slots.
    env = DualAscent(gym.make("EHDD-v0", scenario=scenario, lifetime=lifetime), episodes_per_update=episodes)
    env.reset(seed=0)
    for _ in range(300):
        response = solvers.solve_optimal(scenario.replace(constraint="price", multiplier=env.multiplier))
        for _ in range(episodes):
            observation, ended = env.reset()[0], False
            while not ended:
                observation, reward, terminated, truncated, info = env.step(response.predict(observation)[0])
                ended = terminated or truncated
    assert reward == pytest.approx(info["divergence"] - info["multiplier"] * (info["power_mw"] - 1))
    best = solvers.solve_optimal(scenario.replace(constraint="mean"))
    assert np.mean(env.history[-100:]) == pytest.approx(best.multiplier, rel=0.1)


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


def test_a_spec_goes_into_json_whatever_form_its_numbers_have():
    for env in (
        CentredReward(gym.make("EHDD-v0", snr_db=np.float32(3)), np.float32(1.5)),
        DualAscent(gym.make("EHDD-v0"), np.float32(0.5), episodes_per_update=np.int64(2)),
        gym.make_vec("EHDD-v0", np.int64(2), autoreset_mode=gym.vector.AutoresetMode.SAME_STEP),
    ):
        spec = gym.envs.registration.EnvSpec.from_json(env.spec.to_json())
        assert type((gym.make_vec if isinstance(env, gym.vector.VectorEnv) else gym.make)(spec)) is type(env)
