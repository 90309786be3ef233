import datetime
import gzip
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from trace_logs import FILES, LIGHT, TIMES, check

from ehdd_gym import InputError
from ehdd_gym.traces import read_trace

EXPECTED = json.loads((FILES / "expected.json").read_text())
CAMS_HEAD = "# Summarization (integration) period: 0 year 0 month 0 day 0 h 15 min 0 s\n# Observation period;TOA;GHI"

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*(missing at the same times|never falls)")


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
def test_loggers_files_in_the_shapes_of_real_ones(name, options, count, step_s, start_s, mean):
    trace = read_trace(FILES / name, **options)
    assert (len(trace.values), trace.step_s, trace.start_s) == (count, step_s, start_s)
    assert trace.values.mean() == pytest.approx(mean, abs=1e-6)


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


def crn_line(t, v):
    stamps = f"{t:%Y%m%d %H%M} {t - datetime.timedelta(hours=7):%Y%m%d %H%M}"
    return f"12345 {stamps} 3 -111.17 32.24 3.3 0.0 {v} 0 4.0 C 0 87 0 -99.000 -9999.0 1182 0 0.36 0"


@pytest.mark.parametrize("name", EXPECTED)
def test_files_in_the_shapes_of_real_ones(name):
    case, trace = EXPECTED[name], read_trace(FILES / name, **EXPECTED[name]["options"])
    assert [len(trace.values), trace.step_s] == [case["count"], case["step_s"]] and trace.start_s is not None
    assert np.isnan(trace.values).sum() == case["missing"]
    assert np.nanmean(trace.values) == pytest.approx(case["mean"], abs=1e-6)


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


@pytest.mark.parametrize("command", [["fit-harvest"], ["compare", "--n-sensors", "1", "--no-fusion", "--replay"]])
def test_commands_say_what_they_understood(command, ehdd):
    said = ehdd(*command, FILES / "homeassistant_unavailable.csv", "--time", "last_changed").out
    assert "column 'state', times from 'last_changed'): 30 samples 60 s apart from 09:00, 2 missing (6.7%)" in said
