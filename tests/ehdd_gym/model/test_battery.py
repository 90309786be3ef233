"""A new battery law is a change to one file. These tests make that change in a copy of the project."""

import os
import subprocess
import sys

from support import copy_project

# A harvest loses a unit on its way in.
NEW_LAW = """

@jitable
def recharged(kept_units, arriving_units, capacity):
    return np.minimum(kept_units + np.maximum(arriving_units - 1, 0), capacity)
"""


def test_everything_follows_a_change_to_the_battery_file(tmp_path):
    copy_project(tmp_path)
    with (tmp_path / "ehdd_gym" / "model" / "battery.py").open("a", encoding="utf-8") as source:
        source.write(NEW_LAW)
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "tests/under_a_new_battery_law.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
