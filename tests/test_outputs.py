"""No write loses a file: not a command's own input, a pipe, a log, or a file's permissions."""

import os
import stat
import sys
from pathlib import Path, PureWindowsPath

import pytest
from support import run_python

import baselines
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
def test_a_pipe_stays_a_pipe_and_gets_only_a_whole_file(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to("pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    with pytest.raises(ZeroDivisionError), files.atomic_write(tmp_path / "link") as file:
        file.write(b"half")
        raise ZeroDivisionError
    files.write_text(tmp_path / "link", "whole")
    assert os.read(reader, 100) == b"whole" and (tmp_path / "pipe").is_fifo()
    os.close(reader)


@posix_only
def test_a_log_that_is_standard_output_is_added_to(tmp_path):
    (tmp_path / "log").write_text("earlier\n")
    code = "import os; os.dup2(os.open('log', os.O_WRONLY | os.O_APPEND), 1)\nfrom ehdd_gym import files\n"
    run_python(code + "files.write_text('/dev/stdout', 'table')", cwd=tmp_path)
    assert (tmp_path / "log").read_text() == "earlier\ntable"


@posix_only
def test_a_private_file_or_folder_stays_private(tmp_path):
    (tmp_path / "file").touch(0o600)
    (tmp_path / "link").symlink_to("file")
    with files.atomic_write(tmp_path / "link") as draft:
        assert stat.S_IMODE(os.fstat(draft.fileno()).st_mode) == 0o600
    (tmp_path / "run").mkdir(0o700)
    baselines.train({"n_sensors": 1}, "q-learning", steps=512, evaluations=1).save(tmp_path / "run")
    assert [stat.S_IMODE((tmp_path / name).stat().st_mode) for name in ("file", "run")] == [0o600, 0o700]
    assert (tmp_path / "link").is_symlink()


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
