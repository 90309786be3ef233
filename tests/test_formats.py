"""Files as each released format version wrote them. They are never regenerated."""

import json
import tomllib

import pytest
from support import ROOT, SMALL

import baselines
import solvers
from baselines.sweeps.plan import read_plan
from ehdd_gym import Scenario

FORMATS = ROOT / "tests" / "formats"
V1, V2 = FORMATS / "v1", FORMATS / "v2"
VALUES = {
    f"{folder.name}/{name}": value
    for folder in (V1, V2)
    for name, value in json.loads((folder / "values.json").read_text()).items()
}


@pytest.mark.parametrize(("name", "value"), VALUES.items())
def test_policies_and_runs_keep_their_value(name, value):
    policy = (baselines.load_run if (FORMATS / name).is_dir() else solvers.load_policy)(FORMATS / name)
    assert solvers.evaluate(policy, policy.scenario).value == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize("name", ["scenario", "detection", "clock"])
def test_a_scenario_of_version_2_keeps_every_field(name):
    stored = tomllib.loads((V2 / f"{name}.toml").read_text())
    assert stored.pop("format_version") == 2
    assert stored.items() <= Scenario.load(V2 / f"{name}.toml").to_dict().items()


def test_a_sweep_finds_the_runs_that_it_stored():
    names = [job.folder_name for job in read_plan(V2 / "sweep.toml")]
    assert names == ["q-learning-5141a8b04e76-seed1", "q-learning-180c6f08a172-seed1"]


def test_a_comparison_keeps_its_keys_and_its_optimum():
    stored = json.loads((V2 / "comparison.json").read_text())
    now = baselines.compare(stored["scenario"]).to_dict()
    assert stored.keys() <= now.keys() and stored["scenario"] == now["scenario"]
    assert stored["rows"][0].keys() <= now["rows"][0].keys()
    assert now["rows"][0]["value"] == pytest.approx(stored["rows"][0]["value"], abs=1e-6)


def test_scenario_and_sweep_files():
    assert Scenario.load(V1 / "scenario.toml") == SMALL
    assert [(job.scenario, job.recipe.steps, job.seed) for job in read_plan(V1 / "sweep.toml")] == [
        (SMALL, 1000, 1),
        (SMALL, 1000, 2),
    ]
