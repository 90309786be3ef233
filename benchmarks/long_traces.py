"""Time and memory to read and fit one year of one-minute samples, and ten. It reads the memory as Linux gives it."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

MEASURE = """
import sys, time
start = time.perf_counter()
from ehdd_gym import traces
traces.fit_harvest(traces.read_trace(sys.argv[1]))
print(time.perf_counter() - start, int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1e6)
"""


def write_log(path: Path, years: int) -> None:
    minutes = np.arange(525_600 * years)
    sun = np.maximum(np.sin(minutes * 2 * np.pi / 1440), 0) * np.random.default_rng(0).uniform(200, 1000, len(minutes))
    stamps = pd.date_range("2010-01-01", periods=len(minutes), freq="min")
    pd.DataFrame({"time": stamps, "ghi": sun.round(1), "temperature": 20.5}).to_csv(path, index=False)


def main() -> None:
    if sys.platform != "linux":
        sys.exit("This benchmark needs Linux.")
    costs = []
    with tempfile.TemporaryDirectory() as folder:
        for years in (1, 10):
            write_log(Path(folder) / "log.csv", years)
            output = subprocess.check_output([sys.executable, "-c", MEASURE, Path(folder) / "log.csv"])
            costs.append(np.array(output.split(), dtype=float))
            print(f"{years} years: {costs[-1][0]:.1f} s, {costs[-1][1]:.2f} GB")
    print("ratios of time and memory:", (costs[1] / costs[0]).round(1))


if __name__ == "__main__":
    main()
