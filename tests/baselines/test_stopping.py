"""Ctrl-C and dead workers end a job soon, and what was finished stays."""

import os
import signal
import subprocess
import sys
import threading
import time

import psutil
import pytest
from support import run_python

from baselines.cli import figures
from baselines.experiments.processes import in_processes
from ehdd_gym import files
from ehdd_gym.progress import Progress
from solvers.core import threads

ENDLESS_LOOP = """
import multiprocessing, sys, threading, time, numba
from baselines import cli, comparison, processes

@numba.njit("int64(int64)", nogil=True)
def spin(number):
    while number % 7 < 7 + number % 2:
        number = (number * 5 + 1) % 1000003 if number else -1
        if number < -1:
            break
    return number

def compare(*arguments, **options):
    workers = processes.in_processes(time.sleep, [0, 600], 2)
    next(workers)
    print("ready", flush=True)
    spin(1)

comparison.compare, sys.argv = compare, ["ehdd", "compare"]
cli.main()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it signals a process group")
def test_ctrl_c_ends_a_command_inside_a_compiled_loop_and_its_workers():
    def default_handler():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    words = [sys.executable, "-c", ENDLESS_LOOP]
    with subprocess.Popen(words, stdout=subprocess.PIPE, start_new_session=True, preexec_fn=default_handler) as command:
        try:
            assert command.stdout.readline() == b"ready\n"
            workers = psutil.Process(command.pid).children()
            os.killpg(command.pid, signal.SIGINT)
            assert command.wait(60) == 130
        finally:
            command.kill()
    _, alive = psutil.wait_procs(workers, timeout=20)
    assert len(workers) >= 2 and all(worker.status() == psutil.STATUS_ZOMBIE for worker in alive)


def test_ctrl_c_waits_for_the_loop_that_is_compiling_and_is_not_lost():
    code = """
import signal
from numba.core import event
from ehdd_gym.compiling import compiled

class SwallowsIt(event.Listener):
    def on_start(self, event):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            pass
    def on_end(self, event): pass

signal.signal(signal.SIGINT, signal.default_int_handler)
event.register("numba:compile", SwallowsIt())
try:
    compiled()(lambda number: number + 1)(1)
except KeyboardInterrupt:
    print("interrupted")
"""
    assert run_python(code).stdout == "interrupted\n"


def test_an_error_stops_the_jobs_that_run_beside_it(monkeypatch):
    monkeypatch.setattr(threads, "core_count", lambda: 2)
    has_started, rounds = threading.Event(), []

    def job(is_endless):
        if not is_endless:
            has_started.wait()
            raise KeyboardInterrupt
        with Progress("Endless") as progress:
            while len(rounds) < 2000:
                has_started.set()
                rounds.append(time.sleep(0.01))
                progress.update(0.5)

    with pytest.raises(KeyboardInterrupt):
        list(threads.side_by_side(job, [False, True], 2))
    assert len(rounds) < 2000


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


def test_only_our_own_stale_drafts_are_cleared(tmp_path):
    code = f"import os; from ehdd_gym import files\nwith files.atomic_write({str(tmp_path / 'x')!r}): os._exit(1)"
    assert run_python(code).returncode == 1 and len(list(tmp_path.iterdir())) == 1
    in_use, elsewhere, old, users = (
        files.draft_beside(tmp_path / "x"),
        f".{'a' * 32}.part",
        f".{'b' * 32}.part",
        ".film.part",
    )
    for name in (in_use.name, elsewhere, old, users):
        (tmp_path / name).touch()
    for name in (old, users):
        os.utime(tmp_path / name, (0, 0))
    files.write_text(tmp_path / "x", "")
    assert {path.name for path in tmp_path.iterdir()} == {"x", in_use.name, elsewhere, users}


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


def test_a_librarys_long_call_can_be_interrupted():
    code = """
import _thread, signal, time
from solvers.core.threads import interruptibly
signal.signal(signal.SIGINT, signal.default_int_handler)
print(interruptibly(lambda: 4))
interruptibly(lambda: _thread.interrupt_main() or time.sleep(600))
"""
    result = run_python(code)
    assert result.stdout == "4\n" and result.stderr.endswith("KeyboardInterrupt\n")
