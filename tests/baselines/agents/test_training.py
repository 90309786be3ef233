import copy
import importlib.util
import itertools
import json

import gymnasium as gym
import numpy as np
import pytest
import torch
from plain_long_run import A, B
from stable_baselines3 import A2C, PPO
from support import MDP, SMALL, WIDE
from torch._subclasses.fake_tensor import FakeTensorMode

import baselines
import ehdd_gym
import solvers
from baselines.agents.budgeted import BudgetedDistribution
from baselines.agents.recipes import find_recipe, recipe_tables
from baselines.agents.sampled import SampledPolicy
from ehdd_gym import InputError, Scenario
from ehdd_gym.errors import MissingExtraError
from ehdd_gym.registry import make_scenario

ONE, TWO = {"n_sensors": 1}, {"n_sensors": 2}


LIMITED = A.replace(constraint="mean", power_budget_mw=0.7)


@pytest.mark.parametrize("name", recipe_tables())
def test_each_recipe_trains_saves_and_scores_alike_later(name, tmp_path):
    before = copy.deepcopy(recipe_tables())
    run = baselines.train(SMALL, name, steps=6000, envs=64, evaluations=2)
    run.save(tmp_path / "run")
    (tmp_path / "run" / "model.zip").unlink(missing_ok=True)
    loaded = baselines.load_run(tmp_path / "run")
    sampled, sampled_later = (solvers.evaluate(own, SMALL, deterministic=False, episodes=32) for own in (run, loaded))
    assert sampled == sampled_later
    result = solvers.evaluate(loaded, SMALL)
    assert result.exact and result.value == run.curve[-1]["value"] and len(run.curve) >= 2
    assert recipe_tables() == before
    with pytest.raises(InputError, match="exists already"):
        run.save(tmp_path / "run")


def test_the_best_recipe_learns_from_the_env_alone(monkeypatch):
    unscored = {"score": None, "value": 0}
    with monkeypatch.context() as patch:
        patch.setattr("baselines.agents.curve.Curve.add", lambda *arguments: unscored)
        for solver in ("solvers.local.priced.LocalSolver.__init__", "solvers.joint.bellman.Bellman.__init__"):
            patch.setattr(solver, None)
        run = baselines.train({"n_sensors": 2, "snr_db": 3.1}, steps=400_000)
    assert baselines.compare(run.scenario, {"agent": run}, fusion=False)["agent"].score > 0.95


def test_the_recipe_for_detection_learns_to_take_turns():
    run = baselines.train("EHDD-Detect-v0", steps=200_000, evaluations=1)
    # The policy that cannot see the other sensors stays under 0.6.
    assert run.recipe.name == "pooled-ppo" and run.curve[-1]["score"] > 0.8


def test_the_team_recipe_learns_and_each_sensor_acts_alone(tmp_path):
    baselines.train(SMALL, "team-ppo", steps=200_000, evaluations=1).save(tmp_path)
    run = baselines.load_run(tmp_path)
    assert json.loads((tmp_path / "run.json").read_text())["format_version"] == 5
    states = np.array(MDP.states)
    alone = [policy(states[:, 3 * sensor : 3 * sensor + 3]) for sensor, policy in enumerate(run.policies)]
    assert (np.transpose(alone) == run.predict(states)[0]).all()
    comparison = baselines.compare(SMALL, {"agent": run}, fusion=False)
    assert comparison["agent"].score > 0.8 * comparison["team"].score


def test_the_default_recipe_suits_the_scenario():
    names = [find_recipe(None, make_scenario(own)).name for own in ("EHDD-Day-v0", "EHDD-Solar-v0", "EHDD-Detect-v0")]
    assert names == ["daily-ppo", "shared-ppo", "pooled-ppo"]
    assert {find_recipe(None, make_scenario(own)).name for own in ehdd_gym.SUITE} == {"maskable-ppo"}
    large = make_scenario("EHDD-MeanPower-v0", battery_capacity=20)
    assert find_recipe(None, large).name == "lagrangian-ppo"
    clouds = np.kron(np.roll(np.eye(3), 1, axis=1), [[0.8, 0.2], [0.3, 0.7]])
    assert find_recipe(None, SMALL.replace(harvest_matrix=clouds, harvest_units=[2, 1, 0, 0, 0, 0])).name == "daily-ppo"


def test_the_default_recipe_learns_to_save_energy_over_a_day_and_keeps_a_limit():
    day = {"shared_harvest": True, "harvest_matrix": np.roll(np.eye(4), 1, axis=1), "harvest_units": [3, 0, 0, 0]}
    scenario = SMALL.replace(**day, constraint="mean", power_budget_mw=1, wake_cost_units=1, discount=0.9)
    run = baselines.train(scenario, steps=250_000, evaluations=1)
    assert run.recipe.name == "maskable-ppo" and run.curve[-1]["kept_limit"] and run.curve[-1]["score"] > 0.8


def test_the_daily_recipe_takes_harvest_levels_to_have_no_order():
    scenario = SMALL.replace(harvest_units=(0, 2, 0, 1))
    policy = baselines.train(scenario, "daily-ppo", steps=1, evaluations=1).model.policy
    features = policy._read(torch.tensor([[0, 0, level] * 2 for level in range(4)])).features[:4].detach()
    distances = torch.pdist(features)
    assert distances.min() == distances.max() > 0


@pytest.mark.parametrize("objective", ["divergence", "detection"])
@pytest.mark.parametrize("algo", ["frugal-ppo", "q-learning"])
def test_a_sampled_reward_is_learnt_from_and_recorded(algo, objective, tmp_path):
    scenario, options = SMALL.replace(objective=objective), {"steps": 1000, "envs": 10, "evaluations": 1}

    def weights(name, env, **changes):
        baselines.train(env, algo, **options, **changes).save(tmp_path / name)
        with np.load(tmp_path / name / "weights.npz") as arrays:
            return [arrays[key].tolist() for key in arrays if key != "header"]

    by_env = weights("env", gym.make("EHDD-v0", scenario=scenario, reward="sampled"))
    assert by_env == weights("keyword", scenario, reward="sampled") != weights("expected", scenario)
    assert json.loads((tmp_path / "env" / "run.json").read_text())["format_version"] == 5
    assert baselines.load_run(tmp_path / "env").recipe.reward == "sampled"


def test_q_learning_finds_the_priced_optimum():
    assert (
        baselines.train(
            SMALL.replace(constraint="price", multiplier=0.4), "q-learning", steps=1_000_000, evaluations=1
        ).curve[-1]["score"]
        > 0.98
    )


@pytest.mark.parametrize("scores_the_total", [False, True])
def test_the_budgeted_distribution_against_enumeration(scores_the_total):
    torch.manual_seed(0)
    scores, batteries = torch.randn(1, 3, 4, requires_grad=True), np.array([[3, 1, 2]])
    allowed = torch.tensor([a for a in itertools.product(range(4), range(2), range(3)) if sum(a) <= 3])
    by_leftover = torch.randn(1, 4) * scores_the_total
    expected = (scores[0, torch.arange(3), allowed].sum(dim=1) + by_leftover[0, 3 - allowed.sum(dim=1)]).log_softmax(0)

    def distribution(count):
        leftover_scores = by_leftover.expand(count, -1) if scores_the_total else None
        return BudgetedDistribution(scores.expand(count, -1, -1), batteries.repeat(count, axis=0), 3, leftover_scores)

    found = distribution(len(allowed)).log_prob(allowed)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(log_probs[4], scores)[0] for log_probs in (found, expected)))
    assert (distribution(1).get_actions(deterministic=True)[0] == allowed[expected.argmax()]).all()
    frequencies = (distribution(40_000).get_actions()[:, None] == allowed).all(dim=2).float().mean(dim=0)
    torch.testing.assert_close(frequencies, expected.exp(), atol=0.01, rtol=0)


def test_the_shared_policy_has_one_size_and_saves_with_sb3(tmp_path):
    policy, sizes = baselines.SharedWeightPolicy, set()
    for n_sensors in (2, 100):
        env = gym.make("EHDD-v0", n_sensors=n_sensors)
        model = A2C(policy, env, policy_kwargs=policy.arguments(env)).learn(20)
        sizes.add(sum(weights.numel() for weights in model.policy.parameters()))
    model.save(tmp_path / "m")
    observation = env.reset(seed=0)[0]
    action = A2C.load(tmp_path / "m").predict(observation, deterministic=True)[0]
    assert len(sizes) == 1 and action.sum() <= 5 and (action == model.predict(observation, deterministic=True)[0]).all()


def test_the_callback_logs_exact_scores_and_leaves_training_alone():
    def trained(callback):
        return PPO("MlpPolicy", gym.make("EHDD-v0", scenario=SMALL), n_steps=64, seed=0).learn(256, callback)

    callback = baselines.ScoreCallback(every=100)
    trained(callback)
    assert [point["steps"] for point in callback.history] == [100, 200, 256]
    assert callback.history[-1]["score"] == baselines.compare(SMALL, {"ppo": trained(None)}, fusion=False)["ppo"].score
    short = gym.wrappers.TimeAwareObservation(gym.make("EHDD-v0", scenario=SMALL, max_episode_steps=5))
    with pytest.raises(InputError, match="cuts episodes short"):
        PPO("MlpPolicy", copy.deepcopy(short)).learn(1, baselines.ScoreCallback(env=short))


def test_settings_move_to_their_final_values_unless_they_are_given():
    model = baselines.train(
        SMALL, "daily-ppo", steps=640, envs=4, evaluations=1, settings={"ent_coef": 0.3, "batch_size": 64}
    ).model
    assert (model.rollout_buffer.gae_lambda, model.ent_coef) == (pytest.approx(0.1 * 0.8 + 0.9 * 0.2), 0.3)


def test_recipe_names_and_settings():
    assert find_recipe("MaskablePPO") == find_recipe("maskable_ppo")
    with pytest.raises(InputError, match="Did you mean 'dqn'"):
        find_recipe("dqm")
    with pytest.raises(InputError, match="Did you mean 'ent_coef'"):
        baselines.train(SMALL, "ppo", settings={"ent_coeff": 0})


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("weights.npz", "junk", "damaged"),
        ("run.json", "[", "damaged"),
        ("run.json", json.dumps({"format": "ehdd-run", "format_version": 9}), "Upgrade"),
    ],
)
def test_damaged_runs(name, content, message, tmp_path):
    baselines.train(SMALL, "q-learning", steps=1).save(tmp_path)
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        baselines.load_run(tmp_path)


@pytest.mark.parametrize("scenario", ["EHDD-Wake-v0", {"n_sensors": 2, "objective": "detection"}])
def test_a_q_table_holds_no_rounding_noise(scenario):
    table = baselines.train(scenario, "q-learning", seed=1, steps=2048, evaluations=1).model.table
    assert not ((table != 0) & (np.abs(table) < 1e-12)).any()


def test_q_learning_does_not_depend_on_the_unit_of_reward():
    table = np.sqrt(np.outer([1, 3], np.arange(4)))
    scenarios = (SMALL.replace(power_budget_mw=1, reward_table=table * unit) for unit in (1, 2.0**-40))
    first, second = (baselines.train(own, "q-learning", steps=50_000, evaluations=1).model.table for own in scenarios)
    np.testing.assert_array_equal(first.argmax(axis=-1), second.argmax(axis=-1))


def test_the_pooled_policy_shifts_its_scores_on_its_own_device(monkeypatch):
    envs = ehdd_gym.sb3_vec_env(SMALL)
    arguments = baselines.PooledPolicy.arguments(envs)
    policy = baselines.PooledPolicy(envs.observation_space, envs.action_space, lambda _: 1e-3, **arguments)
    monkeypatch.setattr(baselines.SharedWeightPolicy, "shift_unit_scores", lambda self, shift: None)
    with FakeTensorMode():  # Fake tensors stand in for a GPU.
        last = policy.totals[-1]
        last.bias = torch.nn.Parameter(torch.empty(last.out_features, device="cuda"), requires_grad=False)
        policy.shift_unit_scores(0.1)
    assert last.bias.device.type == "cuda"


@pytest.mark.parametrize("algo", recipe_tables())
@pytest.mark.filterwarnings("ignore:You have specified a mini-batch")
def test_every_recipe_trains_and_is_scored_on_both_new_problems(algo, tmp_path):
    scenario = LIMITED.replace(criterion="average")
    run = baselines.train(scenario, algo, steps=256, envs=4, evaluations=1)
    run.save(tmp_path / "run")
    earned = solvers.evaluate(baselines.load_run(tmp_path / "run"), scenario)
    assert earned.exact and earned.value == pytest.approx(run.curve[-1]["value"]) and earned.value < 5
    assert run.curve[-1]["kept_limit"] == (earned.mean_power_mw <= 0.7 + 1e-6)
    assert json.loads((tmp_path / "run" / "run.json").read_text())["format_version"] == 5


def test_differential_q_learning_finds_the_gain_where_a_short_discount_does_not():
    scenario = Scenario(
        n_sensors=1, harvest_units=[0, 1], harvest_persistence=0.2, snr_db=9, criterion="average", discount=0.1
    )
    differential, discounted = (
        baselines.train(scenario, algo, seed=100, evaluations=1).curve[-1]["score"]
        for algo in ("differential-q-learning", "q-learning")
    )
    assert differential > 0.95 > 0.5 > discounted


@pytest.mark.parametrize("base", [A, B])
def test_lagrangian_ppo_meets_the_limit_and_is_scored_as_the_policy_that_it_draws_from(base):
    scenario = base.replace(constraint="mean", power_budget_mw=0.6)
    run = baselines.train(scenario, steps=200_000, evaluations=2)
    assert run.recipe.name == find_recipe(None, scenario).name == "lagrangian-ppo" and len(run.curve) == 2
    exact, drawn = (solvers.evaluate(run, scenario, method=method) for method in ("exact", "simulate"))
    assert exact.value == run.curve[-1]["value"] and exact.mean_power_mw == pytest.approx(0.6, rel=0.08)
    assert abs(drawn.value - exact.value) < 2 * drawn.error_bound
    # The network's own sampler, which PPO trains with, and the joint table of its probabilities.
    sampled = solvers.evaluate(run.model, scenario, deterministic=False, episodes=1000)
    assert abs(sampled.value - exact.value) < 2 * sampled.error_bound
    listed = solvers.policy_values(SampledPolicy(scenario, run.model.policy), scenario)
    states = np.vstack(list(listed.observations()))
    assert np.ptp(run.predict(np.tile([3, 1, 0, 3, 1, 0], (200, 1)))[0], axis=0).max() > 0 and len(states) == 256
    assert listed.state_value(states).mean() == pytest.approx(exact.value, abs=1e-5)


def test_only_our_own_networks_can_be_stochastic():
    with pytest.raises(InputError, match="stochastic"):
        baselines.train(LIMITED, "ppo", stochastic=True)


@pytest.mark.parametrize("algo", ["shared-ppo", "maskable-ppo", "q-learning"])
def test_recipes_train_within_the_batteries_and_load_again(algo, tmp_path):
    run = baselines.train(WIDE, algo, steps=1, evaluations=1)
    run.save(tmp_path / "run")
    loaded = baselines.load_run(tmp_path / "run")
    assert loaded.scenario == WIDE and solvers.evaluate(loaded, WIDE).value == pytest.approx(run.curve[-1]["value"])
    assert loaded.predict([1, 1, 0, 2, 1, 0])[0].tolist() == [0, 0]


def test_the_settings_for_logs_take_effect(tmp_path, capsys, monkeypatch):
    def train(**settings):
        baselines.train(
            ONE, "ppo", steps=64, evaluations=1, envs=2, settings={"n_steps": 32, "batch_size": 64} | settings
        )

    train(tensorboard_log=str(tmp_path), verbose=1)
    assert list(tmp_path.rglob("events.*")) and "total_timesteps" in capsys.readouterr().out
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(MissingExtraError, match="pip install tensorboard"):
        train(tensorboard_log=str(tmp_path))
