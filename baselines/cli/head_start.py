"""Shortens the first comparison after installing, which spends most of its time compiling.

numba compiles on one core. So a second process compiles the loops that a comparison needs last, and the first finds
them in the cache. If that process fails or is late, the first compiles them itself.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from ehdd_gym.compiling import awaits_caching
from ehdd_gym.resources import core_count

_PROGRAM = """
import baselines, solvers
from ehdd_gym import Scenario
from ehdd_gym.model import build_model
import numpy as np

scenario, states = Scenario(), np.ones((1, 9), dtype=np.int64)
solvers.solve_lookahead(scenario).predict(states)
build_model(scenario).fusion_errors.mean_rates(states[:, :3], states[:, :3], np.ones(1))
baselines.trimmed_suboptimal_policy(scenario).predict(states)
"""


@contextmanager
def head_start() -> Iterator[None]:
    if core_count() < 2 or not awaits_caching("solvers.local.kernels"):
        yield
        return
    # -P keeps a folder of the user's from being imported in place of ours.
    words, nothing = [sys.executable, "-P", "-c", _PROGRAM], subprocess.DEVNULL
    with subprocess.Popen(words, stdin=nothing, stdout=nothing, stderr=nothing) as helper:
        try:
            yield
        finally:
            helper.kill()
