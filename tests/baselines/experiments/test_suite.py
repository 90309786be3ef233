"""`score_suite` and `ehdd suite`. They run on the two ids that are quickest to score."""

import copy
import csv
import json
import shutil
import threading
from functools import partial

import distributed
import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import trim_mean
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecFrameStack
from support import SMALL, run_python

import baselines
import ehdd_gym
import solvers
from baselines.agents.recipes import find_recipe, recipe_tables
from baselines.experiments.fingerprint import fingerprint
from baselines.experiments.statistics import interquartile_mean
from baselines.experiments.suite_jobs import TUNED_RULE, Algorithm, SuiteJob, recipe_algorithm
from baselines.experiments.suite_report import make_report
from ehdd_gym import SUITE, InputError
from ehdd_gym.dynamics import StepCount
from ehdd_gym.errors import NewerFormatError

WAKE, UNEVEN, MEAN_POWER = "EHDD-Wake-v0", "EHDD-Uneven-v0", "EHDD-MeanPower-v0"


def play(env, steps):
    env.reset()
    for _ in range(steps):
        env.step(env.action_space.sample())


def spend_by_seed(env, steps, seed):
    play(env, steps)
    return lambda observations: np.minimum(observations[:, ::3], seed % 2) * (observations[:, 1::3] >= seed // 3)


def scores(report):
    return [(run["scenario"], run["seed"], run["score"]) for run in report.runs]


@pytest.mark.usefixtures("quick_planner")
def test_the_report_has_the_scores_of_compare(tmp_path):
    report = baselines.score_suite(spend_by_seed, 5, 3, ids=[WAKE, UNEVEN], name="=mine", output=tmp_path)
    own = [run for run in report.runs if run["algorithm"] == "=mine"]
    assert [(run["steps"], run["exact"], run["over_budget"]) for run in own] == [(5, True, False)] * 6
    table = baselines.compare(WAKE, {"mine": spend_by_seed(gym.make(WAKE), 0, 1)}, rule=True, fusion=False)
    on_wake = {(run["algorithm"], run["seed"]): run["score"] for run in report.runs if run["scenario"] == WAKE}
    assert on_wake["=mine", 1] == pytest.approx(table["mine"].score, abs=1e-6)
    assert on_wake["tuned rule", 0] == pytest.approx(table["tuned rule"].score, abs=1e-6)
    assert report.score == pytest.approx(np.mean(sorted(run["score"] for run in own)[1:-1]))
    assert report.interval[0] < report.score < report.interval[1]
    assert "not the suite's score" in str(report) and f"{report.score:.3f}" in report._repr_html_()

    assert json.loads((tmp_path / "suite.json").read_text()) == report.to_dict()
    with (tmp_path / "results.csv").open() as file:
        assert [row["algorithm"] for row in csv.DictReader(file)] == ["'=mine"] * 6 + ["tuned rule"] * 2
    assert (tmp_path / "suite.png").read_bytes().startswith(b"\x89PNG") and len(report.to_frame()) == 8


def test_the_interval_draws_the_runs_of_each_id_apart():
    # A bootstrap of the pooled runs would be wide here, though no run differs from another on its own id.
    assert interquartile_mean([0.1] * 5, [0.5] * 5, [0.9] * 5) == pytest.approx((0.5, 0.5, 0.5))
    generator = np.random.default_rng(1)
    runs = generator.normal(np.linspace(0, 1, 6)[:, None], 0.1, (6, 5))
    plain = [trim_mean([generator.choice(own) for own in runs for _ in own], 0.25) for _ in range(1500)]
    expected = trim_mean(runs, 0.25, axis=None), *np.quantile(plain, [0.025, 0.975])
    assert interquartile_mean(*runs) == pytest.approx(expected, abs=0.006)


def through_a_copy(env):
    play(copy.deepcopy(env), 30)


def through_a_new_env(env):
    play(gym.make(env.spec.id), 30)


def through_a_vector_env(env):
    play(gym.make_vec(env.spec.id, 10), 3)


def through_an_sb3_vector_env(env):
    envs = ehdd_gym.sb3_vec_env(env.unwrapped.scenario, 15)
    envs.reset()
    for _ in range(2):
        envs.step(np.zeros((15, 3), dtype=int))


def beside_our_own_simulations(env):
    play(env.unwrapped, 30)
    solvers.evaluate(baselines.greedy_policy(env), env, method="simulate", episodes=8)


@pytest.mark.parametrize(
    "take_steps",
    [through_a_copy, through_a_new_env, through_a_vector_env, through_an_sb3_vector_env, beside_our_own_simulations],
)
def test_steps_are_counted_on_whatever_env_they_are_taken(take_steps):
    def train(env):
        take_steps(env)
        return baselines.greedy_policy(env)

    with pytest.warns(UserWarning, match="passed the budget of 29 steps, and took up to 30"):
        report = baselines.score_suite(train, steps=29, seeds=1, ids=WAKE)
    assert (report.runs[0]["steps"], report.runs[0]["over_budget"], report.interval) == (30, True, None)


def test_a_stock_learner_is_seeded_and_its_whole_rollouts_are_counted():
    def train(env, steps):
        return PPO("MlpPolicy", env, n_steps=64, n_epochs=1).learn(steps)

    with pytest.warns(UserWarning, match="took up to 128"):
        first, second = (baselines.score_suite(train, 125, [4], ids=WAKE) for _ in range(2))
    assert scores(first) == scores(second)
    with pytest.raises(InputError, match="took 128 steps, which is over 5% more"):
        baselines.score_suite(train, 100, [4], ids=WAKE)


@pytest.mark.parametrize("name", recipe_tables())
def test_each_recipe_keeps_within_a_budget_and_uses_most_of_it(name):
    recipe = find_recipe(name)
    limited = name in ("lagrangian-ppo", "frugal-ppo")
    scenario = SMALL.replace(constraint="mean" if limited else "penalty")
    scenario = scenario.replace(criterion="average" if name.startswith("differential") else "discounted")
    rollout = recipe.envs * recipe.settings.get("n_steps", recipe.settings.get("train_freq", 1))
    budget = 20 * recipe.envs + 3 * rollout + 7
    with StepCount() as count:
        recipe_algorithm(recipe).train(gym.make("EHDD-v0", scenario=scenario), steps=budget, seed=1)
    assert budget - (2 if limited else 1) * rollout < count.steps <= budget


def test_a_run_that_broke_its_limit_is_marked():
    job = SuiteJob(Algorithm("spender", lambda env: lambda seen: seen[:, ::3], ""), MEAN_POWER, 1, 1)
    rule_job = SuiteJob(TUNED_RULE, MEAN_POWER, 1, 0)
    record = json.loads(job.run()["score.json"])
    assert record["kept_limit"] is False and record["mean_power_mw"] > 1.5
    report = make_report(
        [job, rule_job], {job.folder_name: record, rule_job.folder_name: record | {"kept_limit": True}}
    )
    assert [row["runs_over_limit"] for row in report.summary] == [1, 0]
    assert [line.count("*") for line in str(report).splitlines()[2:4]] == [2, 0]
    assert "x" in [line.get_marker() for line in report.plot().figure.axes[1].lines]


def test_a_failed_run_leaves_no_score_and_is_tried_again(tmp_path, capsys):
    def train(env, seed):
        if seed == 2 and not (tmp_path / "mended").exists():
            raise ZeroDivisionError("diverged")
        play(env, 1)
        return baselines.greedy_policy(env)

    call = partial(baselines.score_suite, train, seeds=2, ids=WAKE, output=tmp_path)
    with pytest.warns(UserWarning, match="seed 2: ZeroDivisionError: diverged"):
        assert call().score is None
    (tmp_path / "mended").touch()
    report = call()
    assert "2 of 3 runs are stored" in capsys.readouterr().err
    assert report.score == report.runs[0]["score"] and "Every seed gave the same scores" in str(report)


def test_a_damaged_run_is_set_aside_and_a_newer_one_is_refused(tmp_path):
    call = partial(baselines.score_suite, spend_by_seed, 1, 1, ids=WAKE, output=tmp_path)
    first, (file,) = call(), tmp_path.glob("runs/spend*/score.json")
    record = json.loads(file.read_text())
    for damaged in ("[1", "[]", json.dumps(record | {"score": "high"}), json.dumps(record | {"steps": None})):
        file.write_text(damaged)
        assert scores(call()) == scores(first)
    assert len(list(tmp_path.glob("runs/*damaged*"))) == 4
    file.write_text(json.dumps(record | {"format_version": 99}))
    with pytest.raises(NewerFormatError):
        call()


SCRIPT = """
RATE = 0.1
class Net:
    width = 8
    def act(self, x):
        return {"a", "b", "c"}, x + 1
def helper():
    return Net(), RATE
def train(env, depth=2):
    return helper()
"""
PRINT_FINGERPRINT = "from baselines.experiments.fingerprint import fingerprint\nprint(fingerprint(train))"


def fingerprint_of(script):
    names = {"__name__": "__main__"}
    exec(script, names)
    return fingerprint(names["train"])


@pytest.mark.parametrize(("old", "new"), [("0.1", "0.2"), ("= 8", "= 9"), ("x + 1", "x - 1"), ("depth=2", "depth=3")])
def test_an_edit_to_whatever_the_function_uses_starts_afresh(old, new):
    assert fingerprint_of(SCRIPT.replace(old, new)) != fingerprint_of(SCRIPT) == fingerprint_of(f"# note\n{SCRIPT}")


def test_another_process_knows_the_same_function():
    first, second = (run_python(SCRIPT + PRINT_FINGERPRINT).stdout for _ in range(2))
    assert first == second and len(first.strip()) == 64


def test_a_function_that_cannot_be_pickled_runs_here_and_is_never_resumed(tmp_path):
    lock = threading.Lock()

    def train(env):
        with lock:
            return baselines.greedy_policy(env)

    with pytest.raises(InputError, match="Leave out workers"):
        baselines.score_suite(train, workers=2)
    for _ in range(2):
        with pytest.warns(UserWarning, match="No stored run is reused"):
            baselines.score_suite(train, seeds=1, ids=WAKE, output=tmp_path)
    assert len(list(tmp_path.glob("runs/train*"))) == 2


def test_a_cluster_and_local_processes_give_the_results_of_this_process(tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__OFFLOAD", "False")  # As the manual says to start the workers.

    def call(**where):
        # The tuned rule's run stays, since each new process would take ten seconds to tune it again.
        for folder in tmp_path.glob("runs/lambda*"):
            shutil.rmtree(folder)
        assert len(list(tmp_path.glob("runs/*"))) == bool(where)
        return scores(baselines.score_suite(train, seeds=2, ids=WAKE, output=tmp_path, **where))

    train = lambda env, seed: lambda seen: seen[:, ::3] // seed  # noqa: E731
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(1, threads_per_worker=1, **options) as cluster:
        assert call() == call(scheduler=cluster.scheduler_address) == call(workers=1)


@pytest.mark.usefixtures("jobs_in_this_process")
def test_the_command_trains_a_recipe_and_keeps_its_runs(ehdd, tmp_path):
    command = "suite", "--algo", "q-learning", "--steps", 3000, "--seeds", "7,", "--id", WAKE, "--workers", 1, "--json"
    first, second = ehdd(*command), ehdd(*command)
    assert first.code == 0 and first.json == second.json and "2 of 2 runs are stored" in second.err
    run, _ = first.json["runs"]
    assert run["seed"] == 7 and 2000 < run["steps"] <= 3000
    (folder,) = tmp_path.glob("sweeps/suite-q-learning-3000/runs/q-learning*")
    assert solvers.evaluate(baselines.load_run(folder), WAKE).value == pytest.approx(run["value"])
    assert ehdd("suite", "--algo", "ppo", "--seeds", "many").code == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"train": 3}, "train: give a function"),
        ({"train": baselines.greedy_policy(SMALL)}, "use baselines.compare"),
        ({"train": lambda env, rate: None}, "train: cannot be called with an env"),
        ({"train": lambda env: None, "seeds": 1, "ids": WAKE}, "returned None"),
        ({"train": "pop"}, "'pop'"),
        ({"steps": 0}, "steps"),
        ({"seeds": []}, "seeds"),
        ({"seeds": [1, 1]}, "seeds"),
        ({"seeds": 10**12}, "seeds"),
        ({"seeds": 2.5}, "seeds"),
        ({"ids": ["EHDD-v0"]}, "ids"),
        ({"ids": []}, "ids"),
        ({"name": "tuned rule"}, "name"),
        ({"workers": 0}, "workers"),
        ({"deterministic": "no"}, "deterministic"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        baselines.score_suite(**{"train": spend_by_seed, "ids": SUITE} | arguments)


def test_a_model_is_scored_behind_the_frames_that_it_stacked():
    def train(env):
        return PPO("MlpPolicy", VecFrameStack(ehdd_gym.sb3_vec_env(env.spec.id, 32, observations="scaled"), 2))

    run = baselines.score_suite(train, seeds=1, ids="EHDD-Wake-v0").runs[0]
    assert not run["exact"] and "VecFrameStack" in run["note"]
