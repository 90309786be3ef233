"""What this machine can give a job."""

import os
from decimal import Decimal
from pathlib import Path

from ehdd_gym.errors import TooLargeError

_USABLE_SHARE = 0.7
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def usable_bytes() -> int:
    """Most of the free memory, within any container or address-space limit."""
    import psutil

    limits = [psutil.virtual_memory().available]
    for path in map(Path, _CGROUP_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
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
