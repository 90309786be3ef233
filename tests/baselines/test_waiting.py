"""A long job says how far it has come, and there is a quicker way to a learning curve."""

import time

import pytest
from support import SMALL

import baselines
import solvers
from baselines.experiments.sweep_plan import read_plan
from ehdd_gym import progress
from solvers.local.solver import LocalSolver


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


@pytest.fixture
def lines_heard(monkeypatch, capsys):
    """Waits, without reporting anything, until standard error has a line with this text."""
    monkeypatch.setattr(progress, "_QUIET_START_S", 0.0)
    monkeypatch.setattr(progress, "_LOG_INTERVAL_S", 0.01)

    def wait_for(text, most_s=30):
        said, deadline_s = "", time.monotonic() + most_s
        while text not in said and time.monotonic() < deadline_s:
            time.sleep(0.01)
            said += capsys.readouterr().err
        return text in said

    return wait_for


def test_a_job_is_heard_from_even_while_it_reports_nothing(lines_heard):
    with progress.Progress("Comparing") as outer:
        assert lines_heard(" s] Comparing\n")
        outer.update(0.25, "myopic is scored")
        with progress.Progress("Simulating") as inner:
            inner.update(0.5)
            assert lines_heard(" s] Comparing 25% (myopic is scored); Simulating 50%\n")


@pytest.mark.parametrize("is_shown", [True, False])
def test_a_solver_reports_from_its_first_step_unless_told_not_to(is_shown, lines_heard, monkeypatch):
    heard, solve = [], LocalSolver.solve

    def listen_and_solve(*arguments):
        heard or heard.append(lines_heard("Solving", 30 if is_shown else 0.2))
        solve(*arguments)

    monkeypatch.setattr(LocalSolver, "solve", listen_and_solve)
    solvers.solve_suboptimal(SMALL, progress=is_shown)
    assert heard == [is_shown]


def test_a_short_job_is_silent(capsys):
    with progress.Progress("Quick") as shown:
        shown.update(0.5)
    assert capsys.readouterr() == ("", "")
