import numpy as np
import pandas as pd
import pytest
from trace_logs import FILES, TWO_DAYS, check_two_days, rows

from ehdd_gym import InputError
from ehdd_gym.traces import read_trace

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*missing at the same times")


@pytest.mark.parametrize(("name", "message"), [("sensors_in_turn", "'sensor_id'"), ("step_changes", "step changes")])
def test_files_that_are_no_one_even_series(name, message):
    with pytest.raises(InputError, match=message):
        read_trace(FILES / f"{name}.csv")


def test_sensors_that_report_in_turn_are_told_from_a_flag_and_a_new_sensor(read_computed):
    with pytest.raises(InputError, match="'where'"):
        read_computed(
            "time,where,ghi", lambda i, t, v: f"{t},{('roof', 'shed')[i % 2]},{(v + 300) / (1 + 9 * (i % 2))}"
        )
    with pytest.raises(InputError, match="'node'"):
        read_computed("time,node,ghi", lambda i, t, v: f"{t},{i % 3},{v}")
    assert read_computed("time,sky,ghi", lambda i, t, v: f"{t},{'day' if v else 'night'},{v}").step_s == 3600
    assert read_computed("time,node,ghi", lambda i, t, v: f"{t},{i // 40},{v}").step_s == 3600


@pytest.mark.parametrize("options", [{}, {"step_s": 3600}, {"step_s": 7200, "time": "time", "column": "ghi"}])
@pytest.mark.parametrize("is_interleaved", [False, True])
@pytest.mark.parametrize(("name", "ids"), [("meter_id", (1, 2)), ("Anlage", ("roof", "yard"))])
def test_two_sensors_are_never_averaged(read_lines, name, ids, is_interleaved, options):
    lines = rows("{t},{id},{v}", id=ids[0]) + rows("{t},{id},{half}", id=ids[1])
    with pytest.raises(InputError, match=f"a series for each value in '{name}'"):
        read_lines(f"time,{name},ghi", *(sorted(lines) if is_interleaved else lines), **options)


def test_a_second_sensor_is_seen_late_in_a_file_without_dates_and_in_pandas(read_lines):
    times = pd.date_range("2024-06-01", periods=3000, freq="min")
    with pytest.raises(InputError, match="'device'"):
        read_lines("time,device,ghi", *(f"{t},{own},{t.minute + own}" for own in (1, 2) for t in times), step_s=3600)
    with pytest.raises(InputError, match="'device'"):
        read_lines(
            "time,device,ghi", *(line for own in "AB" for line in rows("{t:%H:%M},{id},{v}", TWO_DAYS[:24], id=own))
        )
    table = pd.read_csv(FILES / "two_meters_stacked.csv", index_col=0, parse_dates=True)
    with pytest.raises(InputError, match="'meter_id'"):
        read_trace(table, step_s=3600)
    assert read_trace(table[table.meter_id == "B"]).values.mean() == pytest.approx(50.925)


def test_a_table_of_means_is_no_series(read_lines):
    for options in ({}, {"time": "month,hour"}, {"step_s": 86400}):
        with pytest.raises(InputError, match="table of means"):
            read_trace(FILES / "month_by_hour_means.csv", **options)
    months = pd.date_range("2024-01-01", periods=12, freq="MS")

    def means(form):
        return [line for month in months for line in rows(form, pd.date_range(month, periods=24, freq="h"))]

    for form in ("{t.month},{t.hour},{v}", "{t.month},{t:%H:%M},{v}", "{t:%b},{t:%H:%M},{v}", "{t:%b},{t.hour},{v}"):
        with pytest.raises(InputError, match="table of means"):
            read_lines("month,hour,ghi", *means(form))
    with pytest.warns(UserWarning, match="table of means"):
        read_lines("time,ghi", *means("{t},{v}"))


def test_an_unknown_column_that_changes_at_midnight(read_lines):
    lines = "D,time,ghi", *rows("{t.day},{t:%H:%M},{v}", TWO_DAYS[:24].append(TWO_DAYS[24:] + pd.Timedelta(days=1)))
    with pytest.raises(InputError, match="starts again wherever 'D' changes"):
        read_lines(*lines)
    assert np.isnan(read_lines(*lines, time="D,time").values).sum() == 24
    check_two_days(read_lines(*lines, time="time"))
