"""A guess needs evidence from the data. Without it the reader warns or refuses, and names an option."""

import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import ROOT

from ehdd_gym import InputError
from ehdd_gym.traces import fit_harvest, read_trace

FILES = ROOT / "tests" / "traces"
TIMES = pd.date_range("2023-06-09 05:00", periods=72, freq="h")
LIGHT = np.round(np.maximum(800 * np.sin((TIMES.hour.to_numpy() - 6) * np.pi / 12), 0) * (1 + np.arange(72) % 5 / 9), 1)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def read(tmp_path):
    def read_rows(header, row, times=TIMES, values=LIGHT, **options):
        rows = [row(i, t, v) for i, (t, v) in enumerate(zip(times, values, strict=False))]
        (tmp_path / "log.csv").write_text("\n".join([header, *rows]) + "\n", encoding="utf-8")
        return read_trace(tmp_path / "log.csv", **options)

    return read_rows


def stamped(i, t, v):
    return f"{t},{v}"


@pytest.mark.parametrize(
    ("name", "options", "count", "step_s", "start_s", "mean"),
    [
        ("elapsed_sec_beside_date_parts.txt", {"column": "irr,microW/cm^2"}, 400, 30, 32410, 81.8445),
        ("uptime_ms_as_unix.txt", {"step_s": 0.001}, 600, 0.001, None, 2.000222),
        ("inverter_nan_nights.csv", {"missing_is_dark": True}, 144, 3600, 0, 1287.095833),
        ("starts_in_summer_time.csv", {}, 144, 3600, 3600, 253.191667),
        ("dotted_am_pm.csv", {}, 191, 900, 900, 2.559162),
        ("openmeteo_unixtime.csv", {}, 72, 3600, 0, 200.830556),
    ],
)
def test_files_in_the_shapes_of_real_ones(name, options, count, step_s, start_s, mean):
    trace = read_trace(FILES / name, **options)
    assert (len(trace.values), trace.step_s, trace.start_s) == (count, step_s, start_s)
    assert trace.values.mean() == pytest.approx(mean, abs=1e-6)


@pytest.mark.parametrize("minutes", [(5, 3), (3, 5), (10, 9), (15, 10), (10, 15), (1, 1.25)])
def test_a_logger_that_changes_its_step_is_not_stretched(minutes):
    steps = np.repeat(minutes, [2880 // step for step in minutes])
    times = pd.Timestamp("2024-06-01") + pd.to_timedelta(np.cumsum(steps), "min")
    series = pd.Series(500 * np.sin(np.cumsum(steps) * np.pi / 720).clip(0), times)
    with pytest.raises(InputError, match="step_s="):
        read_trace(series)
    assert len(read_trace(series, step_s=3600).values) in (96, 97)


def test_jitter_and_outages_are_no_change_of_step():
    rng = np.random.default_rng(0)
    for steps_s in (300 + np.diff(rng.uniform(-30, 30, 20_001)), rng.normal(300, 15, 20_000)):
        steps_s[::2000] += rng.uniform(1000, 5000, 10)
        times = pd.Timestamp("2024-06-01") + pd.to_timedelta(np.cumsum(steps_s), "s")
        assert read_trace(pd.Series(rng.random(20_000), times)).step_s == pytest.approx(300, abs=1)


@pytest.mark.parametrize(("name", "message"), [("sensors_in_turn", "'sensor_id'"), ("step_changes", "step changes")])
def test_files_that_are_no_one_even_series(name, message):
    with pytest.raises(InputError, match=message):
        read_trace(FILES / f"{name}.csv")


def test_sensors_that_report_in_turn_are_told_from_a_flag_and_a_new_sensor(read):
    with pytest.raises(InputError, match="'where'"):
        read("time,where,ghi", lambda i, t, v: f"{t},{('roof', 'shed')[i % 2]},{(v + 300) / (1 + 9 * (i % 2))}")
    with pytest.raises(InputError, match="'node'"):
        read("time,node,ghi", lambda i, t, v: f"{t},{i % 3},{v}")
    assert read("time,sky,ghi", lambda i, t, v: f"{t},{'day' if v else 'night'},{v}").step_s == 3600
    assert read("time,node,ghi", lambda i, t, v: f"{t},{i // 40},{v}").step_s == 3600


@pytest.mark.parametrize("options", [{}, {"time": "time"}])
def test_small_numbers_without_a_unit_are_not_taken_for_seconds(options, read):
    with pytest.warns(UserWarning, match="no step is assumed"):
        assert read("time,ghi", lambda i, t, v: f"{15 * i},{v}", **options).step_s is None
    assert len(read("time,ghi", lambda i, t, v: f"{15 * i},{v}", step_s=900, **options).values) == len(LIGHT)
    with pytest.raises(InputError, match=r"time \(s\)"):
        read("time,ghi", lambda i, t, v: f"{15 * i},{v}", step_s=3600, **options)
    assert read("time (min),ghi", lambda i, t, v: f"{15 * i},{v}").step_s == 900


def test_two_columns_of_times_must_agree(read):
    with pytest.raises(InputError, match=r"different paces.*time="):
        read("stamp,elapsed (s),ghi", lambda i, t, v: f"{t},{60 * i},{v}")
    assert read("stamp,elapsed (s),ghi", lambda i, t, v: f"{t},{60 * i},{v}", time="elapsed (s)").step_s == 60
    # A restart and an offset are no disagreement.
    assert read("stamp,elapsed (s),ghi", lambda i, t, v: f"{t},{3600 * (i % 50) + 7},{v}").step_s == 3600


@pytest.mark.parametrize("step_s", [1, 30])
@pytest.mark.parametrize("header", ["sec,year,mon,day,hh,mm,ss,ghi", "year,mon,day,hh,mm,ss,sec,ghi"])
def test_the_time_since_the_start_is_no_part_of_a_date(header, step_s, read):
    def row(i, t, v):
        return (
            f"{i * step_s},{t:%Y,%m,%d,%H,%M,%S},{v}" if header[0] == "s" else f"{t:%Y,%m,%d,%H,%M,%S},{i * step_s},{v}"
        )

    trace = read(header, row, pd.date_range("2023-06-09 05:00:40", periods=50, freq=f"{step_s}s"))
    assert (trace.step_s, trace.start_s, len(trace.values)) == (step_s, 5 * 3600 + 40, 50)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Energy (kWh)", [1, 2, 4]),
        ("state", 9e8 + np.arange(6) ** 2),
        ("power", np.arange(72) // 10),
        ("E-Today (Wh)", np.concatenate([LIGHT[:24].cumsum().round(1)] * 3)),
    ],
)
def test_a_counter_is_no_harvest(name, values, read):
    for order in (1, -1):
        with pytest.raises(InputError, match=r"running total.*column="):
            read(f"time,{name}", stamped, TIMES[: len(values)][::order], values[::order])
    assert read(f"time,{name}", stamped, values=values, column=name).values.tolist() == list(values)


def test_a_morning_may_be_a_counter_and_an_hours_energy_is_none(read):
    with pytest.raises(InputError, match="running total"):
        read_trace(FILES / "one_day_running_total.csv")
    with pytest.warns(UserWarning, match="never falls.*column="):
        assert len(read("time,ghi", stamped, values=[0, 90, 210, 400, 560]).values) == 5
    assert (read("time,Energy (Wh)", stamped).values == LIGHT).all()


@pytest.mark.parametrize("name", ["x", "time", "timestamp"])
@pytest.mark.parametrize(("first", "step"), [(123_456_000, 1), (1_234_567_891, 1000), (3_000_000_123, 50)])
def test_a_count_from_the_loggers_start_is_no_unix_time(name, first, step, read):
    def row(i, t, v):
        return f"{first + step * (i + (i > 40))},{v}"

    with pytest.warns(UserWarning, match="no step is assumed.*step_s="):
        assert read(f"{name},ghi", row).step_s is None
    trace = read(f"{name},ghi", row, step_s=0.5)
    assert (trace.step_s, trace.start_s, np.flatnonzero(np.isnan(trace.values)).tolist()) == (0.5, None, [41])
    assert read("time (ms),ghi", row).step_s == pytest.approx(step / 1000)


def test_the_evidence_for_unix_time(read):
    assert read("unix,ghi", lambda i, t, v: f"{123_456_000 + i},{v}").start_s == 123_456_000 % 86_400
    assert read("x,ghi", lambda i, t, v: f"{631_152_000 + 600 * i},{v}").start_s == 0
    assert read("x,ghi", lambda i, t, v: f"{1_700_000_003 + 10 * i},{v}").step_s == 10
    assert read("timestamp,ghi", lambda i, t, v: f"{1_700_000_003 + 100 * i},{v}").step_s == 100
    with pytest.raises(InputError, match=r"could be a count of milliseconds.*time="):
        read("x,ghi", lambda i, t, v: f"{1_700_000_003 + 100 * i},{v}")
    assert read("x,ghi", lambda i, t, v: f"{1_700_000_003 + 100 * i},{v}", time="x").step_s == 100


@pytest.mark.parametrize(("zone", "start"), [("Europe/Berlin", "2022-06-01"), ("Australia/Sydney", "2022-01-01")])
@pytest.mark.parametrize("days", [170, 400])
def test_a_file_that_starts_in_summer_time_ends_up_in_standard_time(zone, start, days):
    series = pd.Series(1.0, pd.date_range(start, periods=24 * days, freq="h", tz=zone))
    assert read_trace(series.tz_localize(None)).start_s == read_trace(series).start_s == 23 * 3600


@pytest.mark.parametrize("step_s", [None, 3 * 3600])
def test_nights_that_are_skipped_can_be_read_as_dark(step_s, read):
    whole, is_lit = read("time,ghi", stamped, TIMES[2:61], LIGHT[2:61], step_s=step_s), LIGHT[:61] > 0
    with pytest.warns(UserWarning, match="missing_is_dark"):
        read("time,ghi", stamped, TIMES[:61][is_lit], LIGHT[:61][is_lit], step_s=step_s)
    dark = read("time,ghi", stamped, TIMES[:61][is_lit], LIGHT[:61][is_lit], step_s=step_s, missing_is_dark=True)
    np.testing.assert_allclose(dark.values, whole.values)


def test_an_inverters_file_gets_a_clock(ehdd):
    path = FILES / "inverter_nan_nights.csv"
    with pytest.warns(UserWarning, match="missing_is_dark"), pytest.raises(InputError, match="missing_is_dark"):
        fit_harvest(read_trace(path), clock=True)
    assert ehdd("fit-harvest", path, "--clock", "--missing-is-dark", "--json").json["missing_share"] == 0


@pytest.mark.parametrize("rule", ["**** ***", "---- --- --", "=========="])
def test_a_rule_under_the_header_hides_no_name(rule, read):
    trace = read(f"hour ghi\nh W/m2\n{rule}", lambda i, t, v: f"{t.hour} {v}")
    assert (trace.step_s, trace.start_s) == (3600, 5 * 3600)


@pytest.mark.parametrize("spelling", ["%Y %m %d %H %M", "%d / %m / %Y", "%Y - %m - %d %H : %M", "%d %m %y"])
def test_a_date_with_spaces_is_not_lost_in_silence(spelling, read):
    with pytest.raises(InputError, match="look like times in 'when'"):
        read("when,ghi", lambda i, t, v: f"{t:{spelling}},{v}")
    with pytest.raises(InputError, match="column="):
        read("date ghi", lambda i, t, v: f"{t:{spelling}} {v}")


def test_a_frames_column_of_times_is_not_lost_in_silence():
    assert read_trace(pd.DataFrame({"when": TIMES, "ghi": LIGHT})).step_s == 3600
    with pytest.raises(InputError, match=r"\['when', 'sent'\]"):
        read_trace(pd.DataFrame({"when": TIMES, "sent": TIMES, "ghi": LIGHT}))


def test_a_mangled_first_row_of_two_cells_is_no_header(read):
    with pytest.raises(InputError, match=r"line 1: 'about 0\.5' is not a number"):
        read("0,about 0.5", lambda i, t, v: f"{i + 1},{v}", column=1)


def test_the_limits(tmp_path, ehdd):
    long_line = b"ghi\n1\n" + b"7" * (2**20 + 1) + b"\n2\n"
    for content, message in (
        (long_line, "line of over 1 MiB"),
        (gzip.compress(long_line), "line of over 1 MiB"),
        (b"ghi" + b",x" * 10_000 + b"\n" + b"1" + b",1" * 10_000, "10,000 columns"),
    ):
        (tmp_path / "log.csv").write_bytes(content)
        result = ehdd("fit-harvest", "log.csv")
        assert result.code == 2 and message in result.err
    book = openpyxl.Workbook()
    book.active.cell(1, 10_001, 5)
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(InputError, match="10,000 columns"):
        read_trace(tmp_path / "log.xlsx")
    (tmp_path / "log.csv").write_bytes(b"ghi\n2\n1\n" + b"\0" * 2**21)
    assert read_trace(tmp_path / "log.csv").values.tolist() == [2, 1]
