import numpy as np
import pandas as pd
import pytest
from trace_logs import LIGHT, TWO_DAYS_LIGHT, check, check_two_days

from ehdd_gym import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*missing at the same times")


@pytest.mark.parametrize("options", [{}, {"time": "time"}])
def test_small_numbers_without_a_unit_are_not_taken_for_seconds(options, read_computed):
    with pytest.warns(UserWarning, match="no step is assumed"):
        assert read_computed("time,ghi", lambda i, t, v: f"{15 * i},{v}", **options).step_s is None
    assert len(read_computed("time,ghi", lambda i, t, v: f"{15 * i},{v}", step_s=900, **options).values) == len(LIGHT)
    with pytest.raises(InputError, match=r"time \(s\)"):
        read_computed("time,ghi", lambda i, t, v: f"{15 * i},{v}", step_s=3600, **options)
    assert read_computed("time (min),ghi", lambda i, t, v: f"{15 * i},{v}").step_s == 900


def test_two_columns_of_times_must_agree(read_computed):
    with pytest.raises(InputError, match=r"different paces.*time="):
        read_computed("stamp,elapsed (s),ghi", lambda i, t, v: f"{t},{60 * i},{v}")
    assert read_computed("stamp,elapsed (s),ghi", lambda i, t, v: f"{t},{60 * i},{v}", time="elapsed (s)").step_s == 60
    # A restart and an offset are no disagreement.
    assert read_computed("stamp,elapsed (s),ghi", lambda i, t, v: f"{t},{3600 * (i % 50) + 7},{v}").step_s == 3600


@pytest.mark.parametrize("step_s", [1, 30])
@pytest.mark.parametrize("header", ["sec,year,mon,day,hh,mm,ss,ghi", "year,mon,day,hh,mm,ss,sec,ghi"])
def test_the_time_since_the_start_is_no_part_of_a_date(header, step_s, read_computed):
    def row(i, t, v):
        return (
            f"{i * step_s},{t:%Y,%m,%d,%H,%M,%S},{v}" if header[0] == "s" else f"{t:%Y,%m,%d,%H,%M,%S},{i * step_s},{v}"
        )

    trace = read_computed(header, row, pd.date_range("2023-06-09 05:00:40", periods=50, freq=f"{step_s}s"))
    assert (trace.step_s, trace.start_s, len(trace.values)) == (step_s, 5 * 3600 + 40, 50)


@pytest.mark.parametrize("name", ["x", "time", "timestamp"])
@pytest.mark.parametrize(("first", "step"), [(123_456_000, 1), (1_234_567_891, 1000), (3_000_000_123, 50)])
def test_a_count_from_the_loggers_start_is_no_unix_time(name, first, step, read_computed):
    def row(i, t, v):
        return f"{first + step * (i + (i > 40))},{v}"

    with pytest.warns(UserWarning, match="no step is assumed.*step_s="):
        assert read_computed(f"{name},ghi", row).step_s is None
    trace = read_computed(f"{name},ghi", row, step_s=0.5)
    assert (trace.step_s, trace.start_s, np.flatnonzero(np.isnan(trace.values)).tolist()) == (0.5, None, [41])
    assert read_computed("time (ms),ghi", row).step_s == pytest.approx(step / 1000)


def test_the_evidence_for_unix_time(read_computed):
    assert read_computed("unix,ghi", lambda i, t, v: f"{123_456_000 + i},{v}").start_s == 123_456_000 % 86_400
    assert read_computed("x,ghi", lambda i, t, v: f"{631_152_000 + 600 * i},{v}").start_s == 0
    assert read_computed("x,ghi", lambda i, t, v: f"{1_700_000_003 + 10 * i},{v}").step_s == 10
    assert read_computed("timestamp,ghi", lambda i, t, v: f"{1_700_000_003 + 100 * i},{v}").step_s == 100
    with pytest.raises(InputError, match=r"could be a count of milliseconds.*time="):
        read_computed("x,ghi", lambda i, t, v: f"{1_700_000_003 + 100 * i},{v}")
    assert read_computed("x,ghi", lambda i, t, v: f"{1_700_000_003 + 100 * i},{v}", time="x").step_s == 100


@pytest.mark.parametrize("spelling", ["%Y %m %d %H %M", "%d / %m / %Y", "%Y - %m - %d %H : %M", "%d %m %y"])
def test_a_date_with_spaces_is_not_lost_in_silence(spelling, read_computed):
    with pytest.raises(InputError, match="look like times in 'when'"):
        read_computed("when,ghi", lambda i, t, v: f"{t:{spelling}},{v}")
    with pytest.raises(InputError, match="column="):
        read_computed("date ghi", lambda i, t, v: f"{t:{spelling}} {v}")


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("station,when,ghi", "7,{t:%Y%m%d%H},{v}"),
        ("time,ghi", "{t:%y%m%d%H%M},{v}"),
        ("day,ghi,hhmm", "{t:%Y%m%d},{v},{t:%H%M}"),
        ("date,uur,ghi", "{t:%Y-%m-%d},{t.hour},{v}"),
        ("Date,Time,ghi", "{t:%Y%m%d},{t:%H%M%S},{v}"),
        ("YEAR,MO,DY,HR,ALLSKY_SFC_SW_DWN,T2M", "{t:%Y,%m,%d,%H},{v},2{i}.5"),
        ("YY,MM,DD,hh,mm,SRAD", "{t:%y,%m,%d,%H,%M},{v}"),
        ("Year,DOY,Hour,ghi", "{t:%Y,%j,%H%M},{v}"),
        ("doy,hour,ghi", "{t:%j,%H},{v}"),
        ("", "{t:%Y,%m,%d,%H},{v}"),
        ("", "{t:%Y,%j,%H%M},{v}"),
        ("hour,ghi", "{t.hour},{v}"),
        ("time,ghi", "{t:%H%M},{v}"),
        ("Date/Time,ghi", "{t:%m/%d  %H:%M:%S},{v}"),
        ("exported,time,ghi", "2024-01-01 10:00,{t},{v}"),
        ("date,sunrise,time,ghi", "{t:%Y-%m-%d},05:{t.day:02},{t:%H:%M},{v}"),
        ("period,ghi", "{t:%d.%m.%Y %H:%M} - {t:%H}:59,{v}"),
        ("date,period,ghi", "{t:%Y-%m-%d},{t:%H:%M}-{t:%H}:59,{v}"),
        ("time,ghi", "{t:%Y-%m-%dT%H:%M}-05:00,{v}"),
        ("x,ghi", "{u},{v}"),
    ],
)
def test_times_are_found_and_borne_out(header, row, read):
    check(read(header, row))


def test_times_with_thousands_separators_are_not_overlooked(read):
    check(read("when;ghi", "{u:,};{v}", decimal="."))


def test_time_names_the_columns(read):
    header, row = "utc,date,clock,ghi", "{t:%Y-%m-%d %H}:30,{t:%Y-%m-%d},{t:%H:%M},{v}"
    guessed = read(header, row)
    assert guessed.start_s == 5.5 * 3600 and "times from 'utc'; unused, though like times: 'date', 'clock'" in str(
        guessed
    )
    for time in (["date", "clock"], "DATE, Clock", (1, 2), ["clock", "date"], "clock"):
        check(read(header, row, time=time))
    check(read(header, row, time="none"), None, None)
    check(read("a,b,c,d,ghi", "{t:%H,%d,%m,%Y},{v}", time="d,c,b,a"))
    with pytest.raises(InputError, match=r"time: 'when' is not there\. Choose from 'utc', 'date', 'clock'"):
        read(header, row, time="when")


def test_times_that_cannot_be_used_are_not_dropped_in_silence(read):
    with pytest.raises(InputError, match="look like times in 'ora'"):
        read("ora,ghi", "{t.day} giu {t:%H:%M},{v}")
    assert read("ora,ghi", "{t.day} giu {t:%H:%M},{v}", time="none").step_s is None


def test_a_spreadsheets_days_under_an_unknown_name(read_lines):
    check_two_days(
        read_lines("Messpunkt,ghi", *(f"{45444 + hour / 24},{light}" for hour, light in enumerate(TWO_DAYS_LIGHT)))
    )
