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


def test_code_that_was_stored_for_another_cpu_is_not_run(run_loop, tmp_path):
    assert run_loop() == "3 False"
    (for_this_cpu,) = tmp_path.rglob("loop.*.nbc")
    run_python("from loop import twice; twice(1)", cwd=tmp_path, env=os.environ | {"NUMBA_CPU_NAME": "generic"})
    (for_another,) = set(tmp_path.rglob("loop.*.nbc")) - {for_this_cpu}
    # Two machines that write at once can both take the first free file name.
    for_this_cpu.write_bytes(for_another.read_bytes())
    assert [run_loop(), run_loop()] == ["3 False", "3 True"]


LAW = """
from ehdd_gym.compiling import compiled, jitable, kernel_step
import constants
from constants import FIRST

@{decorator}
def step(number):
    return number + {own} + FIRST + constants.SECOND[0]
"""


@pytest.mark.parametrize("decorator", ["jitable", "kernel_step", "compiled()"])
def test_the_cache_goes_by_the_code_that_was_imported(decorator, run_loop, tmp_path):
    def source(own, first, second):
        return {
            "steps.py": LAW.format(decorator=decorator, own=own),
            "constants.py": f"FIRST, SECOND = {first}, ({second},)",
        }

    for name, text in source(1, 0, 0).items():
        (tmp_path / name).write_text(text)
    # This process imports the old law, and compiles it only once the files have been edited.
    edit = f"for name, text in {source(10, 0, 0)!r}.items(): open(name, 'w').write(text)"
    assert run_python(f"from loop import twice\n{edit}\nprint(twice(1))", cwd=tmp_path).stdout == "3\n"
    assert [run_loop(), run_loop()] == ["21 False", "21 True"]
    for constants, expected in (((100, 0), "221 False"), ((100, 1000), "2221 False")):
        (tmp_path / "constants.py").write_text(source(10, *constants)["constants.py"])
        assert run_loop() == expected


def test_the_cache_sees_a_named_tuples_fields_change_places(tmp_path):
    (tmp_path / "loop.py").write_text(
        "from ehdd_gym.compiling import compiled\n@compiled()\ndef f(pair): return pair.a"
    )
    for fields in ("a b", "b a "):
        (tmp_path / "pairs.py").write_text(f"import collections; Pair = collections.namedtuple('Pair', '{fields}')")
        assert run_python("import loop, pairs; print(loop.f(pairs.Pair(a=1, b=2)))", cwd=tmp_path).stdout == "1\n"


@pytest.mark.parametrize("name", ["caching.FunctionCache", "serialize.dumps", "options.DefaultOptions"])
def test_it_compiles_without_one_of_numbas_private_names(name, tmp_path):
    (tmp_path / "loop.py").write_text(LOOP)
    (tmp_path / "steps.py").write_text(STEP.format(1))
    # numba keeps the name for its own use, since only our import of it is meant to fail.
    owner, _, attribute = f"numba.core.{name}".rpartition(".")
    code = f"import numba; kept = {owner}.{attribute}; del {owner}.{attribute}\nimport loop\n"
    result = run_python(code + f"{owner}.{attribute} = kept; print(loop.twice(1))", cwd=tmp_path)
    assert (result.stdout, result.stderr) == ("3\n", "")


def fake_cgroups(own_groups, files, tmp_path, monkeypatch):
    for name, text in {"own": own_groups, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(resources, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(resources, "_CGROUP_ROOT", tmp_path)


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
    fake_cgroups(own_groups, files, tmp_path, monkeypatch)
    resources.check_memory(620_000_000, "A job", "")
    with pytest.raises(TooLargeError, match=r"0\.63 GB is free"):
        resources.check_memory(640_000_000, "A job", "")


@pytest.mark.parametrize(
    ("own_groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "300000 100000"}, 3),
        ("0::/pod/box", {"pod/cpu.max": "150000 100000", "pod/box/cpu.max": "max 100000"}, 2),
        ("0::/", {"cpu.max": "20000 100000"}, 1),
        (
            "3:cpu,cpuacct:/job",
            {"cpu,cpuacct/job/cpu.cfs_quota_us": "200", "cpu,cpuacct/job/cpu.cfs_period_us": "50"},
            4,
        ),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_the_core_count_sees_the_containers_quota(own_groups, files, cores, tmp_path, monkeypatch):
    fake_cgroups(own_groups, files, tmp_path, monkeypatch)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64), raising=False)
    assert resources.core_count() == cores
