"""The forms in which users really pass a policy or an env, and which of those are tables."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from pettingzoo.utils import parallel_to_aec
from stable_baselines3 import DQN, PPO
from support import MDP, SMALL, PlainMDP, agrees, decisive, make, plain_value, spend_by_level

import baselines
import ehdd_gym
import solvers
from ehdd_gym import InputError
from ehdd_gym.wrappers import DiscreteActions, ScaledObservations

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*precision lowered", "ignore:Opaque may change")
BY_LEVEL = plain_value(spend_by_level)[0]


class Opaque(gym.Wrapper):
    """It changes nothing, but has to be played."""


def of_one(observation):
    return [
        min(int(observation[i + 1] + observation[i + 2]) + 1, int(observation[i]))
        for i in range(0, len(observation), 3)
    ]


class Predicts:
    def __init__(self, function):
        self.function = function

    def predict(self, state):
        return self.function(state)


FORMS = {
    "one observation": of_one,
    "one observation, a tuple": lambda observation: tuple(of_one(observation)),
    "one observation and a state": lambda observation: (of_one(observation), None),
    "one observation, a batch of one back": lambda observation: spend_by_level(observation[None]),
    "either": lambda seen: np.minimum(seen[..., 1::3] + seen[..., 2::3] + 1, seen[..., ::3]),
    "actions and a state": lambda observations: (spend_by_level(observations), None),
    "actions and values": lambda observations: (spend_by_level(observations), np.ones(len(observations))),
    "predict, actions only": Predicts(spend_by_level),
    "predict of one observation": Predicts(of_one),
    "a tensor": lambda observations: torch.as_tensor(spend_by_level(observations)),
    "a gradient": lambda observations: torch.as_tensor(spend_by_level(observations)).float().requires_grad_(),
    "a list of gradients": lambda observation: list(torch.tensor(of_one(observation)).float().requires_grad_()),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_has_the_same_value(name):
    result = solvers.evaluate(FORMS[name], SMALL)
    assert result.exact and result.value == pytest.approx(BY_LEVEL)
    # Two copies, as there are two sensors, so that the shapes alone could mislead.
    for env in (Opaque(make()), gym.vector.SyncVectorEnv([lambda: Opaque(make())] * 2)):
        assert agrees(solvers.evaluate(FORMS[name], env, episodes=2), BY_LEVEL)


@pytest.mark.parametrize("n_sensors", [1, 3, 7])
def test_a_batch_is_not_misread_where_the_sizes_coincide(n_sensors):
    scenario = {"n_sensors": n_sensors, "battery_capacity": 2, "discount": 0.5}
    envs = wrappers.vector.TransformObservation(gym.make_vec("EHDD-v0", 3 * n_sensors, **scenario), lambda o: o)
    expected = solvers.evaluate(lambda o: o[:, ::3] // 2, scenario, episodes=2000)
    first_row = (lambda o: o[0] // 2) if n_sensors == 1 else (lambda o: o[::3] // 2)
    for env in (scenario, envs):
        result = solvers.evaluate(first_row, env, episodes=64)
        assert abs(result.value - expected.value) <= 2 * (result.error_bound + expected.error_bound)


def test_an_ambiguous_function_is_refused_and_the_remedy_works():
    def ambiguous(observation):
        return observation[..., ::3] * (observation.sum() > 5)

    def of_one_only(observation):
        assert observation.ndim == 1
        return ambiguous(observation)

    for env in (SMALL, Opaque(make())):
        with pytest.raises(InputError, match=r"assert observation\.ndim == 1"):
            solvers.evaluate(ambiguous, env)
    assert solvers.evaluate(of_one_only, SMALL).value == pytest.approx(plain_value(lambda o: [ambiguous(o[0])])[0])


def test_a_random_function_that_takes_either_is_asked_one_observation_at_a_time():
    def explores(observation):
        return observation[..., ::3] * (observation.sum() > 5 and np.random.random() < 0.5)

    truth = MDP.evaluate(lambda state: [(0.5, np.array(state[::3]) * (sum(state) > 5)), (0.5, (0, 0))])[0]
    assert agrees(solvers.evaluate(explores, SMALL, episodes=200), truth)


def test_a_rule_that_takes_a_batch_except_when_it_explores():
    def epsilon_greedy(observation):
        return [0, 0] if np.random.random() < 0.01 else observation[..., ::3]

    truth = MDP.evaluate(lambda state: [(0.99, state[::3]), (0.01, (0, 0))])[0]
    assert agrees(solvers.evaluate(epsilon_greedy, SMALL, episodes=200), truth)


def test_a_random_function_that_keeps_its_rows_apart_is_asked_in_batches():
    scenario = SMALL.replace(discount=0.1)
    model = decisive(PPO("MlpPolicy", make(), policy_kwargs={"net_arch": []}))
    result = solvers.evaluate(lambda observations: model.predict(observations), scenario)
    assert "over 40,000 episodes" in result.note  # One at a time, it would get far fewer.
    assert agrees(result, solvers.evaluate(model, scenario, deterministic=False).value)


def spends_what_it_had_first(observation, state=None):
    first = state or [int(observation[0]), int(observation[3])]
    return first, first


@pytest.mark.parametrize("make_env", [make, lambda: gym.vector.SyncVectorEnv([lambda: Opaque(make())] * 3)])
def test_an_agent_of_one_observation_has_a_memory_for_each_network(make_env):
    mdp, truth = PlainMDP(SMALL), 0.0
    for first in np.ndindex(4, 4):
        mdp.start = MDP.start * [state[::3] == first for state in MDP.states]
        truth += mdp.evaluate(lambda state, first=first: [(1, first)])[0]
    assert agrees(solvers.evaluate(spends_what_it_had_first, make_env(), episodes=150), truth)


def test_a_function_is_given_back_its_state():
    def spends_once(observations, state=None):
        return observations[:, ::3] * (state is None), "has spent"

    result = solvers.evaluate(spends_once, SMALL, episodes=2000)
    assert "memory" in result.note and result.mean_power_mw == pytest.approx(0.2 * 3, abs=0.03)


class Counts:
    def __init__(self, acts_until):
        self.calls, self.acts_until = 0, acts_until

    def __call__(self, observations):
        self.calls += 1
        return spend_by_level(observations[:, :]) * (self.calls <= self.acts_until)


def test_a_counter_is_refused_after_a_few_calls_if_it_is_read_at_once():
    with pytest.raises(InputError, match="no one value"):
        solvers.evaluate(policy := Counts(5), SMALL)
    assert policy.calls < 40


@pytest.mark.parametrize("acts_until", [10**5, np.inf])
def test_a_counter_is_no_table_but_on_the_users_word(acts_until):
    result = solvers.evaluate(Counts(acts_until), SMALL, episodes=64)
    assert agrees(result, BY_LEVEL) and 'method="exact"' in result.note
    assert solvers.evaluate(Counts(acts_until), SMALL, method="exact").value == pytest.approx(BY_LEVEL)


def test_a_habit_in_one_state_of_many_is_found():
    generator, has_met_it = np.random.default_rng(0), []

    def with_habit(habit):
        def policy(observations):
            if (observations == [5, 2, 3, 0, 0, 0, 1, 2, 3]).all(axis=1).any():
                habit()
            return spend_by_level(observations) * (not has_met_it)

        return policy

    assert "draws" in solvers.evaluate(with_habit(generator.random), "EHDD-v0", episodes=32).note
    assert "has memory" in solvers.evaluate(with_habit(lambda: has_met_it.append(1)), "EHDD-v0", episodes=32).note


def masked_by(env):
    units = np.array([env.action(index) for index in range(env.action_space.n)])
    worth = units.sum(1) + 0.3 * units.min(1) + 0.01 * units[:, 0]

    def best_affordable(states):
        return [units[np.where((units <= states[0, ::3]).all(1), worth, -np.inf).argmax()]]

    def policy(observations):
        return np.where(env.action_masks(), np.tile(worth, (len(observations), 1)), -np.inf).argmax(1)

    return policy, plain_value(best_affordable)[0]


def test_a_policy_that_reads_the_envs_masks_is_played_wherever_the_env_was_left():
    env = DiscreteActions(make())
    policy, truth = masked_by(env)
    results = []
    for seed in (0, 1):
        env.reset(seed=seed)
        results.append(solvers.evaluate(policy, env, episodes=64))
    assert agrees(results[0], truth) and results[0] == results[1] and "reads the env" in results[0].note
    with pytest.raises(InputError, match="Pass the env that it reads"):
        solvers.evaluate(policy, DiscreteActions(make()))


def test_a_policy_that_reads_only_what_is_fixed_in_the_env_stays_exact():
    env = DiscreteActions(make())

    def policy(observations):
        assert env.unwrapped.scenario.n_sensors == 2 and env.spec.id and env.action(0).sum() == 0
        return np.full(len(observations), env.action_space.n - 1)

    assert solvers.evaluate(policy, env).exact


def test_a_policy_may_run_a_simulator_of_its_own():
    simulator = make()

    def tries_it_first(observation):
        simulator.reset(seed=0, options={"state": observation})
        return simulator.step(of_one(observation))[4]["action"]

    result = solvers.evaluate(tries_it_first, SMALL, episodes=32)
    assert abs(result.value - BY_LEVEL) < 2 * result.error_bound


def test_stated_probabilities_under_a_discrete_space():
    env = DiscreteActions(make())
    chances = np.random.default_rng(0).dirichlet(np.ones(env.action_space.n))

    class Stated(Predicts):
        def action_probabilities(self, observations):
            return torch.tensor(chances, requires_grad=True).expand(len(observations), -1)

    result = solvers.evaluate(Stated(lambda o: np.zeros(len(o), int)), env, deterministic=False)
    truth = MDP.evaluate(lambda state: [(chance, env.action(index)) for index, chance in enumerate(chances)])[0]
    assert result.exact and result.value == pytest.approx(truth)


def test_a_bare_network_and_a_bound_predict_score_as_their_model():
    env = ScaledObservations(DiscreteActions(make()))
    ppo, dqn = decisive(PPO("MlpPolicy", env)), decisive(DQN("MlpPolicy", env, buffer_size=9))
    sampled = solvers.evaluate(ppo.policy, env, deterministic=False)
    assert sampled.exact and sampled == solvers.evaluate(ppo, env, deterministic=False) != solvers.evaluate(ppo, env)
    assert solvers.evaluate(dqn.policy, env, deterministic=False) == solvers.evaluate(dqn.predict, env)


def reshaped_and_rescaled(kind, env):
    return kind.ReshapeObservation(kind.RescaleObservation(env, 0.0, 3.0), (2, 3))


@pytest.mark.parametrize(
    ("is_scaled", "wrap"),
    [
        (False, lambda kind, env: kind.FlattenObservation(env)),
        (False, lambda kind, env: kind.DtypeObservation(env, np.int32)),
        (False, lambda kind, env: kind.DtypeObservation(kind.FlattenObservation(env), np.float32)),
        (True, reshaped_and_rescaled),
        (True, lambda kind, env: kind.FlattenObservation(reshaped_and_rescaled(kind, env))),
        (True, lambda kind, env: kind.DtypeObservation(kind.RescaleObservation(env, 0.0, 9.0), np.uint8)),
    ],
)
def test_gymnasiums_stateless_observation_wrappers_are_exact(is_scaled, wrap):
    def inner():
        return ScaledObservations(make()) if is_scaled else make()

    env = wrap(wrappers, inner())
    weights = np.random.default_rng(0).normal(size=(np.prod(env.observation_space.shape), 2))

    def policy(observations):
        assert (
            observations.dtype == env.observation_space.dtype and observations.shape[1:] == env.observation_space.shape
        )
        return (2 + 1.99 * np.sin(observations.reshape(len(observations), -1) @ weights)).astype(int)

    truth = plain_value(lambda states: policy(env.reset(options={"state": states[0]})[0][None]))[0]
    in_workers = gym.vector.AsyncVectorEnv([lambda: wrap(wrappers, inner())] * 2, context="fork")
    for given in (env, wrap(wrappers.vector, gym.vector.SyncVectorEnv([inner] * 2)), in_workers):
        result = solvers.evaluate(policy, given)
        assert result.exact and result.value == pytest.approx(truth)
    in_workers.close()


def test_a_stateless_wrapper_with_a_function_of_the_users_is_a_map():
    env = wrappers.DtypeObservation(make(), np.int32)
    env.func = lambda observation: 0 * observation
    result = solvers.evaluate(spend_by_level, env)
    assert result.exact and result.mean_power_mw == 0


@pytest.mark.parametrize("form", [lambda env: env, parallel_to_aec])
def test_pettingzoos_forms(form):
    env = form(ehdd_gym.parallel_env(SMALL))
    result = solvers.evaluate([lambda seen: of_one(seen["observation"])[0]] * 2, env)
    assert result.exact and result.value == pytest.approx(BY_LEVEL)
    central = [lambda seen, sensor=sensor: of_one(env.state())[sensor] for sensor in range(2)]
    assert agrees(solvers.evaluate(central, env, episodes=64), BY_LEVEL)


@pytest.mark.parametrize("seeds", [[spend_by_level] * 2, [spend_by_level] * 3, [baselines.greedy_policy(SMALL)] * 2])
def test_a_list_of_seeds_is_refused_with_the_way_round(seeds):
    with pytest.raises(InputError, match="To score several seeds"):
        baselines.compare(SMALL, {"dqn": seeds})


@pytest.mark.parametrize("library", ["tianshou.env.venvs", "skrl.envs.wrappers.torch"])
def test_another_librarys_env_is_refused_with_the_way_round(library):
    with pytest.raises(InputError, match="Pass the Gymnasium env that"):
        solvers.evaluate(spend_by_level, type("Env", (), {"__module__": library})())
