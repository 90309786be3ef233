"""Wall time and peak memory of whole commands. Pass --five to add the five-sensor solve."""

import os
import subprocess
import sys
import time

COMMANDS = [
    "compare EHDD-v0",
    "compare EHDD-Large-v0",
    "compare EHDD-Detect-v0",
    "solve --n-sensors 4",
    "solve --n-sensors 4 --mean-gain 1.5,2,2.5,3",
]


def measure(arguments: str) -> str:
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "baselines", *arguments.split()], stdout=subprocess.PIPE)
    assert process.stdout is not None
    output = process.stdout.read().decode()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"ehdd {arguments} failed")
    return f"ehdd {arguments}: {time.perf_counter() - start:.1f} s, {usage.ru_maxrss * 1024 / 1e9:.2f} GB\n{output}"


if __name__ == "__main__":
    for warm_up in COMMANDS[:3]:
        measure(warm_up)
    for command in COMMANDS + ["solve --n-sensors 5"] * ("--five" in sys.argv):
        print(measure(command), flush=True)
