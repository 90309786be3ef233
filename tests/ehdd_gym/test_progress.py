import time

import pytest
from support import SMALL

import solvers
from ehdd_gym import progress
from solvers.local.solver import LocalSolver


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
