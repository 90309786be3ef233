"""Runs the examples in the README and docs/."""

import re
import shlex
from importlib import resources

import pytest
from support import ROOT, run_python

from baselines.sweeps.plan import read_plan
from ehdd_gym import Scenario

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
# Shortens the documented commands and examples without changing what they exercise.
SHORTER = {"train": "--steps 4096 --n-sensors 2", "figures": "5 --quick", "compare": "--no-fusion --n-sensors 2"}
SHORTER["solve"] = "--n-sensors 1"
SHORTER_PYTHON = {"steps=500_000": "steps=4096", "in (4, 8, 16, 24)": "in (4,)", "64_000": "3_200"}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.fixture
def trace_file(tmp_path):
    (tmp_path / "site.csv").write_bytes((resources.files("pvlib") / "data" / "723170TYA.CSV").read_bytes())


@pytest.mark.usefixtures("trace_file")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples(page, tmp_path):
    # The SLURM example needs a cluster.
    code = "\n".join(block for block in blocks(page, "python") if "SLURM" not in block)
    for long, short in SHORTER_PYTHON.items():
        code = code.replace(long, short)
    result = run_python(code, cwd=tmp_path)
    assert result.returncode == 0, result.stderr


@pytest.mark.usefixtures("trace_file")
def test_commands(ehdd, tmp_path):
    (tmp_path / "sweep.toml").write_text(
        'scenarios = ["EHDD-Pair-v0"]\nalgorithms = ["q-learning"]\nseeds = [0]\nsteps = 9'
    )
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [
        shlex.split(part, comments=True)[1:] for line in lines for part in line.split("&& ") if part.startswith("ehdd ")
    ]
    assert len(commands) > 6
    for command in commands:
        shorter = SHORTER.get(command[0], "").split() + ["--steps", "4096"] * ("--train" in command)
        result = ehdd(*command, *shorter)
        assert result.code == 0, (command, result.err)


def test_toml_examples(tmp_path):
    examples = [text for page in PAGES for text in blocks(page, "toml")]
    assert len(examples) == 2
    for text in examples:
        (tmp_path / "example.toml").write_text(text)
        assert (read_plan if "algorithms" in text else Scenario.load)(tmp_path / "example.toml")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_every_field_is_documented():
    text = (ROOT / "docs" / "model.md").read_text(encoding="utf-8")
    assert [name for name in Scenario.model_fields if f"`{name}`" not in text] == []
