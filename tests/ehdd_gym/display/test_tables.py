"""What a user sees: reprs, notebook tables and pictures, frames, CSV, code pages and the version."""

import csv
import dataclasses
import io
import os
import re
import sys
import tomllib
from html.parser import HTMLParser
from importlib import metadata

import gymnasium as gym
import numpy as np
import pytest
from IPython.core.formatters import DisplayFormatter
from support import ROOT, SMALL, run_python

import baselines
import ehdd_gym
import solvers
from baselines import plots
from ehdd_gym import Scenario, files, traces

AWKWARD_NAME = "=<img src=x onerror=alert(1)> & $x$ λ-café 策"


@pytest.fixture(scope="module")
def comparison():
    return baselines.compare(SMALL, {AWKWARD_NAME: baselines.greedy_policy(SMALL)}, fusion=False)


@pytest.fixture(scope="module")
def run():
    return baselines.train(SMALL, "q-learning", steps=8192, evaluations=8)


def test_every_result_has_a_short_repr(comparison, run):
    trace = traces.Trace(np.tile(np.maximum(np.sin(np.arange(24) / 24 * 2 * np.pi), 0), 30), 3600.0, start_s=0.0)
    fit = traces.fit_harvest(trace, clock=True)
    day = fit.scenario(n_sensors=1, battery_capacity=2)
    wide = Scenario(n_sensors=300, snr_db=np.linspace(0, 5, 300))
    best, team = solvers.solve_optimal(day), solvers.solve_team(SMALL)
    solved = [best, team, team.policies, team.policies[0], solvers.solve_lookahead(day), solvers.solve_suboptimal(day)]
    rules = [getattr(baselines, name)(day) for name in baselines.__all__ if name.endswith("_policy")]
    measured = [measure(best, day) for measure in (solvers.evaluate, solvers.error_probability, solvers.policy_values)]
    envs = [gym.make("EHDD-v0", scenario=wide).unwrapped, ehdd_gym.parallel_env(wide), ehdd_gym.sb3_vec_env(wide)]
    others = [trace, fit, day, wide, solvers.upper_bound(day), solvers.export_mdp(day), comparison["random"]]
    learnt = [run, run.curve, run.model, baselines.ScoreCallback(), plots.power_map(SMALL, {"run": run})]
    for result in solved + rules + measured + envs + others + learnt:
        # A notebook's own printer takes lists and tuples apart, unless their class has a repr.
        for text in (repr(result), DisplayFormatter().format(result, include=["text/plain"])[0]["text/plain"]):
            assert len(text) < 600 and " at 0x" not in text, text[:600]


def test_a_repr_names_what_was_changed():
    scenario = Scenario(n_sensors=2, snr_db=[3, 5], constraint="hard")
    assert eval(repr(scenario)) == scenario
    assert repr(Scenario()) == "Scenario()"
    assert "snr_db=<300 numbers>" in repr(Scenario(n_sensors=300, snr_db=np.linspace(0, 5, 300)))
    assert "n_sensors=2" in repr(gym.make_vec("EHDD-v0", 4, n_sensors=2))
    assert "upper_bound=" in repr(solvers.solve_suboptimal(SMALL))


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, text):
        self.texts.append(text)


def test_a_notebook_shows_a_table_in_which_names_and_notes_stay_text(comparison):
    note = "<script>alert(1)</script>"
    shown = DisplayFormatter().format(dataclasses.replace(comparison, notes=[note]))[0]
    page = Page(shown["text/html"])
    assert set(page.tags) == {"div", "table", "thead", "tbody", "tr", "th", "td", "p"}
    assert page.tags.count("tr") == 1 + len(comparison)
    assert {AWKWARD_NAME, note, f"{comparison['optimal'].value:.4f}"} <= set(page.texts)


def test_a_notebook_shows_a_plot_as_a_picture(run):
    assert plots.power_map(SMALL, {"run": run})._repr_png_().startswith(b"\x89PNG")


def test_a_comparison_contains_its_policies(comparison):
    assert "optimal" in comparison and comparison["random"] in comparison
    assert "team" not in comparison and None not in comparison


def test_frames_have_a_row_for_each_policy_or_point(comparison, run):
    frame = comparison.to_frame()
    assert list(frame.index) == list(frame["policy"]) == [row.policy for row in comparison]
    assert frame.loc["myopic", "score"] == comparison["myopic"].score
    assert frame["error_probability"].dtype == float and frame["error_probability"].isna().all()
    assert frame.attrs["notes"] == comparison.notes
    assert run.curve.to_frame().replace(float("nan"), None).to_dict("records") == run.curve


def test_a_runs_repr_claims_no_more_than_its_curve_holds(run):
    assert f"{run.curve[-1]['steps']:,} steps, score {run.curve[-1]['score']:.4f}," in repr(run)
    unscored = type(run)(run.scenario, run.recipe, run.seed, run.model, [])
    assert repr(unscored) == f"<Run of 'q-learning', seed 0, on {run.scenario!r}>"


def test_a_loaded_run_has_a_frame_too(run, tmp_path):
    run.save(tmp_path / "run")
    assert baselines.load_run(tmp_path / "run").curve.to_frame().equals(run.curve.to_frame())
    assert f'"ehdd-gym": "{ehdd_gym.__version__}"' in (tmp_path / "run" / "run.json").read_text()


def test_a_frame_without_pandas_names_the_extra(comparison, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="traces"):
        comparison.to_frame()


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_a_table_in_a_code_page_is_readable_and_lined_up(comparison, monkeypatch, encoding):
    output = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", output)
    rows = [dataclasses.replace(row, exact=False, error_bound=0.25) for row in comparison]
    print(dataclasses.replace(comparison, rows=rows, notes=[]), flush=True)
    text = output.buffer.getvalue().decode(encoding)
    assert re.search("gap (<=|≤)", text) and re.search(r"(±|\+-) 0.25", text) and "l-caf" in text and "?" not in text
    assert len({len(line) for line in text.splitlines()}) == 1


def test_the_commands_write_no_question_marks_in_a_code_page():
    code = """
import re
import sys
from baselines import cli
commands = [[name, "--help"] for name in ("compare", "solve", "train", "figures", "sweep", "fit-harvest")]
for words in [*commands, ["compare", "--n-sensors", "1", "--no-fusion"], ["solve", "--discount", "≥"]]:
    sys.argv = ["ehdd", *words]
    try:
        cli.main()
    except SystemExit:
        pass
"""
    result = run_python(code, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, encoding="cp1252")
    assert "gap <=" in result.stdout and ">=" in result.stderr and "Traceback" not in result.stderr
    assert "?" not in result.stdout + result.stderr


def test_csv_holds_the_rows_of_the_json(ehdd, run):
    run.save("=run")
    arguments = ("compare", "--agent", "=run", "--no-fusion")
    printed, record = ehdd(*arguments, "--csv"), ehdd(*arguments, "--json").json
    rows = list(csv.DictReader(io.StringIO(printed.out)))
    assert [list(row) for row in rows] == [list(row) for row in record["rows"]]
    assert [float(row["value"]) for row in rows] == [row["value"] for row in record["rows"]]
    assert (rows[-1]["policy"], rows[-1]["error_probability"]) == ("'=run", "")
    assert all(note in printed.err for note in record["notes"])
    refused = ehdd("compare", "--csv", "--json")
    assert refused.code == 2 and "--csv" in refused.err


def test_a_policy_under_the_name_of_a_table_is_saved_with_a_warning(ehdd):
    result = ehdd("solve", "--n-sensors", 1, "-o", "x.csv")
    assert result.code == 0 and "zip" in result.err and "--table" in result.err
    assert solvers.load_policy("x.csv").scenario.n_sensors == 1
    assert ehdd("solve", "--n-sensors", 1, "-o", "x.npz").err.count("warning") == 0


def test_a_file_that_another_program_holds_is_kept(tmp_path, monkeypatch):
    def as_on_windows(draft, target):
        raise PermissionError(13, "Access is denied")

    (tmp_path / "table.csv").write_text("old")
    monkeypatch.setattr(os, "replace", as_on_windows)
    with pytest.raises(ehdd_gym.InputError, match="Close it in any other program"):
        files.write_text(tmp_path / "table.csv", "new")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("table.csv", "old")]


def test_the_version_stands_once_and_the_citations_have_it(ehdd):
    version = ehdd_gym.__version__
    assert ehdd("--version").out == f"ehdd-gym {version}\n"
    assert metadata.version("ehdd-gym") == version
    assert "version" not in tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert re.findall(r"^version: (.*)", (ROOT / "CITATION.cff").read_text(encoding="utf-8"), re.M) == [version]
    assert re.findall(r"version = \{(.*)\}", (ROOT / "README.md").read_text(encoding="utf-8")) == [version]
