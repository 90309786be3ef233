"""Read-only installs, damaged caches and job limits."""

import os

import pytest
from support import run_python

from ehdd_gym import TooLargeError, resources

LOOP = """
from ehdd_gym.compiling import compiled
from steps import step

@compiled()
def twice(number):
    return step(step(number))
"""
STEP = """
from ehdd_gym.compiling import compiled

@compiled()
def step(number):
    return number + {}
"""


@pytest.fixture
def run_loop(tmp_path):
    """Gives the loop's result, and whether it came from the cache."""
    (tmp_path / "loop.py").write_text(LOOP)
    (tmp_path / "steps.py").write_text(STEP.format(1))
    # A plain file in a folder's place blocks root too, which ignores permissions.
    (tmp_path / "home").touch()
    variables = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    variables |= {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home" / ".cache")}

    def run():
        code = "from loop import twice; print(twice(1), bool(twice.stats.cache_hits))"
        result = run_python(code, cwd=tmp_path, env=variables)
        assert (result.returncode, result.stderr) == (0, "")
        return result.stdout.strip()

    return run


def test_no_writable_cache_folder(run_loop, tmp_path):
    (tmp_path / "__pycache__").touch()
    assert run_loop() == "3 False"


def test_a_damaged_or_stale_cache_is_replaced(run_loop, tmp_path):
    assert run_loop() == "3 False"
    (index,), (code,) = (list(tmp_path.rglob(f"loop.*.{ending}")) for ending in ("nbi", "nbc"))
    index.write_bytes(index.read_bytes()[:20])
    assert [run_loop(), run_loop()] == ["3 False", "3 True"]
    flipped = bytearray(code.read_bytes())
    flipped[len(flipped) // 2] ^= 1
    code.write_bytes(flipped)
    assert run_loop() == "3 False"
    (tmp_path / "steps.py").write_text(STEP.format(10))
    assert run_loop() == "21 False"


def test_code_that_was_stored_for_other_types_is_not_run(run_loop, tmp_path):
    assert run_loop() == "3 False"
    (for_integers,) = tmp_path.rglob("loop.*.nbc")
    assert run_python("from loop import twice; twice(0.5)", cwd=tmp_path).returncode == 0
    (for_floats,) = set(tmp_path.rglob("loop.*.nbc")) - {for_integers}
    for_integers.write_bytes(for_floats.read_bytes())
    assert [run_loop(), run_loop()] == ["3 False", "3 True"]


@pytest.mark.parametrize(
    ("own_groups", "files"),
    [
        ("0::/slurm/job_7/step_0", {"slurm/job_7/memory.max": "900000000", "slurm/job_7/step_0/memory.max": "max"}),
        ("0::/job", {"job/memory.max": "1000000000", "job/memory.stat": "anon 100000000\nfile 800000000"}),
        ("5:cpu:/other\n4:memory:/slurm/job_7", {"memory/slurm/job_7/memory.limit_in_bytes": "900000000"}),
        ("0::/not/mounted/in/this/container", {"memory.max": "900000000"}),
    ],
)
def test_the_memory_check_sees_the_jobs_own_limit(own_groups, files, tmp_path, monkeypatch):
    for name, text in {"own": own_groups, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(resources, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(resources, "_CGROUP_ROOT", tmp_path)
    resources.check_memory(620_000_000, "A job", "")
    with pytest.raises(TooLargeError, match=r"0\.63 GB is free"):
        resources.check_memory(640_000_000, "A job", "")
