import pickle
import re

import numpy as np
import pytest
from support import (
    REFERENCE,
    WIDE,
    random_scenario,
)

import ehdd_gym
import solvers
from ehdd_gym import InputError, Scenario, TooLargeError, files
from ehdd_gym.errors import require
from ehdd_gym.registry import make_scenario


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"n_sensor": 2}, "n_sensor.*Did you mean 'n_sensors'"),
        ({"snr": 2}, "Did you mean 'snr_db'"),
        ({"snr_db": [1, 2]}, "snr_db: has 2 entries, but n_sensors is 3"),
        ({"snr_db": []}, "snr_db: has 0 entries"),
        ({"snr_db": [1, float("nan"), 2]}, r"snr_db\[1\].*finite"),
        ({"power_budget_mw": float("inf")}, "power_budget_mw.*finite"),
        ({"discount": 1}, "discount.*less than 1"),
        ({"n_sensors": True}, "n_sensors: give a number"),
        ({"n_sensors": 2.5}, "n_sensors.*integer"),
        ({"n_sensors": 10**9}, "n_sensors.*10000"),
        ({"battery_capacity": 10**6}, "battery_capacity.*1000"),
        ({"channel_levels": 65}, "channel_levels.*64"),
        ({"harvest_units": range(65)}, "harvest_units.*64"),
        ({"harvest_units": 2}, "harvest_units.*list"),
        ({"harvest_units": [0, 0.5]}, r"harvest_units\[1\].*integer"),
        ({"harvest_units": [[0, 1], [0, 1], [0]]}, "same number of levels"),
        ({"harvest_units": [0, 1], "harvest_matrix": [[0.5, 0.6], [0.5, 0.5]]}, "row 0 sums to 1.1.*Rescale"),
        ({"harvest_units": [0, 1], "harvest_matrix": [[0.9, 0.3], [0.1, 0.7]]}, "columns do sum to 1"),
        ({"harvest_matrix": [[1.0]]}, "harvest_matrix: give 4 rows"),
        ({"channel_thresholds": [0.1, 1]}, "channel_thresholds: start at 0"),
        ({"channel_thresholds": [0, 100]}, "channel_thresholds.*never reached"),
        ({"quantizer": "best"}, "quantizer.*'moe' or 'mmae'"),
        ({"constraint": "price"}, "multiplier"),
        ({"deployment_radii_m": (5, 1)}, "deployment_radii_m"),
        ({"n_sensors": 5000, "snr_db": np.linspace(0, 9, 5000), "battery_capacity": 1000}, "over the limit"),
    ],
)
def test_bad_input_gets_one_clear_line(fields, message):
    with pytest.raises(InputError, match=message) as error:
        Scenario(**fields)
    assert "\n" not in str(error.value)


def test_fast_fading_names_the_largest_doppler_and_the_alternative():
    with pytest.raises(InputError, match=r"doppler.*jakes") as error:
        Scenario(channel_levels=10)
    largest = float(re.search(r"works is ([\d.]+)\.", str(error.value))[1])
    Scenario(channel_levels=10, doppler=largest)
    with pytest.raises(InputError):
        Scenario(channel_levels=10, doppler=largest * 1.001)


@pytest.mark.parametrize(("budget", "unit", "units"), [(0.3, 0.1, 3), (7, 2, 3), (0, 1, 0), (2.9999, 1, 2)])
def test_budget_units(budget, unit, units):
    assert Scenario(power_budget_mw=budget, energy_unit_mj=unit).budget_units == units


def test_is_immutable_and_replace_checks_anew():
    scenario = Scenario(snr_db=[1, 2, 3])
    with pytest.raises(ValueError, match="frozen"):
        scenario.n_sensors = 2
    with pytest.raises(InputError, match="snr_db"):
        scenario.replace(n_sensors=2)


@pytest.mark.parametrize("case", [case for case in REFERENCE["values"] if case["name"].startswith("EHDD")])
def test_ids_hold_the_reference_scenarios(case):
    assert make_scenario(case["name"]) == Scenario(**case["scenario"])


@pytest.mark.parametrize("seed", range(6))
def test_round_trips(seed, tmp_path):
    scenario = random_scenario(seed)
    scenario.save(tmp_path / "s.toml")
    assert Scenario.load(tmp_path / "s.toml") == Scenario(**scenario.to_dict()) == scenario
    assert hash(pickle.loads(pickle.dumps(scenario))) == hash(scenario)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"])
def test_files_saved_on_windows(encoding, tmp_path):
    (tmp_path / "s.toml").write_bytes("# Café site\r\nn_sensors = 2\r\nsnr_db = [1, 2.5]\r\n".encode(encoding))
    assert Scenario.load(tmp_path / "s.toml") == Scenario(n_sensors=2, snr_db=(1, 2.5))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"n_sensor = 2", "n_sensor.*n_sensors"),
        (b"n_sensors = 2\ndiscount = 0,9\n", "discount = 0,9"),
        (b"format_version = 99", "Upgrade"),
        (b"", "sets no field"),
        (b"\x89PNG\x00\x00\x01\xff" * 9, "text|TOML"),
        (b" " * (files.MAX_SETTINGS_BYTES + 1), "16 MiB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_file_errors_name_the_file_and_key(content, message, tmp_path):
    (tmp_path / "bad.toml").write_bytes(content)
    with pytest.raises(InputError, match=rf"bad\.toml.*({message})"):
        Scenario.load(tmp_path / "bad.toml")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "kept").write_text("old")
    with pytest.raises(KeyboardInterrupt), files.atomic_write(tmp_path / "kept") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_missing_extra_gives_the_install_command():
    with pytest.raises(ImportError, match=r'pip install "\.\[train\]"'):
        require("no_such_package", "train")


def test_a_written_file_that_is_cut_short_is_refused_and_an_edited_one_is_not(tmp_path):
    path, scenario = tmp_path / "site.toml", Scenario(n_sensors=2, leakage=0.1, constraint="hard")
    scenario.save(path)
    lines = path.read_text().splitlines(keepends=True)
    for kept in range(1, len(lines)):
        path.write_text("".join(lines[:kept]))
        with pytest.raises(InputError, match="cut short"):
            Scenario.load(path)
    edited = [line for line in lines if not line.startswith("n_sensors")]
    path.write_bytes("".join(["# mine\n", *edited, "n_sensors = 4"]).replace("\n", "\r\n").encode("utf-16"))
    assert Scenario.load(path) == scenario.replace(n_sensors=4)
    path.write_text("".join(lines[1:3]))
    assert Scenario.load(path) == Scenario(n_sensors=2)


def test_a_discount_of_one_points_to_the_criterion():
    with pytest.raises(InputError, match=r'discount: .*criterion="average"'):
        Scenario(discount=1)


def test_a_channel_matrix_replaces_the_doppler():
    fast = Scenario(**WIDE.to_dict() | {"doppler": 50})
    assert solvers.solve_optimal(fast).value == solvers.solve_optimal(WIDE).value


def test_a_file_that_could_not_be_read_back_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setattr(ehdd_gym.files, "MAX_SETTINGS_BYTES", 100)
    with pytest.raises(TooLargeError, match="read back"):
        WIDE.save(tmp_path / "large.toml")
    assert not (tmp_path / "large.toml").exists()


@pytest.mark.parametrize(("name", "value"), [("feedback_delay", 2), ("airtime_s", 0), ("airtime_s", 1.5)])
def test_a_bad_value_is_refused_by_name(name, value):
    with pytest.raises(InputError, match=name):
        Scenario(**{name: value})
