"""`score_suite` and `ehdd suite`. They run on the two ids that are quickest to score."""

import contextlib
import copy
import csv
import dataclasses
import json
import os
import random
import shutil
import sys
import threading
import time
from functools import partial

import distributed
import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecFrameStack
from support import SMALL

import baselines
import ehdd_gym
import solvers
from baselines.agents.recipes import find_recipe, recipe_tables
from baselines.experiments.batch import Batch
from baselines.experiments.suite_plan import suite_jobs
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
    counted = sorted(max(run["score"], 0) for run in own)
    assert (report.score, report.iqm) == pytest.approx((np.mean(counted), np.mean(counted[1:-1])))
    assert report.interval[0] < report.score < report.interval[1]
    assert "not the suite's score" in str(report) and f"{report.score:.3f}" in report._repr_html_()

    assert json.loads((tmp_path / "suite.json").read_text()) == report.to_dict()
    with (tmp_path / "results.csv").open() as file:
        assert [row["algorithm"] for row in csv.DictReader(file)] == ["'=mine"] * 6 + ["tuned rule"] * 2
    assert (tmp_path / "suite.png").read_bytes().startswith(b"\x89PNG") and len(report.to_frame()) == 8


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

    report = baselines.score_suite(train, steps=29, seeds=1, ids=WAKE)
    assert "passed the budget of 29 steps, and took up to 30" in str(report)
    assert (report.runs[0]["steps"], report.runs[0]["over_budget"], report.interval) == (30, True, None)


def test_a_stock_learner_is_seeded_and_its_whole_rollouts_are_counted():
    def train(env, steps):
        return PPO("MlpPolicy", env, n_steps=64, n_epochs=1).learn(steps)

    first, second = (baselines.score_suite(train, 125, [4], ids=WAKE) for _ in range(2))
    assert scores(first) == scores(second) and first.runs[0]["steps"] == 128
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
        (files,) = Batch(suite_jobs({name: recipe}, {"small": scenario}, [1], budget)[:1]).run()
    assert budget - (2 if limited else 1) * rollout < count.steps <= budget
    assert json.loads(files["score.json"])["steps"] == count.steps


@pytest.mark.parametrize("name", ["shared-ppo", "ppo", "lagrangian-ppo"])
def test_a_recipe_gets_fewer_envs_for_the_smallest_standard_budget(name):
    report = baselines.score_suite(name, 10_000, 1, ids=SMALL)
    assert 9000 < report.runs[0]["steps"] <= 10_000 and report.score > 0.5


def test_a_bad_id_lowers_the_score_and_is_named():
    sites = {f"site {gain}": SMALL.replace(mean_gain=gain) for gain in (1, 2, 3, 4)}

    def train(env):
        is_bad = env.unwrapped.scenario == sites["site 3"]
        return (lambda seen: 0 * seen[:, ::3]) if is_bad else solvers.solve_optimal(env)

    report = baselines.score_suite(train, seeds=1, ids=sites)
    assert (report.score, report.iqm) == pytest.approx((0.75, 1), abs=1e-5) and report.worst_id == "site 3"
    assert report.runs[2]["score"] < 0 == report.runs[2]["counted_score"]


@pytest.mark.parametrize(("share", "counts"), [(1.0, True), (1.008, True), (1.012, False), (1.5, False)])
def test_a_run_over_its_limit_by_more_than_a_hundredth_counts_as_0(share, counts):
    limited = SMALL.replace(constraint="mean", power_budget_mw=1)
    spender = solvers.solve_optimal(limited.replace(power_budget_mw=share))
    report = baselines.score_suite(lambda env: spender, seeds=1, ids=limited)
    (run, _), (row, _) = report.runs, report.summary
    assert run["score"] > 0.5 and report.score == run["score"] * counts
    assert (row["runs_over_limit"], row["runs_far_over_limit"]) == (share > 1, not counts)
    assert str(report).splitlines()[2].count("*") == 2 * (not counts)
    assert ("x" in [line.get_marker() for line in report.plot().figure.axes[1].lines]) != counts


def test_seeds_that_differ_but_all_count_as_0_have_no_interval():
    def train(env, seed):
        return lambda seen: (seen[:, ::3] == 3) * (seen[:, 1::3] == 0) * (seed - 1)

    report = baselines.score_suite(train, seeds=2, ids=SMALL)
    assert report.runs[0]["score"] != report.runs[1]["score"] and (report.score, report.interval) == (0, None)


def test_two_algorithms_with_curves(tmp_path):
    def learner(env, steps):
        for units in range(3):
            play(env, steps // 3)
            yield lambda seen, units=units: np.minimum(seen[:, ::3], units)
        return baselines.myopic_policy(env)

    ids = [SMALL, SMALL.replace(mean_gain=3)]
    report = baselines.score_suite({"mine": learner, "table": "q-learning"}, 3000, 3, ids=ids, output=tmp_path)
    first = [point for point in report.curves if (point["scenario"], point["seed"]) == ("scenario 1", 1)]
    assert [point["steps"] for point in first] == [1000, 2000, 3000, 3000, 512, 1024, 1536, 2048, 2560]
    policies = [*learner(gym.make("EHDD-v0", scenario=SMALL), 0), baselines.myopic_policy(SMALL)]
    assert [point["score"] for point in first[:4]] == [baselines.score(own, SMALL).score for own in policies]

    mine, table = (arrays := report.to_rliable()).values()
    assert list(arrays) == ["mine", "table"] and mine.shape == (3, 2) and mine.mean() == pytest.approx(report.score)
    assert table[2, 1] == max(report.runs[11]["score"], 0)
    wins = np.mean([[own > other for own in mine[:, id_] for other in table[:, id_]] for id_ in range(2)])
    assert report.improvements == [{"algorithm": "mine", "rival": "table", "probability": pytest.approx(wins)}]
    assert report.probability_of_improvement("table", "mine") == pytest.approx(1 - wins)
    assert report.profiles([0.5, 2])["table"].tolist() == [(table > 0.5).mean(), 0]
    assert report.plot_curves().figure.axes[0].lines[0].get_ydata()[-1] == pytest.approx(report.score)
    assert {path.name for path in tmp_path.glob("*.png")} == {"suite.png", "curves.png", "profiles.png"}
    baselines.score_suite(spend_by_seed, 1, 1, ids=ids, output=tmp_path)
    assert {path.name for path in tmp_path.glob("*.png")} == {"suite.png"}


def test_a_record_that_cannot_be_read_back_is_a_failed_run(monkeypatch):
    monkeypatch.setattr("baselines.experiments.records.MAX_SETTINGS_BYTES", 10)
    with pytest.raises(InputError, match="could not be read back"):
        baselines.score_suite(spend_by_seed, 1, 1, ids=SMALL)


def test_a_generator_without_end_fails_at_its_budget():
    def train(env):
        while True:
            play(env, 10)
            yield baselines.greedy_policy(env)

    with pytest.raises(InputError, match="took 30 steps"):
        baselines.score_suite(train, 20, 1, ids=SMALL)


def test_a_site_can_be_made_again_from_its_id_and_has_the_sampled_reward(tmp_path):
    SMALL.save(file := tmp_path / "site.toml")
    rewards = set()

    def train(env):
        assert gym.make(env.spec.id).unwrapped.scenario == SMALL
        for _ in range(20):
            env.reset(options={"state": [2, 0, 0] * 2})
            rewards.add(env.step([1, 1])[1])
        return baselines.greedy_policy(env)

    call = partial(baselines.score_suite, train, seeds=1, ids=file, output=tmp_path, resume=True)
    assert call().runs[0]["scenario"] == str(file) and len(rewards) == 1
    assert "sampled reward" in str(call(reward="sampled")) and len(rewards) == 21


def test_an_id_of_your_own_does_not_lose_its_reward(monkeypatch):
    spec = dataclasses.replace(gym.spec(WAKE), id="Mine-v0", kwargs={"scenario": SMALL, "reward": "sampled"})
    monkeypatch.setitem(gym.registry, spec.id, spec)
    with pytest.raises(InputError, match="has the sampled reward"):
        baselines.score_suite(spend_by_seed, ids=spec.id)
    assert baselines.score_suite(spend_by_seed, 1, 1, ids=spec.id, reward="sampled").runs[0]["scenario"] == spec.id


def test_a_recipe_learns_from_the_sampled_reward(tmp_path):
    baselines.score_suite("q-learning", 512, 1, ids=UNEVEN, reward="sampled", output=tmp_path)
    assert baselines.load_run(*tmp_path.glob("runs/q-*")).recipe.reward == "sampled"


def divide_by_zero(env):
    return 1 / 0


def test_a_bug_shows_its_traceback_once(capsys):
    with pytest.raises(InputError, match="ZeroDivisionError"):
        baselines.score_suite(divide_by_zero, seeds=2, ids=SMALL)
    assert capsys.readouterr().err.count("return 1 / 0") == 1


def test_a_function_can_neither_end_the_program_nor_move_its_output(tmp_path, monkeypatch):
    def train(env, seed):
        os.chdir(tmp_path / "logs")
        return sys.exit() if seed == 1 else baselines.greedy_policy(env)

    (tmp_path / "logs").mkdir()
    monkeypatch.chdir(tmp_path)
    with pytest.warns(UserWarning, match=r"seed 1: it called sys\.exit"):
        report = baselines.score_suite(train, seeds=2, ids=SMALL, output="out")
    assert report.score is None and not report.to_rliable() and not list((tmp_path / "logs").iterdir())
    assert len(list(tmp_path.glob("out/runs/*"))) == 2


def test_stored_runs_of_a_function_are_reused_only_on_the_users_word(tmp_path):
    call = partial(baselines.score_suite, seeds=1, ids=SMALL, output=tmp_path, name="mine")
    first = call(baselines.greedy_policy)
    for changes in ({}, {"steps": 7}, {"seeds": [9]}):
        with pytest.raises(InputError, match="pass resume=True"):
            call(baselines.myopic_policy, **changes)
    assert call(divide_by_zero, resume=True).runs == first.runs
    assert call(baselines.myopic_policy, name="mine 2").score != first.score


def test_a_failed_run_leaves_no_score_and_is_tried_again(tmp_path, capsys):
    def train(env, seed):
        if seed == 2 and not (tmp_path / "mended").exists():
            raise ZeroDivisionError("diverged")
        play(env, 1)
        return baselines.greedy_policy(env)

    call = partial(baselines.score_suite, train, seeds=2, ids=WAKE, output=tmp_path, resume=True)
    with pytest.warns(UserWarning, match="seed 2: ZeroDivisionError: diverged"):
        assert call().score is None
    (tmp_path / "mended").touch()
    report = call()
    assert "2 of 3 runs are stored" in capsys.readouterr().err
    assert report.score == report.runs[0]["score"] and "Every seed gave the same scores" in str(report)


def test_a_damaged_run_is_set_aside_and_a_newer_one_is_refused(tmp_path):
    call = partial(baselines.score_suite, spend_by_seed, 1, 1, ids=WAKE, output=tmp_path, resume=True)
    first, (file,) = call(), tmp_path.glob("runs/spend*/score.json")
    record = json.loads(file.read_text())
    for damaged in ("[" * 100_000, "[]", json.dumps(record | {"score": "high"}), json.dumps(record | {"steps": None})):
        file.write_text(damaged)
        assert scores(call()) == scores(first)
    assert len(list(tmp_path.glob("runs/*damaged*"))) == 4
    file.write_text(json.dumps(record | {"format_version": 99}))
    with pytest.raises(NewerFormatError):
        call()


def test_a_function_that_cannot_be_pickled_runs_only_here():
    lock = threading.Lock()

    def train(env):
        with lock:
            return baselines.greedy_policy(env)

    with pytest.raises(InputError, match="Leave out workers"):
        baselines.score_suite(train, workers=2)
    assert baselines.score_suite(train, seeds=1, ids=WAKE).score > 0


def test_a_cluster_and_local_processes_give_the_results_of_this_process(tmp_path):
    def train(env, seed):
        # It has a worker of its own, and takes its time between two draws from Python's generator.
        with contextlib.closing(gym.make_vec(env.spec.id, 1, vectorization_mode="async")) as envs:
            envs.reset()
        time.sleep(1)
        assert random.random() == random.Random(seed).random()
        return lambda seen: seen[:, ::3] // seed

    def call(**where):
        # The tuned rule's run stays, to spare a process.
        for folder in tmp_path.glob("runs/train*"):
            shutil.rmtree(folder)
        return scores(baselines.score_suite(train, seeds=[2], ids=SMALL, output=tmp_path, **where))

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
        ({"ids": ["EHDD-Woke-v0"]}, "ids.*EHDD-Wake-v0"),
        ({"ids": [SMALL, SMALL]}, "ids.*count twice"),
        ({"ids": {WAKE: SMALL}}, "ids.*another scenario"),
        ({"ids": {"n_sensors": 1, "snr": 3}}, "ids: snr"),
        ({"ids": 3}, "ids"),
        ({"train": {}}, "train"),
        ({"train": {"a": "ppo"}, "name": "b"}, "Leave out name"),
        ({"train": "ppo", "steps": 30}, "steps: 30 are too few"),
        ({"train": lambda env: (own for own in []), "seeds": 1, "ids": SMALL}, "yielded no policy"),
        ({"ids": SMALL.replace(constraint="hard", power_budget_mw=0), "seeds": 1}, "no policy beats random"),
        ({"reward": "noisy"}, "reward"),
        ({"resume": True}, "resume: needs"),
        ({"wrappers": gym.wrappers.FlattenObservation}, "wrappers: give a list"),
        ({"wrappers": [id]}, "wrappers: each must"),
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
