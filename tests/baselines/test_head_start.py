"""The second process that compiles during a first comparison."""

import os

from support import run_python

from baselines.cli import head_start


def test_it_fills_the_cache_once(tmp_path):
    report = "from ehdd_gym.compiling import awaits_caching\nprint(awaits_caching('solvers.local.kernels'))\n"
    code = f"import solvers\n{report}{head_start._PROGRAM}{report}"
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    result = run_python(code, cwd=tmp_path, env=variables)
    assert result.stdout.split() == ["True", "False"], result.stderr
    cached = {path.name.partition(".")[0] for path in tmp_path.rglob("*.nbi")}
    assert cached >= {"kernels", "lookahead", "roc", "budget"}
    for index in tmp_path.rglob("*.nbi"):
        os.utime(index, (0, 0))  # As an earlier release leaves them.
    result = run_python(f"import solvers\n{report}", cwd=tmp_path, env=variables)
    assert result.stdout.split() == ["True"], result.stderr


def test_a_helper_that_hangs_is_ended_with_the_comparison(ehdd, monkeypatch):
    monkeypatch.setattr(head_start, "awaits_caching", lambda _: True)
    monkeypatch.setattr(head_start, "_PROGRAM", "import threading; threading.Event().wait()")
    assert ehdd("compare", "--n-sensors", 1).code == 0
