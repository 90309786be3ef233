"""Where a file is in doubt the reader does not guess, an option overrules it, and its advice is safe to follow."""

import numpy as np
import pandas as pd
import pytest
from support import ROOT

from ehdd_gym import InputError
from ehdd_gym.traces import read_trace

FILES = ROOT / "tests" / "traces"
TIMES = pd.date_range("2024-06-01", periods=48, freq="h")
LIGHT = np.round(np.maximum(800 * np.sin((TIMES.hour.to_numpy() - 6) * np.pi / 12), 0) * (1 + np.arange(48) % 5 / 9), 1)
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*missing at the same times", "ignore:The chain")


def rows(form, times=TIMES, **more):
    return [form.format(t=t, v=v, half=v / 2, **more) for t, v in zip(times, LIGHT, strict=False)]


@pytest.fixture
def read(tmp_path):
    def read_lines(*lines, **options):
        (tmp_path / "log.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return read_trace(tmp_path / "log.csv", **options)

    return read_lines


def check(trace):
    np.testing.assert_array_equal(trace.values, LIGHT)
    assert (trace.step_s, trace.start_s) == (3600, 0)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("trailing_separator", {"column": "ghi"}),
        ("inmet_hour_utc", {"time": "Data,Hora UTC"}),
        ("day_number_daytime", {"time": "Day No,Clock"}),
        ("day_number_with_gap", {"time": "day_number,time"}),
        ("versions_in_preamble", {"time": "time", "column": "ghi"}),
    ],
)
def test_naming_the_columns_gives_the_same_trace(name, options):
    found, named = (read_trace(FILES / f"{name}.csv", **given) for given in ({}, options))
    np.testing.assert_array_equal(named.values, found.values)
    assert (named.step_s, named.start_s) == (found.step_s, found.start_s)


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("Messpunkt,air_temp,ghi,wind", "{t},12.5,{v},2.5,"),
        ("Messpunkt;foo;ghi;wind", "{t};12.5;{v};2.5;;"),
        ("air_temp,ghi,wind", "{t},12.5,{v},2.5"),
        ("air_temp,ghi,wind", "{t},12.5,{v},2.5,"),
        ("air_temp,ghi,wind", "{t},12.5,{v},"),
        ("date,Hora,ghi", "{t:%Y/%m/%d},{t:%H%M}Z,{v}"),
        ("time,ghi", "{t:%Y/%m/%d %H%M} UTC,{v}"),
        ("time,ghi", "{t:%H%M} UTC,{v}"),
        ("Tag Nr.,Uhrzeit,ghi", "{t.day},{t:%H:%M},{v}"),
        ("time,site_id,status,ghi", "{t},7,ok,{v}"),
    ],
)
def test_names_stay_over_their_own_columns(read, header, form):
    check(read(header, *rows(form)))


def test_a_spreadsheets_days_under_an_unknown_name(read):
    check(read("Messpunkt,ghi", *(f"{45444 + hour / 24},{light}" for hour, light in enumerate(LIGHT))))


def test_a_days_number_is_no_harvest(read):
    with pytest.raises(InputError, match="'Day No', which is no harvest"):
        read("Day No,Clock", *rows("{t.day},{t:%H:%M}"))


def test_a_header_that_could_lack_its_first_or_its_last_name(read):
    lines = "Messpunkt,foo,ghi", *rows("{t},12.5,{v},2.5")
    with pytest.raises(InputError, match="one name too few"):
        read(*lines)
    check(read(*lines, column=2))
    check(read(*lines, time="Messpunkt"))


@pytest.mark.parametrize("n_lines", [3, 30, 60])
@pytest.mark.parametrize(("header", "options"), [("time,ghi", {}), ("Messpunkt,foo", {"column": "foo"})])
def test_a_preamble_that_looks_like_dates(read, n_lines, header, options):
    preamble = [f"driver 1.{10 + line % 3}.{12 + line % 17}" for line in range(n_lines)]
    check(read(*preamble, header, *rows("{t},{v}"), **options))
    check(read(*(f"{line}," for line in (*preamble, header, ",W/m2", *rows("{t},{v}"))), **options))


@pytest.mark.parametrize("options", [{}, {"step_s": 3600}, {"step_s": 7200, "time": "time", "column": "ghi"}])
@pytest.mark.parametrize("is_interleaved", [False, True])
@pytest.mark.parametrize(("name", "ids"), [("meter_id", (1, 2)), ("Anlage", ("roof", "yard"))])
def test_two_sensors_are_never_averaged(read, name, ids, is_interleaved, options):
    lines = rows("{t},{id},{v}", id=ids[0]) + rows("{t},{id},{half}", id=ids[1])
    with pytest.raises(InputError, match=f"a series for each value in '{name}'"):
        read(f"time,{name},ghi", *(sorted(lines) if is_interleaved else lines), **options)


def test_a_second_sensor_is_seen_late_in_a_file_without_dates_and_in_pandas(read):
    times = pd.date_range("2024-06-01", periods=3000, freq="min")
    with pytest.raises(InputError, match="'device'"):
        read("time,device,ghi", *(f"{t},{own},{t.minute + own}" for own in (1, 2) for t in times), step_s=3600)
    with pytest.raises(InputError, match="'device'"):
        read("time,device,ghi", *(line for own in "AB" for line in rows("{t:%H:%M},{id},{v}", TIMES[:24], id=own)))
    table = pd.read_csv(FILES / "two_meters_stacked.csv", index_col=0, parse_dates=True)
    with pytest.raises(InputError, match="'meter_id'"):
        read_trace(table, step_s=3600)
    assert read_trace(table[table.meter_id == "B"]).values.mean() == pytest.approx(50.925)


def test_a_table_of_means_is_no_series(read):
    for options in ({}, {"time": "month,hour"}, {"step_s": 86400}):
        with pytest.raises(InputError, match="table of means"):
            read_trace(FILES / "month_by_hour_means.csv", **options)
    months = pd.date_range("2024-01-01", periods=12, freq="MS")

    def means(form):
        return [line for month in months for line in rows(form, pd.date_range(month, periods=24, freq="h"))]

    for form in ("{t.month},{t.hour},{v}", "{t.month},{t:%H:%M},{v}", "{t:%b},{t:%H:%M},{v}", "{t:%b},{t.hour},{v}"):
        with pytest.raises(InputError, match="table of means"):
            read("month,hour,ghi", *means(form))
    with pytest.warns(UserWarning, match="table of means"):
        read("time,ghi", *means("{t},{v}"))


def test_an_unknown_column_that_changes_at_midnight(read):
    lines = "D,time,ghi", *rows("{t.day},{t:%H:%M},{v}", TIMES[:24].append(TIMES[24:] + pd.Timedelta(days=1)))
    with pytest.raises(InputError, match="starts again wherever 'D' changes"):
        read(*lines)
    assert np.isnan(read(*lines, time="D,time").values).sum() == 24
    check(read(*lines, time="time"))


def test_words_and_numbers_for_a_missing_reading(read, ehdd):
    with pytest.raises(InputError, match=r"'kZ' is not a number.*missing= \(--missing\)"):
        read_trace(FILES / "local_missing_word.csv")
    cells = ["fehlt"] * 30 + ["6999.0", "-99", "5", "8", "2"]
    expected = [np.nan] * 32 + [5, 8, 2]
    timed = [f"{time},{cell}" for time, cell in zip(TIMES, cells, strict=False)]
    for lines in (["ghi", *cells], ["time,ghi", *timed]):
        np.testing.assert_array_equal(read(*lines, missing=["Fehlt", 6999, "-99"]).values, expected)
    np.testing.assert_array_equal(read_trace(pd.Series(cells), missing=["fehlt", 6999, -99]).values, expected)
    result = ehdd("fit-harvest", FILES / "local_missing_word.csv", "--missing", "kZ", "--json")
    assert result.json["missing_share"] == 3 / 48
