"""What this machine can give a job."""

import os
import re
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from ehdd_gym.errors import TooLargeError

_USABLE_SHARE = 0.7
_OWN_CGROUPS, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


class _CgroupFiles(NamedTuple):
    """Where one version of Linux's control groups keeps its figures."""

    mount: str
    limit: str
    held: str  # The line of memory.stat that counts what the kernel cannot reclaim.


_VERSION_2 = _CgroupFiles("", "memory.max", "anon")
_VERSION_1 = _CgroupFiles("memory", "memory.limit_in_bytes", "total_rss")


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _cgroup_room_bytes() -> Iterator[int]:
    """What each limited control group has left: the process's own, as under SLURM, and all above it."""
    own_groups = {_VERSION_2: "/", _VERSION_1: "/"}
    for line in _read(_OWN_CGROUPS).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:
            own_groups[_VERSION_2] = path
        elif "memory" in controllers.split(","):
            own_groups[_VERSION_1] = path
    for files, path in own_groups.items():
        own_group = Path(path.lstrip("/"))
        for group in (own_group, *own_group.parents):
            folder = _CGROUP_ROOT / files.mount / group
            if (limit := _read(folder / files.limit)).isdigit():
                held = re.search(rf"^{files.held} (\d+)$", _read(folder / "memory.stat"), re.MULTILINE)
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
