import os

import pytest

from ehdd_gym import TooLargeError, resources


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
