"""The reader checks what it guesses, and says what it understood."""

import datetime
import gzip
import json
import re

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.envs.registration import EnvSpec
from support import ROOT

from ehdd_gym import InputError
from ehdd_gym.traces import fit_harvest, read_trace

FILES = ROOT / "tests" / "traces"
EXPECTED = json.loads((FILES / "expected.json").read_text())
TIMES = pd.date_range("2023-06-29 05:00", periods=72, freq="h")
LIGHT = np.round(np.maximum(800 * np.sin((TIMES.hour.to_numpy() - 6) * np.pi / 12), 0) * (1 + np.arange(72) % 5 / 9), 1)
pytestmark = pytest.mark.filterwarnings("error:The trace is read")


@pytest.fixture
def read(tmp_path):
    def read_rows(header, row, times=TIMES, **options):
        rows = [
            row.format(t=t, v=v, i=i, u=int(t.timestamp())) for i, (t, v) in enumerate(zip(times, LIGHT, strict=False))
        ]
        (tmp_path / "log.csv").write_text("\n".join([header, *rows]) + "\n", encoding="utf-8")
        return read_trace(tmp_path / "log.csv", **options)

    return read_rows


def check(trace, step_s=3600, start_s=5 * 3600):
    np.testing.assert_array_equal(trace.values, LIGHT)
    assert (trace.step_s, trace.start_s) == (step_s, start_s)


@pytest.mark.parametrize("name", EXPECTED)
def test_files_in_the_shapes_of_real_ones(name):
    case, trace = EXPECTED[name], read_trace(FILES / name, **EXPECTED[name]["options"])
    assert [len(trace.values), trace.step_s] == [case["count"], case["step_s"]] and trace.start_s is not None
    assert np.isnan(trace.values).sum() == case["missing"]
    assert np.nanmean(trace.values) == pytest.approx(case["mean"], abs=1e-6)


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


@pytest.mark.parametrize(
    ("header", "row", "column"),
    [
        ("time,ghi,temp\n# recalibrated in May", "{t},{v},9", "ghi"),
        ("# time ghi temp", "{t},{v},9", "ghi"),
        ("% Columns: time, ghi, temp", "{t},{v},9", "ghi"),
        ("time,ghi,temp\nlocal,Watts per square metre,Celsius", "{t},{v},9", "ghi"),
        ("Timestamp,Temperature,Irradiance\nts,ch1,ch2", "{t},9,{v}", "ch2"),
        (",ghi,ghi\n,mean,std\ntime,,", "{t},{v},9", "ghi mean"),
        ("time,temp,ghi", "{t},9.5,{v},0,0,ok", "ghi"),
        ("time;temp;ghi", "{t};9;{v};0", "ghi"),
        ("time,temp,ghi,spare,spare 2", "{t},9,{v}", "ghi"),
        ("temp,ghi", "{t},9,{v}", "ghi"),
        ("time,ghi,temp", "{i},{t},{v},9", "ghi"),
        ("timestamp,ghi,temp", "{t:%Y-%m-%d,%H:%M},{v},9", "ghi"),
        ("# time temp ghi", "{t} 9 {v}", "ghi"),
        ("Time stamp   Solar radiation   Air temp\n----------   ---   ---", "{t}   {v}   9", "Solar radiation"),
    ],
)
def test_headers_lose_no_names(header, row, column, read):
    check(read(header, row))
    check(read(header, row, column=column))


@pytest.mark.parametrize(
    "name",
    ["H_sun", "sun_elev", "solar_noon", "irrigation", "gradient", "global_wind", "power_factor", "lightning", "Sunday",
     "Longwave radiation (W/m2)", "soil heat flux W/m^2", "radiation_mode"],
)  # fmt: skip
def test_no_column_is_chosen_on_a_fragment_of_its_name(name, read):
    with pytest.raises(InputError, match="more than one likely column"):
        read(f"time,{name},Q", "{t},2,{v}")
    check(read(f"time,{name},irradiance", "{t},2,{v}"))


@pytest.mark.parametrize(("row", "fault"), [("{t},{i}.5,{v}", "running total"), ("{t},-{v},1", "below 0")])
def test_a_guessed_column_is_checked_against_its_readings(row, fault, read):
    with pytest.raises(InputError, match=fault):
        read("time,energy,Q", row)
    assert len(read("time,energy,Q", row, column="energy").values) == 72


def test_every_offered_column_works_as_offered(tmp_path, ehdd):
    header = 'time,"it\'s",x,x,,7,' + "long" * 30 + ',a\\b,"B, (mV)",empty'
    rows = [f"{t},{','.join(str(10 * column + i % 7) for column in range(1, 9))}," for i, t in enumerate(TIMES)]
    (tmp_path / "log.csv").write_text("\n".join([header, *rows]))
    for option in ([], ["--column", "nothing"]):
        message = ehdd("fit-harvest", "log.csv", *option).err
        offers = re.findall(r"(?:'([^']*)'|(\d+) \([^;]*\)) begins (\d+) \|", message)
        assert len(offers) == 8
        for name, position, first in offers:
            assert read_trace(tmp_path / "log.csv", name or position).values[0] == int(first)


def test_times_with_thousands_separators_are_not_overlooked(read):
    check(read("when;ghi", "{u:,};{v}", decimal="."))


def test_a_mangled_first_row_is_not_taken_for_a_header(read):
    with pytest.raises(InputError, match="line 2: 'about 2023' is not a number"):
        read("year,doy,hour,ghi\nabout 2023,180,4,0", "{t:%Y,%j,%H},{v}")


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


def test_times_that_leave_most_slots_empty(read):
    # As yyyydddhh, these jump at each midnight.
    with pytest.raises(InputError, match=r"slots empty.*time="):
        read("time,ghi", "{t:%Y%j%H},{v}")
    stray = TIMES[:-1].append(pd.DatetimeIndex(["2024-07-02 04:00"]))
    with pytest.raises(InputError, match=r"line 73.*slots empty"):
        read("time,ghi", "{t},{v}", stray)
    assert read("time,ghi", "{t},{v}", stray, time="time").missing_share > 0.99
    outage = TIMES[:36].append(TIMES[36:] + pd.Timedelta(days=9))
    assert "216 missing (75.0%)" in str(read("time,ghi", "{t},{v}", outage))


def test_summer_time_keeps_the_sun_at_its_hour(tmp_path):
    index = pd.date_range("2022-01-01", "2023-12-31 23:00", freq="h", tz="Europe/Berlin")
    standard_hours = pd.Series(np.arange(len(index)) % 24.0, index)
    standard_hours.to_csv(tmp_path / "zoned.csv")
    standard_hours.tz_localize(None).to_csv(tmp_path / "naive.csv")
    for source in (standard_hours, tmp_path / "zoned.csv", tmp_path / "naive.csv"):
        trace = read_trace(source)
        assert trace.start_s == 0 and np.array_equal(trace.values, standard_hours)


def crn_line(t, v):
    stamps = f"{t:%Y%m%d %H%M} {t - datetime.timedelta(hours=7):%Y%m%d %H%M}"
    return f"12345 {stamps} 3 -111.17 32.24 3.3 0.0 {v} 0 4.0 C 0 87 0 -99.000 -9999.0 1182 0 0.36 0"


CAMS_HEAD = "# Summarization (integration) period: 0 year 0 month 0 day 0 h 15 min 0 s\n# Observation period;TOA;GHI"


@pytest.mark.parametrize(
    ("name", "head", "line", "position", "step_s"),
    [
        ("CRN", "", crn_line, 10, 3600),
        ("SOLRAD", "Here\n41.0 -100.0 800 -6 version 1", lambda t, v: f"{t:%Y %j %m %d %H %M} 1.0 50.1 {v} 0", 8, 3600),
        ("SRML", "94255\t2023\t2010\t0\t1000\t0", lambda t, v: f"{t:%j}\t{t.hour + 1}00\t7\t12\t{v}\t12", 4, 3600),
        ("CAMS", CAMS_HEAD, lambda t, v: f"{t.isoformat()}.0/{t.isoformat()}.0;9;{v / 4}", 2, 900),
    ],
    ids=lambda value: value if value in ("CRN", "SOLRAD", "SRML", "CAMS") else "",
)
def test_pvlibs_formats_keep_their_columns_positions(name, head, line, position, step_s, tmp_path):
    times = pd.date_range(TIMES[0], periods=72, freq=f"{step_s}s")
    text = "\n".join([head, *map(line, times, LIGHT)]) + "\n"
    (tmp_path / "log.gz").write_bytes(gzip.compress(text.encode()))
    for column in (None, position):
        trace = read_trace(tmp_path / "log.gz", column)
        check(trace, step_s)
        assert f"({name}," in trace.source


def test_a_line_cut_short_by_a_power_loss_is_missing(tmp_path):
    (tmp_path / "log.csv").write_bytes(b"time,ghi\n09:00,1\n09:01,2\n09:02,3" + b"\0" * 500 + b"09:03,400\n09:04,5\n")
    np.testing.assert_array_equal(read_trace(tmp_path / "log.csv").values, [1, 2, np.nan, 400, 5])


@pytest.mark.filterwarnings("ignore:The chain harvests")
def test_a_series_keeps_its_times_and_gaps():
    series = pd.Series(LIGHT, TIMES)
    for same in (
        series,
        series[::-1],
        series.to_period(),
        series.set_axis(TIMES.astype(str)),
        series.astype("Float64"),
    ):
        check(read_trace(same))
    check(read_trace(series.to_frame("ghi").assign(temp=9.5)))
    holed = series.drop(TIMES[10:20])
    assert read_trace(holed).missing_share == 10 / 72
    with_nan = fit_harvest(holed.reindex(TIMES).tolist(), 2)
    assert np.array_equal(fit_harvest(holed, 2).harvest_matrix, with_nan.harvest_matrix)
    assert fit_harvest(holed, 2).step_s == 3600 and read_trace(pd.Series(LIGHT)).step_s is None

    env = gym.make("EHDD-Day-v0", replay=holed)
    copy = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert np.array_equal(env.reset(seed=1)[0], copy.reset(seed=1)[0])
    with pytest.raises(InputError, match="not all numbers"):
        read_trace(pd.Series(["a", "b"], TIMES[:2]))


@pytest.mark.parametrize("command", [["fit-harvest"], ["compare", "--n-sensors", "1", "--no-fusion", "--replay"]])
def test_commands_say_what_they_understood(command, ehdd):
    said = ehdd(*command, FILES / "homeassistant_unavailable.csv", "--time", "last_changed").out
    assert "column 'state', times from 'last_changed'): 30 samples 60 s apart from 09:00, 2 missing (6.7%)" in said
