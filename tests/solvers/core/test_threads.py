import threading
import time

import pytest
from support import run_python

from ehdd_gym.progress import Progress
from solvers.core import threads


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
