"""Measured harvest data in, a chain out."""

from ehdd_gym.traces.days import by_day as by_day
from ehdd_gym.traces.days import check_covers_the_day as check_covers_the_day
from ehdd_gym.traces.days import default_slot_s as default_slot_s
from ehdd_gym.traces.days import has_daily_cycle as has_daily_cycle
from ehdd_gym.traces.days import whole_days as whole_days
from ehdd_gym.traces.fit import HarvestFit, fit_harvest
from ehdd_gym.traces.fit import with_slot as with_slot
from ehdd_gym.traces.reader import TraceLike as TraceLike
from ehdd_gym.traces.reader import as_trace as as_trace
from ehdd_gym.traces.reader import is_pandas as is_pandas
from ehdd_gym.traces.reader import read_trace
from ehdd_gym.traces.trace import DAY_S as DAY_S
from ehdd_gym.traces.trace import Trace
from ehdd_gym.traces.trace import clocked_level_of as clocked_level_of
from ehdd_gym.traces.trace import level_of as level_of
from ehdd_gym.traces.trace import spell_time_of_day as spell_time_of_day

# The public names. The others are for our own packages.
__all__ = ["HarvestFit", "Trace", "fit_harvest", "read_trace"]
