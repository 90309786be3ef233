"""Measured harvest data in, a chain out."""

# ruff: noqa: F401 (the names that are not in `__all__` are for our own packages)
from ehdd_gym.traces.days import (
    by_day,
    check_covers_the_day,
    check_has_nights,
    default_slot_s,
    has_daily_cycle,
    whole_days,
)
from ehdd_gym.traces.fit import HarvestFit, fit_harvest, with_slot
from ehdd_gym.traces.reader import TraceLike, as_trace, is_pandas, read_trace
from ehdd_gym.traces.trace import DAY_S, Trace, clocked_level_of, level_of, spell_time_of_day

__all__ = ["HarvestFit", "Trace", "fit_harvest", "read_trace"]
