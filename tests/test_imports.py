"""The import contracts in pyproject.toml hold, and each kind of wrong import breaks one."""

import os
import subprocess
import sys

import pytest
from support import ROOT, copy_project

LINT = "from importlinter.cli import lint_imports; raise SystemExit(lint_imports(no_cache=True))"


def lint(folder):
    variables = os.environ | {"PYTHONPATH": str(folder), "COLUMNS": "200"}
    return subprocess.run([sys.executable, "-c", LINT], cwd=folder, env=variables, capture_output=True, text=True)


def test_contracts_hold():
    result = lint(ROOT)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize(
    ("file", "line", "contract"),
    [
        ("ehdd_gym/errors.py", "import solvers", "The packages import one way"),
        ("ehdd_gym/model/battery.py", "import ehdd_gym.dynamics", "The layers of ehdd_gym"),
        ("solvers/local/dual.py", "import solvers.joint.layout", "The layers of solvers"),
        ("solvers/unplaced.py", "import math", "The layers of solvers"),
        ("baselines/policies/heuristics.py", "import baselines.comparison", "The layers of baselines"),
        ("solvers/local/priced.py", "import solvers.local.dual", "No circle among the modules of any folder"),
        ("ehdd_gym/model/battery.py", "from ehdd_gym.model import Model", "No circle through a package's __init__"),
        ("solvers/solve.py", "import ehdd_gym.model.battery", "are used through their front doors"),
    ],
)
def test_a_wrong_import_inside_a_function_is_caught(tmp_path, file, line, contract):
    copy_project(tmp_path)
    with (tmp_path / file).open("a") as source:
        source.write(f"\ndef late():\n    {line}\n")
    result = lint(tmp_path)
    assert result.returncode == 1
    assert f"{contract} BROKEN" in result.stdout
