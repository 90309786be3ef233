import json
import multiprocessing
import sys
import warnings
from functools import partial
from types import SimpleNamespace

import pytest

from baselines import cli
from solvers.planner.effort import Effort
from solvers.planner.lookahead import lookahead

# These share the suite's tables of rewards and its optima, which take long to find and are kept in memory.
# Run first and in this order, they stay with one worker. suite.py has the example of `score_suite`.
FIRST_FILES = ["test_suite.py", "suite.py", "test_docs.py"]


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: [*FIRST_FILES, item.path.name].index(item.path.name))


@pytest.fixture
def quick_planner(monkeypatch):
    """For a test that needs a lookahead policy, and is not about how good that policy is."""
    effort = Effort(most_episodes=128, most_pairs=32, step_sizes=(0.6, 0.3))
    monkeypatch.setattr("solvers.solve.lookahead", partial(lookahead, effort=effort))


@pytest.fixture
def jobs_in_this_process(monkeypatch):
    """For a test that is not about workers. Each would import PyTorch again, and solve its own ids."""

    def one_by_one(function, jobs, workers):
        yield from ((job, function(job)) for job in jobs)

    for module in ("baselines.experiments.executors", "baselines.cli.figures"):
        monkeypatch.setattr(f"{module}.in_processes", one_by_one)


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
