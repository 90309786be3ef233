"""Files as each released format version wrote them. They are never regenerated."""

import json

import pytest
from support import ROOT, SMALL

import baselines
import solvers
from baselines.sweeps.plan import read_plan
from ehdd_gym import Scenario

V1 = ROOT / "tests" / "formats" / "v1"


@pytest.mark.parametrize(("name", "value"), json.loads((V1 / "values.json").read_text()).items())
def test_policies_and_runs_keep_their_value(name, value):
    policy = (baselines.load_run if (V1 / name).is_dir() else solvers.load_policy)(V1 / name)
    assert solvers.evaluate(policy, policy.scenario).value == pytest.approx(value, abs=1e-6)


def test_scenario_and_sweep_files():
    assert Scenario.load(V1 / "scenario.toml") == SMALL
    assert [(job.scenario, job.recipe.steps, job.seed) for job in read_plan(V1 / "sweep.toml")] == [
        (SMALL, 1000, 1),
        (SMALL, 1000, 2),
    ]
