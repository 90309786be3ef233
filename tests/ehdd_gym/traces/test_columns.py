import re

import numpy as np
import pandas as pd
import pytest
from trace_logs import EARLY_TIMES, FILES, LIGHT, TIMES, TWO_DAYS, check, rows, stamped

from ehdd_gym import InputError
from ehdd_gym.traces import read_trace

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*missing at the same times")


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Energy (kWh)", [1, 2, 4]),
        ("state", 9e8 + np.arange(6) ** 2),
        ("power", np.arange(72) // 10),
        ("E-Today (Wh)", np.concatenate([LIGHT[:24].cumsum().round(1)] * 3)),
    ],
)
def test_a_counter_is_no_harvest(name, values, read_computed):
    for order in (1, -1):
        with pytest.raises(InputError, match=r"running total.*column="):
            read_computed(f"time,{name}", stamped, EARLY_TIMES[: len(values)][::order], values[::order])
    assert read_computed(f"time,{name}", stamped, values=values, column=name).values.tolist() == list(values)


def test_a_morning_may_be_a_counter_and_an_hours_energy_is_none(read_computed):
    with pytest.raises(InputError, match="running total"):
        read_trace(FILES / "one_day_running_total.csv")
    with pytest.warns(UserWarning, match="never falls.*column="):
        assert len(read_computed("time,ghi", stamped, values=[0, 90, 210, 400, 560]).values) == 5
    assert (read_computed("time,Energy (Wh)", stamped).values == LIGHT).all()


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


def test_a_days_number_is_no_harvest(read_lines):
    with pytest.raises(InputError, match="'Day No', which is no harvest"):
        read_lines("Day No,Clock", *rows("{t.day},{t:%H:%M}"))


def test_words_and_numbers_for_a_missing_reading(read_lines, ehdd):
    with pytest.raises(InputError, match=r"'kZ' is not a number.*missing= \(--missing\)"):
        read_trace(FILES / "local_missing_word.csv")
    cells = ["fehlt"] * 30 + ["6999.0", "-99", "5", "8", "2"]
    expected = [np.nan] * 32 + [5, 8, 2]
    timed = [f"{time},{cell}" for time, cell in zip(TWO_DAYS, cells, strict=False)]
    for lines in (["ghi", *cells], ["time,ghi", *timed]):
        np.testing.assert_array_equal(read_lines(*lines, missing=["Fehlt", 6999, "-99"]).values, expected)
    np.testing.assert_array_equal(read_trace(pd.Series(cells), missing=["fehlt", 6999, -99]).values, expected)
    result = ehdd("fit-harvest", FILES / "local_missing_word.csv", "--missing", "kZ", "--json")
    assert result.json["missing_share"] == 3 / 48
