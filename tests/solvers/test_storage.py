import json
import tomllib

import gymnasium as gym
import numpy as np
import pytest
from support import (
    RADIO,
    SMALL,
    WIDE,
    PlainMDP,
)

import baselines
import solvers
from ehdd_gym import InputError, Scenario


@pytest.mark.filterwarnings("ignore::solvers.NotConvergedWarning")
@pytest.mark.parametrize(
    "solve",
    [
        solvers.solve_optimal,
        solvers.solve_suboptimal,
        solvers.solve_lookahead,
        lambda scenario: solvers.solve_optimal(scenario.replace(snr_db=3, mean_gain=2)),
        lambda scenario: solvers.solve_optimal(scenario, method="subgradient", max_steps=5),
        lambda scenario: solvers.solve_suboptimal(scenario, method="subgradient", max_steps=5),
    ],
)
def test_round_trip(solve, tmp_path):
    policy, states = solve(SMALL), PlainMDP(SMALL).states
    policy.save(tmp_path / "policy")
    loaded = solvers.load_policy(tmp_path / "policy", policy.scenario)
    assert repr(loaded) == repr(policy) and getattr(loaded, "history", 0) == getattr(policy, "history", 0)
    assert (loaded.predict(states)[0] == policy.predict(states)[0]).all()


@pytest.fixture
def saved(tmp_path):
    solvers.solve_optimal(SMALL).save(tmp_path / "policy.npz")
    return tmp_path / "policy.npz"


def test_refuses_another_scenario(saved):
    with pytest.raises(InputError, match=r"discount is 0\.8, not 0\.5"):
        solvers.load_policy(saved, SMALL.replace(discount=0.5))


@pytest.mark.parametrize(
    "damage",
    [
        lambda d: b"",
        lambda d: d[: len(d) // 2],
        lambda d: d[:2500] + bytes([d[2500] ^ 1]) + d[2501:],
        lambda d: b"text",
    ],
)
def test_damaged_bytes(saved, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(InputError, match=r"policy\.npz: is damaged"):
        solvers.load_policy(saved)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("choice", lambda table: table + 99, "does not fit"),
        ("values", lambda table: table[1:], "does not fit"),
        ("values", lambda table: table.astype(object), "damaged"),
        (
            "header",
            lambda table: np.frombuffer(
                json.dumps(json.loads(table.tobytes()) | {"format_version": 99}).encode(), np.uint8
            ),
            "Upgrade",
        ),
    ],
)
def test_wrong_contents(saved, name, change, message):
    tables = dict(np.load(saved))
    np.savez(saved, **{**tables, name: change(tables[name])})
    with pytest.raises(InputError, match=message):
        solvers.load_policy(saved)


def with_edited_header(path, section, key, value):
    tables = dict(np.load(path))
    header = json.loads(tables["header"].tobytes())
    header[section][key] = value
    np.savez(path.with_name("edited.npz"), **{**tables, "header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    return path.with_name("edited.npz")


@pytest.mark.parametrize("solve", [solvers.solve_optimal, solvers.solve_suboptimal, solvers.solve_team])
def test_a_header_that_holds_junk_or_no_longer_fits_its_tables(solve, tmp_path):
    solve(SMALL).save(tmp_path / "policy.npz")
    edits = [("results", "value", junk) for junk in ("high", None, True, float("nan"), float("inf"))]
    edits += [("results", "error_bound", -1), ("scenario", "wake_cost_units", 2)]
    edits += [("results", "exact", "no") if solve is solvers.solve_team else ("results", "sweeps", 1.5)]
    for edit in edits:
        with pytest.raises(InputError, match=rf"its (priced_)?{edit[1]} is|does not fit its scenario"):
            solvers.load_policy(with_edited_header(tmp_path / "policy.npz", *edit))


@pytest.mark.parametrize("solve", [solvers.solve_optimal, solvers.solve_team])
def test_no_value_is_nan_under_detection_either(solve, tmp_path):
    solve(SMALL.replace(objective="detection")).save(tmp_path / "policy.npz")
    with pytest.raises(InputError, match="its value is nan"):
        solvers.load_policy(with_edited_header(tmp_path / "policy.npz", "results", "value", float("nan")))


@pytest.mark.parametrize("constraint", ["penalty", "mean"])
def test_a_note_is_saved(constraint, tmp_path):
    policy = solvers.solve_lookahead({"n_sensors": 1, "constraint": constraint}).with_note("It leaves out a wrapper.")
    policy.save(tmp_path / "policy.npz")
    assert solvers.load_policy(tmp_path / "policy.npz").note == "It leaves out a wrapper."


@pytest.mark.parametrize("scenario", [SMALL, WIDE])
def test_files_hold_every_field_in_the_current_version(scenario, tmp_path):
    scenario.save(tmp_path / "scenario.toml")
    text = (tmp_path / "scenario.toml").read_text()
    assert "format_version = 5" in text and "leakage" in text
    assert Scenario.load(tmp_path / "scenario.toml") == scenario

    for solve in (solvers.solve_optimal, solvers.solve_suboptimal, solvers.solve_lookahead):
        solve(scenario).save(tmp_path / "policy.npz")
        assert json.loads(np.load(tmp_path / "policy.npz")["header"].tobytes())["format_version"] == 5
        loaded = solvers.load_policy(tmp_path / "policy.npz", scenario)
        assert solvers.evaluate(loaded, scenario) == solvers.evaluate(solve(scenario), scenario)
    record = baselines.compare(scenario, fusion=False).to_dict()
    assert record["format_version"] == 5 and Scenario(**record["scenario"]) == scenario


@pytest.mark.parametrize("name", RADIO)
def test_each_field_is_stored(name, tmp_path):
    scenario = SMALL.replace(**{name: RADIO[name]})
    scenario.save(tmp_path / "s.toml")
    solvers.solve_optimal(scenario).save(tmp_path / "p.npz")
    assert tomllib.loads((tmp_path / "s.toml").read_text())["format_version"] == 5
    assert Scenario.load(tmp_path / "s.toml") == solvers.load_policy(tmp_path / "p.npz").scenario == scenario
    with pytest.raises(InputError, match=name):
        solvers.load_policy(tmp_path / "p.npz", SMALL)


def test_an_sb3_zip_is_named_for_what_it_is(ehdd, tmp_path):
    from stable_baselines3 import PPO

    PPO("MlpPolicy", gym.make("EHDD-v0")).save(tmp_path / "ppo.zip")
    result = ehdd("compare", "--agent", "ppo.zip")
    assert result.code == 2 and "Stable-Baselines3" in result.err and "baselines.compare" in result.err
