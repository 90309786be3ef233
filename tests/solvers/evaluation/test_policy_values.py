"""A policy's V, Q and occupancy, against dense solves, their identities and the env itself."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers as stock
from support import PlainMDP, random_wider_scenario

import baselines
import ehdd_gym
import solvers
from ehdd_gym import InputError, Scenario, TooLargeError, spaces
from ehdd_gym.wrappers import BoxActions, CentredReward, DiscreteActions, ScaledObservations
from solvers.core.criterion import reward_error_bound

PAIR = Scenario(n_sensors=2, battery_capacity=3, power_budget_mw=3, harvest_units=[0, 2], wake_cost_units=[0, 1])


def lopsided(seen):
    """It treats identical sensors differently, and often asks for more than a battery holds."""
    return (seen[:, 1::3] + seen[:, 2::3] + np.arange(seen.shape[1] // 3)) % 2


class Sampling:
    def __init__(self, scenario):
        self.choices = scenario.battery_capacity + 1

    def action_probabilities(self, seen):
        odds = 1.5 + np.sin(np.multiply.outer(seen[:, ::3] + 2.0 * seen[:, -2:-1], 1 + np.arange(self.choices)))
        return odds / odds.sum(axis=-1, keepdims=True)

    def predict(self, seen, state=None, episode_start=None, deterministic=True):
        return self.action_probabilities(seen).argmax(axis=-1), None


def policy_and_chances(kind, scenario, states, actions):
    """A policy, and its chance of each request in each state."""
    if kind == "sampling":
        own = Sampling(scenario).action_probabilities(states)
        return Sampling(scenario), own[:, np.arange(scenario.n_sensors), actions].prod(axis=-1)
    if kind == "random":
        most_units = solvers.solve_suboptimal(scenario).physics.most_units(states)
        allowed = spaces.affordable(most_units, actions) & (actions.sum(axis=1) <= scenario.budget_units)
        return baselines.random_policy(scenario), allowed / allowed.sum(axis=1, keepdims=True)
    if kind == "team":
        team = [lambda seen, n=n: (seen["observation"].sum(axis=-1) + n) % 2 for n in range(scenario.n_sensors)]
        policy, units = team, (spaces.by_sensor(states).sum(axis=-1) + np.arange(scenario.n_sensors)) % 2
    elif kind == "greedy":
        units = (policy := baselines.greedy_policy(scenario)).predict(states)[0]
    else:
        policy, units = lopsided, lopsided(states)
    return policy, (units[:, None] == actions).all(axis=-1)


def every_q(values, states, actions):
    pairs = np.repeat(states, len(actions), axis=0), np.tile(actions, (len(states), 1))
    return values.action_value(*pairs).reshape(len(states), len(actions))


@pytest.mark.parametrize("seed", range(40))
def test_the_identities_hold_to_the_bound(seed):
    detection = {"objective": "detection", "reward_table": None} if seed % 7 == 3 else {}
    scenario = random_wider_scenario(seed, **detection)
    mdp, discount = solvers.export_mdp(scenario), scenario.discount
    states = np.asarray(mdp.states)
    actions = np.array(list(itertools.product(range(scenario.battery_capacity + 1), repeat=scenario.n_sensors)))
    kind = ("sampling", "team", "lopsided", "random", "greedy")[seed % 5]
    policy, chances = policy_and_chances(kind, scenario, states, actions)
    own = solvers.policy_values(policy, scenario, deterministic=kind != "sampling")
    result = solvers.evaluate(policy, scenario, deterministic=kind != "sampling")
    optimum = solvers.solve_optimal(scenario)
    best = solvers.policy_values(optimum, scenario)

    listed = np.vstack(list(own.observations(batch_size=50)))
    assert sorted(map(tuple, listed)) == sorted(map(tuple, states))
    assert own.error_bound < 1e-6 + reward_error_bound(own._values.model)
    state_values, shares = own.state_value(states), own.occupancy(states)
    assert abs(mdp.start @ state_values - result.value) <= own.error_bound + result.error_bound
    assert abs(shares.sum() - 1) <= 1e-7 and shares.min() >= 0
    assert np.abs((chances * every_q(own, states, actions)).sum(axis=1) - state_values).max() <= own.error_bound
    best_v, best_q = best.state_value(states), every_q(best, states, actions)
    assert np.abs(best_q.max(axis=1) - best_v).max() <= 2 * best.error_bound + optimum.error_bound
    regret = shares @ (best_v - (chances * best_q).sum(axis=1)) / (1 - discount)
    assert regret == pytest.approx(optimum.value - result.value, abs=3 * own.error_bound + 3e-6)


@pytest.mark.parametrize("seed", range(8))
def test_v_q_and_the_occupancy_agree_with_a_plain_dense_solve(seed):
    plain = PlainMDP(random_wider_scenario(seed))
    states, discount = np.array(plain.states), plain.scenario.discount
    rewards, _, _, moves = map(np.array, zip(*map(plain.step, plain.states, lopsided(states)), strict=True))
    matrix = np.eye(len(states)) - discount * moves
    truth, values = np.linalg.solve(matrix, rewards), solvers.policy_values(lopsided, plain.scenario)
    assert np.abs(values.state_value(states) - truth).max() <= values.error_bound
    assert values.occupancy(states) == pytest.approx((1 - discount) * np.linalg.solve(matrix.T, plain.start), abs=1e-7)
    for place in range(60):
        state, action = plain.states[7 * place % len(states)], plain.actions[place % len(plain.actions)]
        reward, _, _, move = plain.step(state, action)
        assert abs(values.action_value(state, action) - reward - discount * move @ truth) <= values.error_bound


def test_q_star_agrees_with_the_exported_mdp():
    from quantecon.markov import DiscreteDP

    mdp, best = solvers.export_mdp(PAIR), solvers.policy_values(solvers.solve_optimal(PAIR), PAIR)
    problem = DiscreteDP(*mdp)
    truth = problem.R + problem.beta * problem.Q @ problem.solve("policy_iteration").v
    found = best.action_value(mdp.states[problem.s_indices], mdp.actions[problem.a_indices])
    assert np.abs(found - truth).max() <= best.error_bound + 1e-6


@pytest.mark.parametrize("constraint", ["penalty", "hard"])
def test_q_agrees_with_rollouts_of_the_env(constraint):
    scenario, state, action = PAIR.replace(constraint=constraint), [3, 2, 1, 3, 0, 0], [3, 3]
    envs = gym.make_vec("EHDD-v0", 4000, scenario=scenario)
    envs.reset(seed=0, options={"state": state})
    actions, returns = np.tile(action, (4000, 1)), 0.0
    for slot in range(99):
        seen, rewards, *_ = envs.step(actions)
        actions, returns = lopsided(seen), returns + scenario.discount**slot * rewards
    exact = solvers.policy_values(lopsided, scenario).action_value(state, action)
    assert abs(returns.mean() - exact) < 4 * returns.std() / 4000**0.5 + 2e-3


def frozen_normaliser(env):
    env = stock.NormalizeObservation(env)
    env.reset(seed=0)
    for _ in range(200):
        if any(env.step(env.action_space.sample())[2:4]):
            env.reset()
    env.update_running_mean = False
    return env


WRAPPINGS = {
    "raw": lambda env: env,
    "scaled, Discrete": lambda env: DiscreteActions(ScaledObservations(CentredReward(env))),
    "one-hot, Box": lambda env: BoxActions(stock.FlattenObservation(env)),
    "reshaped": lambda env: stock.ReshapeObservation(ScaledObservations(env), (2, 3)),
    "normalised": lambda env: frozen_normaliser(ScaledObservations(env)),
    "normalised one-hot": lambda env: frozen_normaliser(stock.FlattenObservation(env)),
}


@pytest.mark.parametrize("wrapping", WRAPPINGS)
def test_logged_rows_go_straight_in(wrapping):
    env, greedy = WRAPPINGS[wrapping](gym.make("EHDD-v0", scenario=PAIR)), baselines.greedy_policy(PAIR)
    values, raw = solvers.policy_values(greedy, env), solvers.policy_values(greedy, PAIR)
    seen, rows = env.reset(seed=1)[0], []
    env.action_space.seed(1)
    for _ in range(40):
        state, action = env.unwrapped._networks.states[0].copy(), env.action_space.sample()
        following, _, _, _, info = env.step(action)
        rows.append((seen, action, state, info["action"]))
        seen = following
    observations, actions, states, applied = map(np.array, zip(*rows, strict=True))
    assert np.array_equal(values.state_value(observations), raw.state_value(states))
    assert np.array_equal(values.action_value(observations, actions), raw.action_value(states, applied))
    assert values.action_value(observations[3], actions[3]) == raw.action_value(states[3], applied[3])
    assert isinstance(values.occupancy(observations[0]), float) and values.state_value(observations[:0]).shape == (0,)
    assert sum(values.occupancy(batch).sum() for batch in values.observations()) == pytest.approx(1)
    with pytest.raises(InputError, match="observations"):
        values.state_value(observations + 0.01)


def test_a_replay_buffer_and_a_q_networks_columns_line_up():
    from stable_baselines3 import DQN

    env = ehdd_gym.sb3_vec_env(PAIR, 2, actions="discrete", observations="scaled")
    model = DQN("MlpPolicy", env, buffer_size=64, learning_starts=64, seed=0).learn(64)
    values, buffer = solvers.policy_values(model, env), model.replay_buffer
    sample = buffer.sample(20)
    table = values.action_value(sample.observations)
    assert table.shape == model.q_net(sample.observations).shape
    taken = values.action_value(sample.observations, sample.actions)
    assert np.array_equal(taken, table[np.arange(20), sample.actions[:, 0]])
    greedy = model.predict(sample.observations.numpy(), deterministic=True)[0]
    assert table[np.arange(20), greedy] == pytest.approx(values.state_value(sample.observations), abs=1e-9)
    assert values.action_value(buffer.observations, buffer.actions).shape == buffer.rewards.shape


def test_a_clipped_observation_is_refused_and_the_others_are_read():
    from stable_baselines3.common.vec_env import VecNormalize

    env = VecNormalize(ehdd_gym.sb3_vec_env(PAIR, 1, actions="raw", observations="scaled"), clip_obs=1.2)
    env.obs_rms.mean[:] = [-1, 0, 0, 0, 0, 0]
    values = solvers.policy_values(baselines.greedy_policy(PAIR), env)
    raw = solvers.policy_values(baselines.greedy_policy(PAIR), PAIR)
    assert values.state_value(env.normalize_obs(-np.ones(6))) == raw.state_value([0] * 6)
    with pytest.raises(InputError, match=r"could be several states, since .*VecNormalize clips"):
        values.state_value(env.normalize_obs(np.ones(6)))


def test_the_multi_agent_envs_dicts_are_read():
    env = ehdd_gym.parallel_env(PAIR)
    seen, values = env.reset(seed=0)[0], solvers.policy_values(baselines.greedy_policy(PAIR), env)
    assert values.action_value(seen, {"sensor_0": 2, "sensor_1": 0}) == values.action_value(env.state(), [2, 0])


def test_the_centred_reward_moves_every_value_alike():
    env = CentredReward(gym.make("EHDD-v0", scenario=PAIR, max_episode_steps=10**6))
    values = solvers.policy_values(lambda seen: 0 * seen[:, ::3], env)
    assert values.state_value([1, 0, 0] * 2) - env.offset / (1 - PAIR.discount) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda values: values.state_value([9, 0, 0, 0, 0, 0]), "observations: 9 is outside"),
        (lambda values: values.state_value([0, 0, 0, 0, 0, 1]), "under shared_harvest there is no such state"),
        (lambda values: values.state_value([0, 0, 0]), r"observations: have shape \(3,\)"),
        (lambda values: values.occupancy([np.nan] * 6), "observations: give whole numbers"),
        (lambda values: values.occupancy("full"), "observations: give an array"),
        (lambda values: values.action_value([0] * 6), "DiscreteActions"),
        (lambda values: values.action_value([0] * 6, [0, 4]), "actions: 4 is outside"),
        (lambda values: values.action_value([0] * 6, 1), "one for each sensor"),
        (lambda values: values.action_value([[0] * 6] * 3, [[0, 0]] * 2), "Give one each"),
        (lambda values: values.observations(0), "batch_size"),
    ],
)
def test_bad_input(ask, words):
    with pytest.raises(InputError, match=words):
        ask(solvers.policy_values(lopsided, PAIR.replace(shared_harvest=True)))


def test_it_refuses_with_the_reason_that_evaluate_gives():
    rng = np.random.default_rng(0)
    env = gym.make("EHDD-v0", scenario=PAIR)
    for policy in (lambda seen: rng.integers(2, size=(len(seen), 2)), lambda seen: env.unwrapped.action_masks()[1:3]):
        reason = solvers.evaluate(policy, env, episodes=2).note.split(": ")[1].split(". ")[0]
        with pytest.raises(InputError, match="has no exact values by state") as refusal:
            solvers.policy_values(policy, env)
        assert reason in str(refusal.value)
    hidden = stock.TransformObservation(gym.make("EHDD-v0", scenario=PAIR), np.sin, None)
    with pytest.raises(InputError, match="TransformObservation hides the state"):
        solvers.policy_values(baselines.greedy_policy(PAIR), hidden)


def test_a_job_too_large_is_refused_before_the_policy_is_asked(monkeypatch):
    with pytest.raises(TooLargeError, match="joint states"):
        solvers.policy_values(pytest.fail, "EHDD-Large-v0")
    monkeypatch.setattr("ehdd_gym.resources.usable_bytes", lambda: 5 * 10**8)
    with pytest.raises(TooLargeError, match="GB"):
        solvers.policy_values(pytest.fail, {"n_sensors": 4})


def test_a_batch_larger_than_one_chunk_is_filled_whole():
    env = DiscreteActions(gym.make("EHDD-v0", scenario=PAIR))
    values = solvers.policy_values(baselines.greedy_policy(env), env)
    (states,) = values.observations()
    rows = np.random.default_rng(0).integers(len(states), size=600_000)
    np.testing.assert_array_equal(values.state_value(states[rows]), values.state_value(states)[rows])
    np.testing.assert_array_equal(
        values.action_value(states[rows[:60_000]]), values.action_value(states)[rows[:60_000]]
    )
