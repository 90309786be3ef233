import json
import re
from pathlib import Path

import numpy as np
import pytest
from plain_long_run import A
from support import SMALL

from ehdd_gym import Scenario

LONG = A.replace(criterion="average")
LIMITED = A.replace(constraint="mean", power_budget_mw=0.7)


@pytest.fixture(autouse=True)
def small_file(tmp_path):
    SMALL.save(tmp_path / "small.toml")


def test_flags_and_json(ehdd):
    result = ehdd(
        "compare",
        "small.toml",
        "--snr-db",
        "-1,2.5",
        "--harvest-units",
        "2",
        "--channel-thresholds",
        "[[0,1],[0,1.5]]",
        "--constraint",
        "hard",
        "--multiplier",
        "none",
        "--json",
    )
    changes = {
        "snr_db": (-1, 2.5),
        "harvest_units": [2],
        "channel_thresholds": [[0, 1], [0, 1.5]],
        "constraint": "hard",
    }
    assert Scenario(**result.json["scenario"]) == SMALL.replace(**changes)
    assert {"policy": "optimal", "score": 1.0, "exact": True}.items() <= result.json["rows"][0].items()


def test_solve_then_compare(ehdd):
    value = ehdd("solve", "small.toml", "-o", "optimal.npz", "--json").json["value"]
    row = ehdd("compare", "--agent", "optimal.npz", "--json").json["rows"][-1]
    assert (row["policy"], row["value"]) == ("optimal.npz", pytest.approx(value, abs=1e-6))
    assert "n_sensors is 2, not 3" in ehdd("compare", "EHDD-v0", "--agent", "optimal.npz").err
    assert "another scenario" in ehdd("compare", "--agent", "optimal.npz", "--discount", "0.5").out


def test_train_then_compare(ehdd):
    trained = ehdd("train", "small.toml", "--steps", "9000", "--seed", "4", "-o", "run", "--json").json
    assert {"curve.png", "power.png", "regret.png", "model.zip"} <= {path.name for path in Path("run").iterdir()}
    assert ehdd("compare", "--agent", "run", "--json").json["rows"][-1]["score"] == trained["score"]


def test_compare_trains_and_draws(ehdd):
    assert (
        ehdd("compare", "small.toml", "--train", "ppo", "--steps", "5000", "--json").json["rows"][-1]["policy"] == "ppo"
    )
    assert Path("ehdd-training.png").stat().st_size > 10_000


def test_fit_then_replay(ehdd):
    Path("log.csv").write_text("time_s,a,b\n" + "".join(f"{60 * i},{i % 7 * 50},1\n" for i in range(500)))
    assert "--column" in ehdd("fit-harvest", "log.csv").err
    fitted = ehdd(
        "fit-harvest",
        "log.csv",
        "--column",
        "a",
        "--levels",
        "2",
        "--n-sensors",
        "2",
        "--slot-s",
        "120",
        "-o",
        "site.toml",
        "--json",
    )
    assert (fitted.json["step_s"], Scenario.load("site.toml").unit_mw) == (120, 1)
    assert (
        "no ceiling"
        in ehdd("compare", "site.toml", "--replay", "log.csv", "--column", "a", "--episodes", "50", "--no-fusion").out
    )
    assert "written over" in ehdd("fit-harvest", "log.csv", "-o", "log.csv").err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("compare EHDD-v9", "Did you mean 'EHDD-v0'"),
        ("compare absent.toml", "absent.toml: cannot be read"),
        ("compare --snr-db nan", "snr_db.*finite"),
        ("compare --snr-db [1,", "snr_db"),
        ("compare --n-sensors two", "n_sensors"),
        ("compare --channel-levels 10", "jakes"),
        ("compare --agent small.toml", "damaged"),
        ("compare --agent .", "no run.json"),
        ("compare --seed -1", "seed"),
        ("compare --train ppo --plot x.doc", "file type"),
        ("solve --n-sensors 9", "GB.*lookahead"),
        ("solve -o small.toml/p", "cannot be written"),
        ("train --algo trpo", "not a recipe"),
        ("train -o .", "exists already"),
        ("train EHDD-Large-v0 --algo dqn", "joint actions"),
        ("figures 4", "5 to 14"),
        ("sweep small.toml", "small.toml: n_sensors"),
        ("fit-harvest absent.csv", "cannot be read"),
    ],
)
def test_bad_input_gets_one_line(arguments, message, ehdd):
    result = ehdd(*arguments.split())
    assert (result.code, result.out, result.err.count("\n")) == (2, "", 1)
    assert re.match(f"error: .*{message}", result.err)


@pytest.mark.parametrize(("scenario", "field"), [(LONG, "criterion"), (LIMITED, "constraint")])
def test_files_and_commands_carry_the_problem(ehdd, tmp_path, scenario, field):
    scenario.save(tmp_path / "own.toml")
    assert "format_version = 5" in (tmp_path / "own.toml").read_text() and Scenario.load("own.toml") == scenario
    solved = ehdd("solve", "own.toml", "-o", "best.npz", "--json").json
    compared = ehdd("compare", "--agent", "best.npz", "--no-fusion", "--json", "--frontier", "frontier.svg").json
    for record in (solved, compared):
        assert record["format_version"] == 5 and Scenario(**record["scenario"]) == scenario
    assert json.loads(np.load("best.npz")["header"].tobytes())["format_version"] == 5
    assert compared["rows"][-1]["score"] == pytest.approx(1) and (tmp_path / "frontier.svg").exists()
    assert field in ehdd("compare", "own.toml", "--no-fusion", "--csv").out.splitlines()[0]
    (tmp_path / "sweep.toml").write_text(
        'scenarios = ["own.toml"]\nalgorithms = ["q-learning"]\nseeds = [1]\nsteps = 512'
    )
    swept = ehdd("sweep", "sweep.toml", "-o", "out", "--workers", 1, "--json").json
    assert swept["format_version"] == 5 and swept["summary"][0][field] == getattr(scenario, field)


def test_tables_call_a_long_run_value_an_average_reward(ehdd):
    for command in ("solve", "compare"):
        text = ehdd(command, "--n-sensors", 1, "--criterion", "average").out
        assert "average reward" in text.splitlines()[0] and "in the long run" in text


def test_the_optimum_under_a_limit_has_a_table_for_the_nodes(ehdd, tmp_path):
    assert ehdd("solve", "--constraint", "mean", "--power-budget-mw", 2, "--table", "nodes.csv").code == 0
    assert "bold_probability" in (tmp_path / "nodes.csv").read_text().splitlines()[0]


def test_the_flags_of_the_radio(ehdd):
    flags = "--n-sensors 2 --feedback-delay 0 --channel-model independent --airtime-s 1 --no-fusion --json"
    record = json.loads(ehdd("compare", *flags.split()).out)
    assert (record["format_version"], record["rows"][0]["value"]) == (5, pytest.approx(41.368227, abs=2e-6))
