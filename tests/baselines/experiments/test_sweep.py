import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import distributed
import psutil
import pytest
from support import ROOT

from baselines.experiments import executors
from baselines.experiments.batch import Batch
from baselines.experiments.statistics import mean_interval
from baselines.experiments.sweep import run_sweep
from baselines.experiments.sweep_plan import read_plan
from ehdd_gym import InputError
from ehdd_gym.errors import NewerFormatError

PLAN = """
scenarios = [{ name = "=tiny", n_sensors = 2, battery_capacity = 2, power_budget_mw = 2 }]
algorithms = ["ppo", "q-learning"]
seeds = [1, 2, 3]
evaluations = 2
recipes = { ppo = { steps = 20_000 }, q-learning = { steps = 1_000_000 } }
"""


def wait_for(condition):
    deadline = time.monotonic() + 200
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


def values(report):
    return [(run["algorithm"], run["seed"], run["status"], run.get("value")) for run in report.runs]


def stored(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("runs/[!.]*/run.json")}


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    path = tmp_path_factory.mktemp("plan") / "plan.toml"
    path.write_bytes(PLAN.replace("\n", "\r\n").encode("utf-16"))
    return path


@pytest.fixture(scope="module")
def local(plan):
    return run_sweep(plan, plan.parent / "local", workers=1)


def test_the_report(local, plan):
    assert [(row["algorithm"], row["runs"]) for row in local.summary] == [("ppo", 3), ("q-learning", 3)]
    assert all(row["low"] <= row["score"] <= row["high"] + 1e-12 for row in local.summary)
    assert "'=tiny" in (plan.parent / "local" / "results.csv").read_text()
    assert (plan.parent / "local" / "curves.png").exists()
    for row in local.summary:
        scores = [max(run["score"], 0) for run in local.runs if run["algorithm"] == row["algorithm"]]
        assert (row["low"], row["high"]) == pytest.approx(mean_interval([scores]), abs=1e-4)


def test_a_killed_sweep_resumes(local, plan, tmp_path):
    process = psutil.Popen(
        [sys.executable, "-m", "baselines", "sweep", plan, "-o", tmp_path, "--workers", "1"], stderr=subprocess.DEVNULL
    )
    wait_for(lambda: stored(tmp_path))
    workers = process.children()
    process.kill()
    process.wait()
    before = stored(tmp_path)
    assert len(before) < 6
    wait_for(lambda: not any(w.is_running() and w.status() != psutil.STATUS_ZOMBIE for w in workers))
    assert values(run_sweep(plan, tmp_path, workers=1)) == values(local)
    assert before.items() < stored(tmp_path).items()


def test_a_cluster_that_loses_a_worker_gives_the_local_results(local, plan, tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(2, threads_per_worker=1, **options) as cluster, ThreadPoolExecutor() as pool:
        assert cluster.scheduler_address.startswith("tcp://127.0.0.1:")
        sweep = pool.submit(run_sweep, plan, tmp_path, scheduler=cluster.scheduler_address)
        wait_for(lambda: stored(tmp_path))
        busy = wait_for(lambda: [worker for worker in list(cluster.scheduler.workers.values()) if worker.processing])[0]
        psutil.Process(busy.pid).kill()
        assert values(sweep.result(timeout=300)) == values(local)
        assert busy.address not in cluster.scheduler.workers


def test_a_failure_spares_the_rest_and_a_changed_recipe_starts_afresh(ehdd, tmp_path):
    text = 'scenarios = ["EHDD-Pair-v0"]\nalgorithms = ["q-learning"]\nseeds = [0]\nsteps = {}\n'
    (tmp_path / "s.toml").write_text(
        text.format(512) + '[[also]]\nscenarios = ["EHDD-Large-v0"]\nalgorithms = ["dqn"]\n'
    )
    first = ehdd("sweep", "s.toml", "--json")
    assert first.code == 1 and [run["status"] for run in first.json["runs"]] == ["done", "failed"]
    assert "joint actions" in first.json["runs"][1]["failure"]
    (tmp_path / "s.toml").write_text(text.format(1024))
    assert [run["steps"] for run in ehdd("sweep", "s.toml", "--json").json["runs"]] == [1024]
    assert len(stored(tmp_path / "sweeps" / "s")) == 2


class Fatal:
    """A job that ends the process which receives it."""

    def __reduce__(self):
        return os._exit, (1,)


def test_a_dead_process_takes_only_its_own_job(plan):
    (_, first), (_, (second,)) = executors.on_processes([Fatal(), Batch(read_plan(plan)[-1:])], 1)
    assert "died" in first.reason and "run.json" in second


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seeds", "seed", "Did you mean 'seeds'"),
        ("[1, 2, 3]", "[]", "seeds"),
        ("[1, 2, 3]", "3", "seeds.*list"),
        ('"ppo", ', '"pop", ', "algorithms: 'pop'"),
        ("n_sensors", "sensors", "scenarios: sensors"),
        ("steps = 20_000", "settings = { lr = 1 }", r"recipes\.ppo: settings"),
        ("2 }]", '2 }, { name = "=tiny" }]', "two different"),
    ],
)
def test_errors_name_the_file_and_key(old, new, message, tmp_path):
    (tmp_path / "bad.toml").write_text(PLAN.replace(old, new))
    with pytest.raises(InputError, match=rf"bad\.toml.*{message}"):
        read_plan(tmp_path / "bad.toml")


def test_the_leaderboard_file_is_whole():
    assert len(read_plan(ROOT / "benchmarks" / "leaderboard.toml")) == (6 * 3 + 1 + 1 + 3) * 3


@pytest.mark.usefixtures("jobs_in_this_process")
def test_a_newer_run_is_told_from_a_damaged_one_whatever_the_path_says(tmp_path):
    plan, output = tmp_path / "plan.toml", tmp_path / "newer release"
    plan.write_text('scenarios = ["EHDD-Pair-v0"]\nalgorithms = ["q-learning"]\nseeds = [0]\nsteps = 9')
    run_sweep(plan, output, workers=1)
    (record,) = stored(output)
    whole = record.read_text()
    record.write_text('{"format_version": 99}')
    with pytest.raises(NewerFormatError):
        run_sweep(plan, output, workers=1)
    for damaged in ("{", "[" * 100_000, whole.replace('"steps": 512', '"steps": "many"')):
        record.write_text(damaged)
        assert run_sweep(plan, output, workers=1).runs[0]["status"] == "done"
    assert len(list(output.glob("runs/*.damaged-*"))) == 3
