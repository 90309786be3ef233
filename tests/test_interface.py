"""`help()` and an editor are enough: public names have real types, described parameters and an example."""

import importlib.resources
import inspect
import pkgutil
import re
import subprocess
import sys
from typing import Any

import pytest
from support import PUBLIC_PACKAGES, ROOT

OTHER_NAMES = [
    "ehdd_gym:Scenario.replace",
    "ehdd_gym:Scenario.save",
    "ehdd_gym:Scenario.load",
    "ehdd_gym.envs.single:EHDDEnv",
    "ehdd_gym.envs.vector:EHDDVectorEnv",
    "ehdd_gym.traces:HarvestFit.scenario",
    "solvers:Policy.predict",
    "solvers:SolvedPolicy.save",
    "solvers.joint.policy:JointPolicy.state_value",
    "solvers.local.priced:PricedPolicy.state_value",
    "baselines:ScoreCallback",
    "baselines:SharedWeightPolicy",
    "baselines:SharedWeightPolicy.arguments",
    "baselines.agents.runs:Run.save",
    "baselines.plots:Plot.save",
]
# Users get these from a function, and do not make them.
RESULTS = ["ehdd_gym.traces:HarvestFit", "baselines.plots:Plot"]
RESULTS += [f"baselines:{name}" for name in ("Comparison", "Row", "Run", "SuiteReport")]
RESULTS += [f"solvers:{name}" for name in pkgutil.resolve_name("solvers").__all__ if name[0].isupper()]


def public_names():
    listed = [f"{package}:{name}" for package in PUBLIC_PACKAGES for name in pkgutil.resolve_name(package).__all__]
    objects = {name: pkgutil.resolve_name(name) for name in listed + OTHER_NAMES if name not in RESULTS}
    return [
        name
        for name, value in objects.items()
        if inspect.isroutine(value) or (inspect.isclass(value) and not issubclass(value, Exception))
    ]


@pytest.mark.parametrize("name", public_names())
def test_parameters_are_typed_and_described(name):
    function = pkgutil.resolve_name(name)
    docstring = inspect.getdoc(function)
    assert ">>> " in docstring and docstring.partition("\n")[0].endswith(".")
    if inspect.isroutine(function) and inspect.signature(function).return_annotation is not None:
        assert "Returns:" in docstring
    for parameter in inspect.signature(function).parameters.values():
        if parameter.name == "self":
            continue
        assert re.search(rf"^ +\**{parameter.name}: \S", docstring, re.M), parameter.name
        if parameter.name != "fields":
            assert parameter.annotation not in (Any, "Any", parameter.empty), parameter.name


USERS_SCRIPT = """
from pathlib import Path

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO

import baselines
import ehdd_gym
import solvers
from ehdd_gym import Scenario, traces, wrappers

env = wrappers.ScaledObservations(gym.make("EHDD-v0"))
agent = PPO("MlpPolicy", env)
scenario = Scenario(n_sensors=2, mean_gain=[1, 1.5], snr_db=np.array([3, 5]), harvest_units=[[0, 1], [0, 2]])
value: float = solvers.evaluate(agent, env).value + solvers.solve_optimal(scenario, tolerance=1e-4).value
solvers.evaluate(lambda observations: observations[:, ::3], gym.make_vec("EHDD-v0", 2), method="simulate")
solvers.evaluate(solvers.solve_lookahead({"n_sensors": 2}), ehdd_gym.sb3_vec_env(scenario, 4))
solvers.evaluate([lambda seen: 0, lambda seen: 1], ehdd_gym.parallel_env(scenario))
solvers.solve_suboptimal(Path("mine.toml"), method="subgradient", step_size=0.1).save("mine.npz")
print(baselines.compare(env, {"ppo": agent, "mine": baselines.train(env, "dqn", steps=9)}))
traces.fit_harvest(traces.read_trace("site.csv", column=2), levels=3).scenario(n_sensors=2)

solvers.solve_optimal(3)  # wrong
solvers.solve_optimal(env, method="fast")  # wrong
solvers.solve_optimal(env, step_sise=0.1)  # wrong
solvers.evaluate(env, agent)  # wrong
solvers.evaluate(agent, env, episodes="many")  # wrong
solvers.evaluate(agent, env).valeu  # wrong
baselines.compare(env, [agent])  # wrong
baselines.plots.regret_map(env, 3)  # wrong
ehdd_gym.sb3_vec_env(scenario, num_envs="4")  # wrong
Scenario(n_sensor=2)  # wrong
traces.fit_harvest("site.csv", levels=2.5)  # wrong
"""


def test_mypy_finds_the_wrong_lines_of_a_users_script_and_no_others(tmp_path):
    (tmp_path / "script.py").write_text(USERS_SCRIPT)
    # From the project's folder, so that this shares the cache of the project's own type check.
    result = subprocess.run(
        [sys.executable, "-m", "mypy", tmp_path / "script.py"], cwd=ROOT, capture_output=True, text=True
    )
    found = {int(number) for number in re.findall(r"script\.py:(\d+): error", result.stdout)}
    wrong = {number for number, line in enumerate(USERS_SCRIPT.splitlines(), 1) if line.endswith("# wrong")}
    assert found == wrong, result.stdout + result.stderr


@pytest.mark.parametrize("package", ["ehdd_gym", "solvers", "baselines"])
def test_an_installed_package_shows_its_types(package):
    assert (importlib.resources.files(package) / "py.typed").is_file()
