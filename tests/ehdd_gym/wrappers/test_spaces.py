import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from support import WIDE

import ehdd_gym
import solvers
from ehdd_gym import InputError, TooLargeError, wrappers
from ehdd_gym.wrappers import BoxActions, CentredReward, DiscreteActions, DualAscent, ScaledObservations

ONE, TWO = {"n_sensors": 1}, {"n_sensors": 2}


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped version")
@pytest.mark.parametrize(
    "wrapper", [BoxActions, CentredReward, DiscreteActions, DualAscent, wrappers.OneHotObservations, ScaledObservations]
)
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


def test_one_hot_observations_are_gymnasiums_flat_ones_and_are_seen_through():
    ours, flat = (
        wrap(gym.make("EHDD-v0", **TWO)) for wrap in (wrappers.OneHotObservations, gym.wrappers.FlattenObservation)
    )
    batch = ehdd_gym.sb3_vec_env("EHDD-v0", 1, observations="one-hot", **TWO)
    assert ours.reset(seed=3)[0].tolist() == flat.reset(seed=3)[0].tolist()
    assert batch.observation_space == ours.observation_space and batch.reset().sum() == 6

    def spend_all(seen):
        return seen.reshape(-1, 2, 13)[:, :, :6].argmax(axis=-1)

    raw = solvers.evaluate(lambda seen: seen[:, ::3], TWO)
    assert solvers.evaluate(spend_all, ours) == raw == solvers.evaluate(spend_all, batch) and raw.exact
    assert solvers.evaluate(solvers.solve_optimal(TWO), ours).exact


def test_the_centred_reward_is_the_mean_idle_reward():
    # The channel is at its lower level a quarter of the time, where each of two sensors gets −1.
    assert wrappers.CentredReward(gym.make("EHDD-v0", scenario=WIDE)).offset == pytest.approx(-0.5)


def test_units_behind_an_encoding_of_the_actions():
    for wrapper in (wrappers.DiscreteActions, wrappers.BoxActions):
        env = wrapper(gym.make("EHDD-v0", **TWO))
        env.reset(seed=0)
        with pytest.raises(InputError, match=f"{wrapper.__name__}.*give units"):
            env.step(np.array([3, 1]))
    envs = ehdd_gym.sb3_vec_env(TWO, 2, actions="discrete")
    envs.reset()
    with pytest.raises(InputError, match='actions="discrete"'):
        envs.step(np.array([[3, 1], [0, 1]]))
