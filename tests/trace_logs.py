"""Made-up hourly light, from which the tests of the trace reader write loggers' files."""

import numpy as np
import pandas as pd
from support import ROOT

FILES = ROOT / "tests" / "traces"
# The first runs into another month. In the second, the day could be taken for the month.
TIMES, EARLY_TIMES = (pd.date_range(f"2023-06-{day} 05:00", periods=72, freq="h") for day in ("29", "09"))
TWO_DAYS = pd.date_range("2024-06-01", periods=48, freq="h")


def _light_at(times):
    sun = np.maximum(800 * np.sin((times.hour.to_numpy() - 6) * np.pi / 12), 0)
    return np.round(sun * (1 + np.arange(len(times)) % 5 / 9), 1)


LIGHT, TWO_DAYS_LIGHT = _light_at(TIMES), _light_at(TWO_DAYS)


def stamped(i, t, v):
    return f"{t},{v}"


def rows(form, times=TWO_DAYS, **more):
    return [form.format(t=t, v=v, half=v / 2, **more) for t, v in zip(times, TWO_DAYS_LIGHT, strict=False)]


def check(trace, step_s=3600, start_s=5 * 3600):
    np.testing.assert_array_equal(trace.values, LIGHT)
    assert (trace.step_s, trace.start_s) == (step_s, start_s)


def check_two_days(trace):
    np.testing.assert_array_equal(trace.values, TWO_DAYS_LIGHT)
    assert (trace.step_s, trace.start_s) == (3600, 0)
