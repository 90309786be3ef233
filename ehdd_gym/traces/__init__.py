"""Measured harvest data in, a chain out."""

from ehdd_gym.traces.fit import HarvestFit, fit_harvest
from ehdd_gym.traces.reader import TraceLike as TraceLike
from ehdd_gym.traces.reader import as_trace as as_trace
from ehdd_gym.traces.reader import read_trace
from ehdd_gym.traces.trace import Trace
from ehdd_gym.traces.trace import level_of as level_of

# The public names. The others are for our own packages.
__all__ = ["HarvestFit", "Trace", "fit_harvest", "read_trace"]
