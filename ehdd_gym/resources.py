"""What this machine can give a job."""

import math
import os
import re
from collections.abc import Iterator
from decimal import Decimal
from functools import cache
from pathlib import Path

from ehdd_gym.errors import TooLargeError

_USABLE_SHARE = 0.7
_OWN_CGROUPS, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _cgroup_folders(controller: str, own_cgroups: Path, root: Path) -> Iterator[Path]:
    """The process's own control group, as under SLURM, and all above it, in both of Linux's versions."""
    own_groups = {"": "/", controller: "/"}  # Version 2 has one tree, and version 1 has one for each controller.
    for line in _read(own_cgroups).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own_groups[controllers and controller] = own_groups[controllers] = path
    for mount, path in own_groups.items():
        own_group = Path(path.lstrip("/"))
        yield from (root / mount / group for group in (own_group, *own_group.parents))


@cache
def _cpu_quota(own_cgroups: Path, root: Path) -> float:
    """In cores, and infinite where there is none."""
    quotas = [math.inf]
    for folder in _cgroup_folders("cpu", own_cgroups, root):
        in_version_1 = [_read(folder / f"cpu.cfs_{name}_us") for name in ("quota", "period")]
        quota_us, period_us = _read(folder / "cpu.max").split() or in_version_1
        if quota_us.isdigit() and period_us.isdigit():
            quotas.append(int(quota_us) / int(period_us))
    return min(quotas)


def core_count() -> int:
    """Those that this process may use, within any container's or job's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(math.ceil(min(cores, _cpu_quota(_OWN_CGROUPS, _CGROUP_ROOT))), 1)


def _cgroup_room_bytes() -> Iterator[int]:
    """What each limited control group has left, counting only what the kernel cannot reclaim."""
    for folder in _cgroup_folders("memory", _OWN_CGROUPS, _CGROUP_ROOT):
        for limit_file, held_line in (("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss")):
            if (limit := _read(folder / limit_file)).isdigit():
                held = re.search(rf"^{held_line} (\d+)$", _read(folder / "memory.stat"), re.MULTILINE)
                yield max(int(limit) - (int(held[1]) if held else 0), 0)


def usable_bytes() -> int:
    """Most of the free memory, within any container, job or address-space limit."""
    import psutil

    limits = [psutil.virtual_memory().available, *_cgroup_room_bytes()]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        if (address_space := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
            limits.append(address_space - process.memory_info().vms)
    return int(_USABLE_SHARE * min(limits))


def spell_count(count: int) -> str:
    """A count for a message; joint state counts overflow a float."""
    return f"{count:,}" if count < 10**15 else f"{Decimal(count):.2e}"


def check_memory(needed_bytes: int, job: str, alternative: str) -> None:
    # Small jobs skip the system calls.
    if needed_bytes > 10**8 and needed_bytes > (usable := usable_bytes()):
        needed_gb = spell_count(int(needed_bytes) // 10**9) if needed_bytes > 10**11 else f"{needed_bytes / 1e9:.3g}"
        raise TooLargeError(
            f"{job} needs about {needed_gb} GB of memory, and {usable / 1e9:.3g} GB is free. {alternative}"
        )
