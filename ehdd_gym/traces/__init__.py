"""Measured harvest data in, a chain out."""

from ehdd_gym.traces.fit import HarvestFit, fit_harvest
from ehdd_gym.traces.reader import read_trace
from ehdd_gym.traces.trace import Trace

__all__ = ["HarvestFit", "Trace", "fit_harvest", "read_trace"]
