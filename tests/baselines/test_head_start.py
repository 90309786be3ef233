"""The second process that compiles during a first comparison."""

import os

from support import run_python

from baselines.cli import head_start


def test_it_fills_the_cache_once(tmp_path):
    report = "from ehdd_gym.compiling import awaits_caching\nprint(awaits_caching('solvers.local.kernels'))\n"
    code = f"import solvers\n{report}{head_start._PROGRAM}{report}"
    result = run_python(code, cwd=tmp_path, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
    assert result.stdout.split() == ["True", "False"], result.stderr
    cached = {path.name.partition(".")[0] for path in tmp_path.rglob("*.nbi")}
    assert cached >= {"kernels", "lookahead", "roc", "budget"}


def test_a_helper_that_hangs_is_ended_with_the_comparison(ehdd, monkeypatch):
    monkeypatch.setattr(head_start, "awaits_caching", lambda _: True)
    monkeypatch.setattr(head_start, "_PROGRAM", "import threading; threading.Event().wait()")
    assert ehdd("compare", "--n-sensors", 1).code == 0
