"""Files as each released format version wrote them. They are never regenerated."""

import json
import shutil
import tomllib

import pandas as pd
import pytest
from support import ROOT, SMALL

import baselines
import solvers
from baselines.experiments.records import curve_of_run
from baselines.experiments.sweep_plan import read_plan
from ehdd_gym import Scenario

FORMATS = ROOT / "tests" / "formats"
V1, V2, V3, V4 = (FORMATS / f"v{version}" for version in (1, 2, 3, 4))
VALUES = {
    f"{folder.name}/{name}": value
    for folder in (V1, V2, V3, V4)
    for name, value in json.loads((folder / "values.json").read_text()).items()
}


@pytest.mark.parametrize(("name", "value"), VALUES.items())
def test_policies_and_runs_keep_their_value(name, value):
    policy = (baselines.load_run if (FORMATS / name).is_dir() else solvers.load_policy)(FORMATS / name)
    assert solvers.evaluate(policy, policy.scenario).value == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize(
    "name", ["v2/scenario", "v2/detection", "v2/clock", "v3/scenario", "v4/average", "v4/mean", "v4/radio"]
)
def test_a_scenario_keeps_every_field(name):
    stored = tomllib.loads((FORMATS / f"{name}.toml").read_text())
    assert stored.pop("format_version") == (4 if name.startswith("v4") else 2)
    assert stored.items() <= Scenario.load(FORMATS / f"{name}.toml").to_dict().items()


def test_stored_teams_keep_their_results_and_their_sensors_policies():
    team, run = solvers.load_policy(V3 / "team.npz"), baselines.load_run(V3 / "team-ppo")
    assert team.exact and team.value == pytest.approx(VALUES["v3/team.npz"], abs=1e-6) and len(team.table()) == 32
    for name, stored in (("v3/team.npz", team), ("v3/team-ppo", run)):
        assert solvers.evaluate(stored.policies, SMALL).value == pytest.approx(VALUES[name], abs=1e-6)


def test_a_sweep_finds_the_runs_that_it_stored():
    names = [job.folder_name for job in read_plan(V2 / "sweep.toml")]
    assert names == ["q-learning-5141a8b04e76-seed1", "q-learning-180c6f08a172-seed1"]
    names = [job.folder_name for job in read_plan(V3 / "sweep.toml")]
    assert names == ["daily-ppo-de8f8a11cf13-seed1", "team-ppo-bc86ca2cbe79-seed1"]


@pytest.mark.parametrize(
    "record", sorted(V1.parent.rglob("run.json")), ids=lambda path: str(path.relative_to(V1.parent).parent)
)
def test_a_sweep_reads_the_curve_of_any_stored_run(record):
    stored = json.loads(record.read_text())["curve"]
    assert all(before.items() <= now.items() for before, now in zip(stored, curve_of_run(record.parent), strict=True))


def test_a_stored_sweep_resumes(ehdd, tmp_path):
    shutil.copytree(V4 / "sweep", tmp_path / "sweep")
    assert "2 of 2 runs are stored" in ehdd("sweep", V4 / "sweep.toml", "-o", "sweep").err
    stored, now = (pd.read_csv(folder / "sweep" / "curves.csv") for folder in (V4, tmp_path))
    assert now[stored.columns].equals(stored)


def test_a_stored_suite_resumes(tmp_path, capsys):
    shutil.copytree(V4 / "suite", tmp_path / "suite")
    ids, stored = ["EHDD-Wake-v0", "EHDD-MeanPower-v0"], json.loads((V4 / "suite" / "suite.json").read_text())
    report = baselines.score_suite("q-learning", steps=2048, seeds=1, ids=ids, output=tmp_path / "suite")
    assert "4 of 4 runs are stored" in capsys.readouterr().err
    assert all(before.items() <= now.items() for before, now in zip(stored["runs"], report.runs, strict=True))


@pytest.mark.parametrize("steps", [100, 200])
def test_a_functions_stored_runs_resume_under_their_own_budget(steps, tmp_path):
    # The folder has the runs of two versions of the function. Its report is of the later one.
    shutil.copytree(V4 / "function-suite", output := tmp_path / "suite")
    stored = json.loads((output / "suite.json").read_text())
    for _ in range(2):
        report = baselines.score_suite(
            {"spend": baselines.myopic_policy}, steps, 2, ids="EHDD-Wake-v0", output=output, resume=True
        )
        are_kept = [before.items() <= now.items() for before, now in zip(stored["runs"], report.runs, strict=True)]
        assert are_kept == [steps == 100] * 3


@pytest.mark.parametrize("folder", [V2, V3, V4], ids=["v2", "v3", "v4"])
def test_a_comparison_keeps_its_keys_and_its_optimum(folder):
    stored = json.loads((folder / "comparison.json").read_text())
    now = baselines.compare(stored["scenario"]).to_dict()
    assert stored.keys() <= now.keys() and stored["scenario"].items() <= now["scenario"].items()
    assert stored["rows"][0].keys() <= now["rows"][0].keys()
    assert now["rows"][0]["value"] == pytest.approx(stored["rows"][0]["value"], abs=1e-6)


def test_scenario_and_sweep_files():
    assert Scenario.load(V1 / "scenario.toml") == SMALL
    assert [(job.scenario, job.train.steps, job.seed) for job in read_plan(V1 / "sweep.toml")] == [
        (SMALL, 1000, 1),
        (SMALL, 1000, 2),
    ]
