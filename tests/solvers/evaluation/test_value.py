import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO, RecurrentPPO
from scipy import stats
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecNormalize
from support import (
    MDP,
    SMALL,
    PlainMDP,
    agrees,
    decisive,
    figures_of,
    make,
    plain_value,
    random_scenario,
    random_wider_scenario,
    spend_by_level,
)

import baselines
import ehdd_gym
import solvers
from ehdd_gym import InputError, TooLargeError
from ehdd_gym.wrappers import BoxActions, CentredReward, DiscreteActions, DualAscent, ScaledObservations
from solvers.evaluation.regret import regret_by_state


@pytest.mark.parametrize("seed", range(12))
def test_exact_against_a_linear_solve(seed):
    scenario = random_scenario(seed)
    mdp = PlainMDP(scenario)

    def uniform(state):
        allowed = [a for a in mdp.affordable(state) if sum(a) <= scenario.budget_units]
        return [(1 / len(allowed), action) for action in allowed]

    for policy, expected in (
        (spend_by_level, plain_value(spend_by_level, mdp)),
        (baselines.random_policy(scenario), mdp.evaluate(uniform)),
    ):
        result = solvers.evaluate(policy, scenario)
        assert result.exact and abs(result.value - expected[0]) <= result.error_bound + 1e-11 < 1e-6
        assert figures_of(result) == pytest.approx(expected, abs=1e-7)


def test_simulated_intervals_cover_and_pairing_tells_close_policies_apart():
    exact = plain_value(spend_by_level)
    results = [
        solvers.evaluate(spend_by_level, SMALL, method="simulate", episodes=100, seed=seed) for seed in range(100)
    ]
    assert 88 <= sum(abs(result.value - exact[0]) <= result.error_bound for result in results) <= 99
    assert np.mean([figures_of(result) for result in results], axis=0) == pytest.approx(exact, rel=0.02)

    pair = solvers.solve_lookahead("EHDD-v0"), baselines.myopic_policy("EHDD-v0")
    ahead, myopic = (solvers.evaluate(policy, "EHDD-v0", method="simulate", episodes=300) for policy in pair)
    difference, error = ahead.minus(myopic)
    assert error < ahead.error_bound and abs(difference - (58.3594205 - 58.2304053)) < 2 * error


@pytest.mark.parametrize("budget", [1, 3, 6, 20])
def test_random_actions_are_uniform(budget):
    policy = baselines.random_policy({"n_sensors": 4, "power_budget_mw": budget}, seed=0)
    drawn = policy.predict(np.tile([5, 0, 0, 0, 0, 0, 2, 0, 0, 4, 0, 0], (30_000, 1)))[0]
    actions, counts = np.unique(drawn, axis=0, return_counts=True)
    assert [tuple(a) for a in actions] == [a for a in np.ndindex(6, 1, 3, 5) if sum(a) <= budget]
    assert stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize(
    ("algorithm", "wrap"),
    [
        (PPO, Monitor),
        (PPO, lambda env: DualAscent(CentredReward(ScaledObservations(env)))),
        (MaskablePPO, lambda env: env),
        (MaskablePPO, DiscreteActions),
        (DQN, lambda env: DiscreteActions(ScaledObservations(env))),
        (SAC, lambda env: ScaledObservations(BoxActions(env))),
    ],
)
def test_models_are_judged_through_their_wrappers(algorithm, wrap):
    env = wrap(make())
    model = decisive(algorithm("MlpPolicy", env, seed=0))

    def played(states):
        observation = env.reset(options={"state": states[0]})[0]
        masks = {"action_masks": env.get_wrapper_attr("action_masks")()} if algorithm is MaskablePPO else {}
        return [env.step(model.predict(observation, deterministic=True, **masks)[0])[4]["action"]]

    expected = plain_value(played)
    for given in (env, SMALL):
        result = solvers.evaluate(model, given)
        assert result.exact and figures_of(result) == pytest.approx(expected, abs=1e-7)
    sampled = solvers.evaluate(model, env, deterministic=False, episodes=300)
    assert sampled.exact == (algorithm is not SAC)
    if algorithm in (PPO, MaskablePPO):
        assert agrees(
            solvers.evaluate(model, env, deterministic=False, method="simulate", episodes=1000), sampled.value
        )


def test_a_stated_distribution_is_exact():
    class Coin:
        def predict(self, observations, deterministic=True):
            return np.zeros((len(observations), 2), int), None

        def action_probabilities(self, observations):
            return np.tile([[0.25, 0, 0, 0.75], [0, 0.5, 0.5, 0]], (len(observations), 1, 1))

    expected = MDP.evaluate(lambda state: [(p / 2, (a, b)) for p, a in ((0.25, 0), (0.75, 3)) for b in (1, 2)])
    assert figures_of(solvers.evaluate(Coin(), SMALL, deterministic=False)) == pytest.approx(expected, abs=1e-7)


def test_normalised_observations_are_exact_with_frozen_statistics():
    envs = VecNormalize(make_vec_env(lambda: ScaledObservations(make()), 2))
    model = decisive(PPO("MlpPolicy", envs, n_steps=32, seed=0).learn(64))
    scale = envs.venv.envs[0].env.observation
    expected = plain_value(lambda states: model.predict(envs.normalize_obs(scale(states)), deterministic=True)[0])
    assert solvers.evaluate(model, SMALL).value == pytest.approx(expected[0], abs=1e-7)


def test_a_loaded_model_on_the_wrong_spaces_is_refused(tmp_path):
    PPO("MlpPolicy", ScaledObservations(make())).save(tmp_path / "m")
    model = PPO.load(tmp_path / "m")
    with pytest.raises(InputError, match="wrappers that it was trained behind"):
        solvers.evaluate(model, SMALL)
    assert solvers.evaluate(model, ScaledObservations(make())).exact


class Reversed(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.MultiDiscrete(env.observation_space.nvec[::-1])

    def observation(self, observation):
        return observation[::-1]

    def reset(self, **options):
        return super().reset(**options)


@pytest.mark.filterwarnings("ignore:.* may change")
@pytest.mark.parametrize(
    "build",
    [
        lambda: gym.wrappers.TransformReward(Reversed(make()), lambda reward: 0.0),
        lambda: Reversed(make(lifetime="geometric", reward="sampled")),
        lambda: gym.make_vec("EHDD-v0", 3, "sync", wrappers=[Reversed], scenario=SMALL),
        lambda: gym.wrappers.vector.TransformObservation(
            gym.make_vec("EHDD-v0", 16, scenario=SMALL), lambda o: o[:, ::-1]
        ),
        lambda: make_vec_env(
            lambda: Reversed(make()), 2, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "fork"}
        ),
    ],
)
def test_unknown_wrappers_are_simulated_through(build):
    env = build()
    result = solvers.evaluate(lambda observations: spend_by_level(observations[:, ::-1]), env, episodes=200)
    assert agrees(result, plain_value(spend_by_level)[0]) and "acts through" in result.note
    env.close()


@pytest.mark.filterwarnings("ignore:TransformReward may change")
def test_workers_survive_being_looked_at(tmp_path):
    def unpicklable():
        return gym.wrappers.TransformReward(DiscreteActions(ScaledObservations(make())), lambda reward: reward)

    options = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}}
    envs = make_vec_env(unpicklable, 2, monitor_dir=tmp_path, **options)
    model = decisive(PPO("MlpPolicy", envs, n_steps=32, seed=0))
    remote = solvers.evaluate(model, SMALL)
    assert envs.reset().shape == (2, 6)
    envs.close()
    assert remote.exact and remote == solvers.evaluate(model, unpicklable())


@pytest.mark.filterwarnings("ignore:Reversed may change")
def test_stacked_frames_and_short_episodes():
    envs = VecFrameStack(ehdd_gym.sb3_vec_env(SMALL, 32, observations="scaled"), 2)
    result = solvers.evaluate(lambda observations: np.ones((len(observations), 2), int), envs)
    assert agrees(result, plain_value(lambda states: [[1, 1]])[0])
    with pytest.raises(InputError, match="cuts episodes short"):
        solvers.evaluate(lambda observations: [[1, 1]], Reversed(make(max_episode_steps=5)))


def test_memory_and_hidden_randomness_are_simulated():
    recurrent = RecurrentPPO("MlpLstmPolicy", ScaledObservations(make()), policy_kwargs={"lstm_hidden_size": 4})
    assert "memory" in solvers.evaluate(recurrent, SMALL, episodes=8).note
    rng = np.random.default_rng(0)
    result = solvers.evaluate(lambda observations: rng.integers(2, size=(len(observations), 2)), SMALL)
    assert agrees(result, MDP.evaluate(lambda state: [(0.25, a) for a in np.ndindex(2, 2)])[0])
    with pytest.raises(InputError, match="memory"):
        solvers.evaluate(recurrent, SMALL, method="exact")


def test_per_sensor_policies():
    def own(view):
        return spend_by_level(view["observation"])

    team = ehdd_gym.parallel_env(SMALL)
    for policies in ([own, own], dict.fromkeys(team.possible_agents, own)):
        assert solvers.evaluate(policies, team).value == pytest.approx(plain_value(spend_by_level)[0])
    with pytest.raises(InputError, match="2 per-sensor"):
        solvers.evaluate([own], team)


@pytest.mark.parametrize("policy", [3, lambda o: o[0, ::3], lambda o: o[:, ::3] + 1, lambda o: o[:, ::3] / 2])
def test_bad_policies(policy):
    with pytest.raises(InputError, match=r"policy|action"):
        solvers.evaluate(policy, SMALL)


def test_bad_envs_and_sizes():
    with pytest.raises(InputError, match="CartPole"):
        solvers.solve_optimal(gym.make("CartPole-v1"))
    with pytest.raises(InputError, match="n_sensors is 2, not 3"):
        solvers.evaluate(solvers.solve_optimal(SMALL), "EHDD-v0")
    with pytest.raises(TooLargeError, match="joint states"):
        solvers.evaluate(spend_by_level, "EHDD-Large-v0", method="exact")


def test_our_policies_work_in_sb3s_evaluate_policy():
    # Its sum has no discount, which a geometric lifetime makes up for.
    best, envs = solvers.solve_optimal(SMALL), ehdd_gym.sb3_vec_env(SMALL, 100, lifetime="geometric")
    envs.seed(0)
    mean, deviation = evaluate_policy(best, envs, 10_000, warn=False)
    assert abs(mean - best.value) < 4 * deviation / 100
    assert best.predict(MDP.states[-1])[0].shape == (2,)


@pytest.mark.parametrize("seed", range(4))
def test_regret_by_state_sums_to_the_gap(seed):
    scenario = random_scenario(seed)
    best = solvers.solve_optimal(scenario, tolerance=1e-9)
    for policy in (spend_by_level, baselines.greedy_policy(scenario)):
        regret = regret_by_state(policy, scenario, best)
        assert regret.min() > -1e-7
        assert regret.sum(axis=(1, 2, 3)) == pytest.approx(
            best.value - solvers.evaluate(policy, scenario).value, abs=1e-6
        )


@pytest.mark.parametrize("seed", range(48, 64))
def test_exact_scores_agree_with_a_plain_matrix_and_with_rollouts(seed):
    scenario = random_wider_scenario(seed, discount=0.8)
    truth = PlainMDP(scenario).evaluate(lambda state: [(1, spend_by_level(np.array([state]))[0])])
    np.testing.assert_allclose(figures_of(solvers.evaluate(spend_by_level, scenario)), truth, atol=1e-6)
    best = solvers.solve_optimal(scenario)
    regret = regret_by_state(spend_by_level, scenario, best)
    assert regret[0].sum() == pytest.approx(best.value - truth[0], abs=2e-5)
    simulated = solvers.evaluate(spend_by_level, scenario, method="simulate", episodes=2000)
    assert abs(simulated.value - truth[0]) <= 2 * simulated.error_bound + 1e-4

    envs = gym.make_vec("EHDD-v0", 10_000, scenario=scenario)
    observations, returns = envs.reset(seed=seed)[0], 0.0
    for slot in range(50):
        observations, rewards, *_ = envs.step(spend_by_level(observations))
        returns += scenario.discount**slot * rewards
    assert abs(returns.mean() - truth[0]) < 4 * returns.std() / len(returns) ** 0.5 + 1e-3
