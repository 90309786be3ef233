import os
import subprocess
import sys

import pytest

from baselines.cli import figures
from baselines.experiments.processes import in_processes


def test_a_dead_worker_takes_only_its_own_job():
    outcomes = dict(in_processes(eval, ["__import__('os')._exit(9)", "1 / 0", "2 + 2"], 1))
    assert [type(outcome) for outcome in outcomes.values()] == [ChildProcessError, ZeroDivisionError, int]


def test_figures_names_the_one_whose_worker_died_and_keeps_the_others(ehdd, monkeypatch, tmp_path):
    def one_dies(draw, jobs, workers):
        yield jobs[0], ChildProcessError("its process died")
        yield jobs[1], draw(jobs[1])

    monkeypatch.setattr(figures, "in_processes", one_dies)
    monkeypatch.setattr(figures, "core_count", lambda: 2)
    result = ehdd("figures", 5, 6, "--quick")
    assert result.code == 2 and "figure 6 was not drawn" in result.err and "ehdd figures 6" in result.err
    assert (tmp_path / "figures" / "fig05.png").exists()


@pytest.mark.skipif(os.name != "posix", reason="it needs fork")
def test_a_worker_that_dies_as_it_starts_while_its_pipe_stays_open(tmp_path):
    # A spawned worker first runs the main script. There it leaves a child with its pipe, and dies.
    (tmp_path / "main.py").write_text(
        "import os, time\n"
        "if __name__ != '__main__':\n"
        "    if os.fork() == 0:\n"
        "        while os.path.exists('running'): time.sleep(0.1)\n"
        "    os._exit(1)\n"
        "from baselines.experiments.processes import in_processes\n"
        "print([type(outcome).__name__ for _, outcome in in_processes(len, ['x' * 10**7], 1)])\n"
        "os.remove('running')\n"
    )
    (tmp_path / "running").touch()
    try:
        result = subprocess.run([sys.executable, "main.py"], cwd=tmp_path, capture_output=True, text=True, timeout=120)
    finally:
        (tmp_path / "running").unlink(missing_ok=True)
    assert result.stdout == "['ChildProcessError']\n"
