import jax
import numpy as np
import pytest
from support import run_python

import baselines
from baselines.agents import jax_ppo
from baselines.agents.recipes import find_recipe
from ehdd_gym import InputError, Scenario, TooLargeError, spaces
from ehdd_gym.dynamics import StepCount
from ehdd_gym.encodings import JointActions, OneHotStates

SMALL = Scenario(n_sensors=2, battery_capacity=3, power_budget_mw=2, harvest_units=[0, 1], snr_db=8)
LIMITED = SMALL.replace(constraint="mean", power_budget_mw=0.6)


@pytest.fixture
def batches(monkeypatch):
    """The seeds of each training."""
    seen, learn = [], jax_ppo.learn_together
    monkeypatch.setattr(jax_ppo, "learn_together", lambda *given: seen.append(given[2]) or learn(*given))
    return seen


def test_the_suite_trains_a_scenarios_missing_seeds_together_and_counts_their_steps(batches, tmp_path):
    with StepCount() as count:
        report = baselines.score_suite("jax-ppo", 200_000, [1, 2, 3], ids=LIMITED, output=tmp_path)
    runs = report.runs[:3]
    assert count.steps == sum(run["steps"] for run in runs) and all(198_000 < run["steps"] <= 200_000 for run in runs)
    assert all(run["kept_limit"] and run["score"] > 0.8 for run in runs) and len({run["score"] for run in runs}) == 3
    for run in runs:
        loaded = baselines.load_run(tmp_path / run["run"])
        assert loaded.seed == run["seed"] and baselines.score(loaded, LIMITED).score == pytest.approx(run["score"])
    later = baselines.score_suite("jax-ppo", 200_000, [1, 2, 3, 4, 5], ids=LIMITED, output=tmp_path)
    assert batches == [[1, 2, 3], [4, 5]] and later.runs[:3] == runs and len(later.curves) == 25


@pytest.mark.usefixtures("jobs_in_this_process")
def test_a_sweep_does_too_and_its_runs_are_scored_without_jax(batches, ehdd, tmp_path):
    SMALL.save(tmp_path / "small.toml")
    plan = 'scenarios = ["small.toml"]\nalgorithms = ["jax-ppo"]\nseeds = [7, 8]\nsteps = 50_000\nreward = "sampled"'
    (tmp_path / "s.toml").write_text(plan)
    first, _ = ehdd("sweep", "s.toml", "-o", "out", "--json").json["runs"]
    assert batches == [[7, 8]] and first["score"] > 0.8
    code = f"""
import sys
sys.modules["jax"] = sys.modules["torch"] = None
import baselines, solvers
run = baselines.load_run({str(tmp_path / "out" / first["run"])!r})
print(solvers.evaluate(run, run.scenario).value)
baselines.train(run.scenario, "jax-ppo")
"""
    result = run_python(code)
    assert float(result.stdout) == pytest.approx(first["value"]) and 'pip install ".[jax]"' in result.stderr


def test_the_policy_in_numpy_is_the_network_that_was_trained():
    scenario, generator = SMALL.replace(shared_harvest=True, wake_cost_units=[1, 0]), np.random.default_rng(0)
    learner = jax_ppo.Learner(find_recipe("jax-ppo").changed(settings={"net_arch": [8, 5]}), scenario, 1)
    weights = jax.tree.map(lambda own: generator.normal(size=own.shape), learner.first_weights(0))
    states, actions = spaces.random_states(scenario, generator, 200), JointActions(scenario)
    log_chances, _ = learner.network(weights, OneHotStates(scenario).encode(states), actions.masks(states))
    chosen = actions.table[log_chances.argmax(axis=1)]
    assert (learner.policy(weights).act(states) == chosen).all() and len(np.unique(chosen, axis=0)) > 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"settings": {"batch_size": 8}}, "batch_size: is not a known"),
        ({"settings": {"n_minibatches": 5}}, "n_minibatches"),
        ({"settings": {"learning_rate": -1}}, "learning_rate"),
        ({"observations": "raw"}, "observations: cannot be changed"),
        ({"steps": 10}, "too few"),
    ],
)
def test_bad_settings_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        baselines.train(SMALL, "jax-ppo", **changes)


@pytest.mark.parametrize("fields", ["EHDD-Large-v0", {"n_sensors": 6, "constraint": "mean"}])
def test_too_many_joint_actions_are_refused_before_any_run(fields):
    with pytest.raises(TooLargeError, match="joint actions"):
        baselines.score_suite("jax-ppo", ids=[fields])
