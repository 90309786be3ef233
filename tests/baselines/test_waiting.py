"""A long wait is announced with the quicker way, and a log gets only lines that say something."""

import pytest
from support import SMALL

import baselines
from baselines.sweeps.plan import read_plan
from solvers.core import progress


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


def test_log_lines_carry_information(monkeypatch, capsys):
    now_s = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now_s[0])
    with progress.Progress("Comparing") as shown:
        for now_s[0], share in ((3, 0.2), (12, 0.0), (15, 0.25), (18, 0.3), (40, 0.5), (60, 1.0)):
            shown.update(share, "myopic is scored")
    lines = ["Comparing: 25% after 15 s, myopic is scored", "Comparing: 50% after 40 s, myopic is scored"]
    assert capsys.readouterr().err.splitlines() == lines
