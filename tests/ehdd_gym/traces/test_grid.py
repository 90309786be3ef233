import numpy as np
import pandas as pd
import pytest
from trace_logs import EARLY_TIMES, FILES, LIGHT, TIMES, stamped

from ehdd_gym import InputError
from ehdd_gym.traces import fit_harvest, read_trace

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*missing at the same times")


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


@pytest.mark.parametrize(("zone", "start"), [("Europe/Berlin", "2022-06-01"), ("Australia/Sydney", "2022-01-01")])
@pytest.mark.parametrize("days", [170, 400])
def test_a_file_that_starts_in_summer_time_ends_up_in_standard_time(zone, start, days):
    series = pd.Series(1.0, pd.date_range(start, periods=24 * days, freq="h", tz=zone))
    assert read_trace(series.tz_localize(None)).start_s == read_trace(series).start_s == 23 * 3600


@pytest.mark.parametrize("step_s", [None, 3 * 3600])
def test_nights_that_are_skipped_can_be_read_as_dark(step_s, read_computed):
    whole, is_lit = read_computed("time,ghi", stamped, EARLY_TIMES[2:61], LIGHT[2:61], step_s=step_s), LIGHT[:61] > 0
    with pytest.warns(UserWarning, match="missing_is_dark"):
        read_computed("time,ghi", stamped, EARLY_TIMES[:61][is_lit], LIGHT[:61][is_lit], step_s=step_s)
    dark = read_computed(
        "time,ghi", stamped, EARLY_TIMES[:61][is_lit], LIGHT[:61][is_lit], step_s=step_s, missing_is_dark=True
    )
    np.testing.assert_allclose(dark.values, whole.values)


def test_an_inverters_file_gets_a_clock(ehdd):
    path = FILES / "inverter_nan_nights.csv"
    with pytest.warns(UserWarning, match="missing_is_dark"), pytest.raises(InputError, match="missing_is_dark"):
        fit_harvest(read_trace(path), clock=True)
    assert ehdd("fit-harvest", path, "--clock", "--missing-is-dark", "--json").json["missing_share"] == 0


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
