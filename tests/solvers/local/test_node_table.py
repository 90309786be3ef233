import numpy as np
import pytest

import solvers
from ehdd_gym import traces

MONTH = traces.Trace(
    np.tile([0.0] * 12 + [100, 300, 500] * 4, 30) * np.repeat([1, 0.5, 0.8] * 10, 24), 3600.0, start_s=0
)


@pytest.mark.parametrize("clock", [False, True])
def test_a_nodes_table_says_which_times_and_readings_each_row_is_for(clock):
    scenario = traces.fit_harvest(MONTH, levels=2, clock=clock).scenario(n_sensors=1, battery_capacity=2)
    rows = [row for row in solvers.solve_suboptimal(scenario).table() if row["battery"] == row["channel_level"] == 0]
    days = MONTH.values.reshape(-1, 24)
    levels = (traces.clocked_level_of if clock else traces.level_of)(days, scenario.trace_edges)
    for (day, hour), reading in np.ndenumerate(days[:3]):
        at_that_time = [
            row for row in rows if not clock or row["time_of_day_s"] == scenario.trace_times_s[levels[day, hour]]
        ]
        (row,) = [row for row in at_that_time if row["reading_low"] <= reading < row["reading_high"]]
        assert row["harvest_level"] == levels[day, hour]
