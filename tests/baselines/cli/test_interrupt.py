import os
import signal
import subprocess
import sys

import psutil
import pytest

ENDLESS_LOOP = """
import multiprocessing, sys, threading, time, numba
from baselines import cli
from baselines.comparison import rows
from baselines.experiments import processes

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

rows.compare, sys.argv = compare, ["ehdd", "compare"]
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
