"""The JAX env. `dynamics/test_plain_step.py` holds its step to the compiled one."""

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import random_radio_scenario, random_wider_scenario, run_python

import baselines
import ehdd_gym
import solvers
from ehdd_gym import InputError, Scenario, TooLargeError, wrappers
from ehdd_gym.dynamics import StepCount

KEY = jax.random.key(0)
SMALL = Scenario(n_sensors=2, battery_capacity=3, power_budget_mw=3, wake_cost_units=[1, 0])


def episodes(env, params, policy, count, slots):
    """The observations before each step, and what the steps gave, as [episode, slot, …]."""

    def episode(key):
        def one_slot(now, step_key):
            observation, state, *outcome = env.step(step_key, now[1], policy(now[0]), params)
            return (observation, state), (now[0], *outcome)

        first, *later = jax.random.split(key, 2)
        return jax.lax.scan(one_slot, env.reset(first, params), jax.random.split(later[0], slots))[1]

    return jax.jit(jax.vmap(episode))(jax.random.split(KEY, count))


def by_level(observation):
    return (observation[..., ::3] + observation[..., 1::3]) // 2 % 2


def assert_agrees(rewards, scenario):
    returns = np.asarray(rewards, float) @ scenario.discount ** np.arange(rewards.shape[-1])
    exact = solvers.evaluate(by_level, scenario).value
    assert abs(returns.mean() - exact) < 4 * returns.std() / len(returns) ** 0.5 + 1e-4 * abs(exact)


@pytest.mark.parametrize("seed", range(8))
def test_rollouts_agree_with_the_exact_value(seed):
    if seed < 3:
        scenario = random_wider_scenario(seed, discount=0.8)
    else:
        scenario = random_radio_scenario(seed, discount=0.8, objective="detection" if seed % 2 else "divergence")
    env, params = ehdd_gym.jax_env(scenario, reward="sampled" if seed > 4 else "expected")
    assert_agrees(episodes(env, params, by_level, 8000, 50)[1], scenario)


def test_one_vmap_covers_sites_whose_sensors_losses_and_constraints_differ():
    base = SMALL.replace(discount=0.8)
    sites = [base, base.replace(leakage=0.3, mean_gain=[1, 9]), base.replace(constraint="hard", power_budget_mw=1)]
    (env, *_), params = zip(*map(ehdd_gym.jax_env, sites), strict=True)
    stacked = jax.tree.map(lambda *own: jnp.stack(own), *params)
    rewards = jax.vmap(lambda own: episodes(env, own, by_level, 8000, 50)[1])(stacked)
    for own, site in zip(rewards, sites, strict=True):
        assert_agrees(own, site)
    for other in (stacked, ehdd_gym.jax_env(base, reward="sampled")[1], ehdd_gym.jax_env(base, battery_capacity=4)[1]):
        with pytest.raises(InputError, match="params: do not fit"):
            env.reset(KEY, other)


@pytest.mark.parametrize(
    ("options", "ends"),
    [({}, [19, 39]), ({"max_episode_steps": 15}, [14, 29]), ({"lifetime": "continuing"}, [])],
)
def test_episodes_are_truncated_and_begin_again(options, ends):
    env, params = ehdd_gym.jax_env(SMALL, discount=0.5, harvest_units=[3], **options)
    seen, _, terminated, truncated, info = episodes(env, params, lambda _: jnp.zeros(2, int), 400, 41)
    assert not terminated.any() and (truncated == np.isin(np.arange(41), ends)).all()
    assert (info["final_observation"][..., 0] == 3).all()
    assert ((seen[:, 1:] == info["final_observation"][:, :-1]).all(axis=(0, 2)) == ~truncated[0, :-1]).all()
    for end in ends:
        assert np.bincount(seen[:, end + 1, 0]).min() > 60


def test_a_geometric_lifetime_ends_at_the_discounts_rate():
    env, params = ehdd_gym.jax_env(SMALL, lifetime="geometric", discount=0.75)
    _, _, terminated, truncated, _ = episodes(env, params, by_level, 1000, 100)
    assert not truncated.any() and terminated.mean() == pytest.approx(0.25, abs=0.006)


@pytest.mark.parametrize(
    ("actions", "observations", "wrapping"),
    [
        ("raw", "raw", []),
        ("discrete", "one-hot", [wrappers.DiscreteActions, wrappers.OneHotObservations]),
        ("box", "scaled", [wrappers.BoxActions, wrappers.ScaledObservations]),
    ],
)
def test_it_has_the_gymnasium_envs_spaces_masks_and_info(actions, observations, wrapping):
    env, params = ehdd_gym.jax_env(SMALL, actions=actions, observations=observations, fusion=actions == "box")
    other = gym.make("EHDD-v0", scenario=SMALL, fusion=actions == "box")
    for wrapper in wrapping:
        other = wrapper(other)
    assert (env.action_space(params), env.observation_space(params)) == (other.action_space, other.observation_space)
    other.action_space.seed(0)
    for key in jax.random.split(KEY, 20):
        (observation, state), action = env.reset(key, params), other.action_space.sample()
        np.testing.assert_allclose(observation, other.reset(options={"state": np.array(state.sensors)})[0], atol=1e-6)
        if actions != "box":
            assert env.action_masks(state, params).tolist() == other.get_wrapper_attr("action_masks")().tolist()
        (_, _, reward, _, _, info), (_, own_reward, _, _, own_info) = env.step(key, state, action), other.step(action)
        assert info.keys() == {*own_info, "final_observation"} and float(reward) == pytest.approx(own_reward)
        assert all(np.allclose(info[name], own_info[name]) for name in ("action", "cost", "power_mw", "penalty"))


@pytest.mark.parametrize(
    ("actions", "bad"),
    [("raw", [4, 0]), ("raw", [0, -1]), ("raw", [0.5, 1]), ("discrete", 10), ("discrete", -1), ("box", [np.nan, 0])],
)
def test_an_action_outside_the_space_is_paid_nan_and_changes_nothing(actions, bad):
    env, params = ehdd_gym.jax_env(SMALL, actions=actions, max_episode_steps=1)
    observation, state = env.reset(KEY, params)
    after, later, reward, terminated, truncated, _ = env.step(KEY, state, bad, params)
    assert np.isnan(reward) and (after == observation).all() and not (later.time or terminated or truncated)
    with pytest.raises(InputError, match="action: has shape"):
        env.step(KEY, state, [bad] * 3, params)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"replay": [1, 2, 3]}, "replay:"),
        ({"shared_sun": False}, "shared_sun:"),
        ({"render_mode": "ansi"}, "render_mode:"),
        ({"divergence": "mixture", "reward": "sampled"}, "divergence:"),
        ({"lifetime": "long"}, "lifetime:"),
        ({"n_sensor": 2}, "n_sensors"),
        ({"mean_gain": 1e-9}, "32-bit"),
        ({"discount": 1 - 1e-7, "lifetime": "geometric"}, "discount:"),
    ],
)
def test_what_it_cannot_have_is_refused_by_name(fields, message):
    with pytest.raises(InputError, match=message):
        ehdd_gym.jax_env(**fields)


def test_a_weak_link_works_in_64_bits_and_a_large_detection_problem_with_the_sampled_reward():
    with jax.enable_x64():
        env, params = ehdd_gym.jax_env(mean_gain=1e-9)
        state = env.reset(KEY)[1]._replace(sensors=jnp.array([5, 2, 0] * 3))
        assert env.step(KEY, state, [1, 1, 1])[2] > env.step(KEY, state, [0, 0, 0])[2]
    large = {"n_sensors": 8, "objective": "detection", "constraint": "hard"}
    with pytest.raises(TooLargeError, match="objective:"):
        ehdd_gym.jax_env(large)
    env, params = ehdd_gym.jax_env(large, reward="sampled")
    assert 0.5 < episodes(env, params, by_level, 100, 20)[1].mean() < 1


def test_its_steps_are_counted_under_any_transform_and_so_held_to_the_suites_budget():
    env, params = ehdd_gym.jax_env(SMALL)
    with StepCount() as count:
        env.step(KEY, env.reset(KEY)[1], [0, 0])
        jax.block_until_ready(episodes(env, params, by_level, 7, 11))
    assert count.steps == 1 + 7 * 11

    def train(given):
        jax.block_until_ready(episodes(env, params, by_level, 100, 20))
        return by_level

    with pytest.raises(InputError, match="took 2,000 steps"):
        baselines.score_suite(train, 1000, 1, ids=SMALL)
    with pytest.raises(InputError, match="pays the expected reward"):
        baselines.score_suite(train, 2000, 1, ids=SMALL, reward="sampled")


def test_without_jax_the_error_names_the_extra():
    result = run_python("import sys; sys.modules['jax'] = None; import ehdd_gym; ehdd_gym.jax_env()")
    assert 'pip install ".[jax]"' in result.stderr
