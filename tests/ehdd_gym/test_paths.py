import os
import sys
from pathlib import Path, PureWindowsPath

import pytest

import solvers
from ehdd_gym import InputError, Scenario, files, paths

posix_only = pytest.mark.skipif(os.name != "posix", reason="it needs pipes, links and modes")
INPUTS = {
    "s.toml": "n_sensors = 1\n",
    "sweep.toml": 'scenarios = ["s.toml"]\nalgorithms = ["q-learning"]\nseeds = [1]\nsteps = 1024\n',
    "site.csv": "ghi\n" + "0\n0\n500\n500\n" * 10,
    "own_ids.py": "import gymnasium\ngymnasium.register('Own-v0', 'ehdd_gym.envs.single:EHDDEnv')\n",
}


@posix_only
@pytest.mark.filterwarnings("ignore:.*Overriding environment")
@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize(
    ("command", "source", "output"),
    [
        ("solve s.toml -o out", "s.toml", "out"),
        ("solve s.toml --table folder/../out", "s.toml", "out"),
        ("solve s.toml --table absent/../out", "s.toml", "out"),
        ("solve own_ids:Own-v0 -o out", "own_ids.py", "out"),
        ("compare s.toml --frontier out.png", "s.toml", "out.png"),
        ("compare --agent policy.npz --train q-learning --plot out.png", "policy.npz", "out.png"),
        ("compare s.toml --replay site.csv --train q-learning", "site.csv", "ehdd-training.png"),
        ("figures 5 s.toml -o folder", "s.toml", "folder/fig05.csv"),
        ("sweep sweep.toml -o folder", "sweep.toml", "folder/summary.csv"),
        ("sweep sweep.toml -o folder", "s.toml", "folder/curves.png"),
        ("fit-harvest site.csv --levels 2 -o out", "site.csv", "out"),
        ("fit-harvest site.csv --levels 2 --scenario s.toml -o out.toml", "s.toml", "out.png"),
    ],
)
def test_no_output_may_be_an_input(ehdd, monkeypatch, tmp_path, command, source, output, link):
    for name, text in INPUTS.items():
        Path(name).write_text(text)
    solvers.solve_optimal({"n_sensors": 1}).save("policy.npz")
    Path("folder").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "own_ids", raising=False)
    link(tmp_path / source, output)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*") if path.is_file()}
    result = ehdd(*command.split())
    assert result.code == 2 and source in result.err and "would be written over" in result.err
    assert {path: path.read_bytes() for path in before} == before and not Path("folder/runs").exists()


def test_a_script_may_save_over_what_it_loaded(tmp_path):
    Scenario().save(tmp_path / "s.toml")
    Scenario.load(tmp_path / "s.toml").replace(n_sensors=2).save(tmp_path / "s.toml")
    assert Scenario.load(tmp_path / "s.toml").n_sensors == 2


@posix_only
def test_places_that_take_no_file(tmp_path, monkeypatch):
    (tmp_path / "loop").symlink_to("loop")
    (tmp_path / "file").touch()
    for name in ("loop", "file/inside", "x" * 300, "."):
        with pytest.raises(InputError, match="cannot be written"):
            files.write_text(tmp_path / name, "text")
    monkeypatch.setattr(os, "access", lambda path, mode: Path(path).is_dir())  # Root may write to any file.
    with pytest.raises(InputError, match="read-only"):
        files.write_text(tmp_path / "file", "text")


def test_a_drive_that_does_not_exist(monkeypatch):
    class Absent(PureWindowsPath):
        def exists(self):
            return False

    monkeypatch.setattr(paths, "Path", lambda path: Absent("Q:/results/policy.npz"))
    with pytest.raises(InputError, match="its drive does not exist"):
        paths.check_writable("Q:/results/policy.npz")
