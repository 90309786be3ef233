import json
import multiprocessing
import sys
import warnings
from types import SimpleNamespace

import pytest

from baselines import cli


@pytest.fixture(autouse=True)
def fork_only_on_linux(monkeypatch):
    """Tests fork so that workers know the test's own classes. Windows cannot fork, and on macOS it is not safe."""
    get_context = multiprocessing.get_context

    def context_or_skip(method=None):
        return pytest.skip("it needs fork") if method == "fork" else get_context(method)

    if sys.platform != "linux":
        monkeypatch.setattr(multiprocessing, "get_context", context_or_skip)


@pytest.fixture
def ehdd(capsys, monkeypatch, tmp_path):
    """Runs the command in this process, from a scratch folder. A traceback would fail the test."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["ehdd", *map(str, arguments)])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stop:
            cli.main()
        out, err = capsys.readouterr()
        parsed = json.loads(out) if "--json" in arguments and out else None
        return SimpleNamespace(code=stop.value.code or 0, out=out, err=err, json=parsed)

    return run
