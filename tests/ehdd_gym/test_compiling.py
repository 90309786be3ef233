"""The cache of compiled loops follows the source, and is no condition for running."""

import os
import re
import shutil

import pytest
from support import ROOT, run_python

DRAW = """
import numpy as np
from ehdd_gym.dynamics.streams import sensor_uniforms
print(sensor_uniforms(np.ones(1, np.uint64), 1, 0).item(), bool(sensor_uniforms.stats.cache_hits))
"""


@pytest.fixture
def draw(tmp_path):
    """Runs a small kernel in a copy of the package, and gives its result and whether that came from the cache."""
    shutil.copytree(ROOT / "ehdd_gym", tmp_path / "ehdd_gym", ignore=shutil.ignore_patterns("__pycache__"))
    # A plain file in a folder's place blocks root too, which ignores permissions.
    (tmp_path / "home").touch()
    variables = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    variables |= {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home" / ".cache")}

    def run():
        result = run_python(DRAW, cwd=tmp_path, env=variables)
        assert (result.returncode, result.stderr) == (0, "")
        return result.stdout.split()

    return run


def test_no_writable_cache_folder(draw, tmp_path):
    for package in (tmp_path / "ehdd_gym").rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    assert draw()[1] == draw()[1] == "False"


def test_an_edit_to_another_file_is_not_missed(draw, tmp_path):
    assert [draw()[1], draw()[1]] == ["False", "True"]
    with (tmp_path / "ehdd_gym" / "spaces.py").open("a") as source:
        source.write("# A kernel may use anything in here.\n")
    assert [draw()[1], draw()[1]] == ["False", "True"]


def test_only_numbas_public_names_are_used():
    sources = [path for package in ("ehdd_gym", "solvers", "baselines") for path in (ROOT / package).rglob("*.py")]
    private = re.compile(r"numba\.(core|_)|\b_nrt\b|kernel\._")
    assert [path.name for path in sources if private.search(path.read_text(encoding="utf-8"))] == []
