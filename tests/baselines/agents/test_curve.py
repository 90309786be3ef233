import pytest
from support import SMALL

import baselines
from baselines.experiments.sweep_plan import read_plan


@pytest.mark.parametrize("algo", ["ppo", "q-learning"])
def test_a_learning_curve_can_be_simulated(algo):
    exact, simulated = (
        baselines.train(SMALL, algo, steps=640, envs=8, evaluations=1, method=method, **few).curve[-1]
        for method in ("auto", "simulate")
        for few in [{"settings": {"batch_size": 128}} if algo == "ppo" else {}]
    )
    assert exact["exact"] and not simulated["exact"]
    assert abs(exact["value"] - simulated["value"]) < 2 * simulated["error_bound"]


def test_the_command_and_the_sweep_take_the_quicker_way(ehdd, tmp_path):
    flags = ["--algo", "q-learning", "--steps", "512", "--n-sensors", "2", "--simulate", "--json"]
    assert ehdd("train", *flags).json["exact"] is False
    names = set()
    for method in ("", 'method = "auto"', 'method = "simulate"'):
        (tmp_path / "plan.toml").write_text(f'scenarios = ["EHDD-v0"]\nalgorithms = ["ppo"]\nseeds = [1]\n{method}')
        names.add(read_plan(tmp_path / "plan.toml")[0].folder_name)
    assert len(names) == 2
