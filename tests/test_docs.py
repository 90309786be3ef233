"""Runs the examples in the README, docs/ and the notebook, and checks their tables and links."""

import pkgutil
import re
import runpy
import shlex
from importlib import resources
from itertools import pairwise
from types import SimpleNamespace

import nbformat
import pytest
from markdown_it import MarkdownIt
from nbclient import NotebookClient
from support import PUBLIC_PACKAGES, ROOT

from baselines.experiments.sweep_plan import read_plan
from ehdd_gym import SUITE, Scenario
from ehdd_gym.registry import PRESETS

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
ID_PAGES = SimpleNamespace(**runpy.run_path(str(ROOT / "docs" / "make_id_pages.py")))
NOTEBOOK = ROOT / "examples" / "tour.ipynb"
# Shortens the documented commands and examples without changing what they exercise.
SHORTER = {"train": "--steps 4096 --n-sensors 2", "figures": "6 --quick"}
SHORTER |= {"compare": "--no-fusion --n-sensors 2 --episodes 64"}
SHORTER |= {"solve": "--n-sensors 1", "suite": "--steps 10000 --seeds 1 --id EHDD-Wake-v0"}
SHORTER_PYTHON = {
    "steps=500_000": "steps=4096",
    "steps=2_000_000": "steps=4096",
    "in (4, 8, 16, 24)": "in (4,)",
    "in (7, 28, 112, 365)": "in (7,)",
    "steps=10_000, seeds=5": "steps=1000, seeds=1, ids={'n_sensors': 2}",
    "64_000": "3_200",
    "steps=100_000, seeds=5": "steps=2000, seeds=1, ids='EHDD-Wake-v0'",
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.fixture
def trace_file(tmp_path):
    (tmp_path / "site.csv").write_bytes((resources.files("pvlib") / "data" / "723170TYA.CSV").read_bytes())


# The example of a suite id's page is run in ehdd_gym/test_suite.py, which has that id's table of rewards at hand.
@pytest.mark.usefixtures("trace_file", "quick_planner")
@pytest.mark.filterwarnings("ignore::ehdd_gym.ChangedProblemWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") and page.stem not in SUITE], ids=lambda page: page.name
)
def test_python_examples(page, tmp_path, monkeypatch):
    # The SLURM example needs a cluster.
    code = "\n".join(block for block in blocks(page, "python") if "SLURM" not in block)
    for long, short in SHORTER_PYTHON.items():
        code = code.replace(long, short)
    # The ids are registered in this process already, but a reader's needs an import for that.
    assert '("EHDD-' not in code or re.search(r"^(import|from) (ehdd_gym|solvers|baselines)", code, re.M)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "example.py").write_text(code, encoding="utf-8")
    runpy.run_path("example.py", run_name="__main__")


@pytest.mark.usefixtures("trace_file", "quick_planner", "jobs_in_this_process")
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


def test_the_notebook_runs_and_shows_its_tables_and_pictures(tmp_path):
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    NotebookClient(notebook, timeout=180, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    kinds = [kind for output in outputs for kind in output.get("data", {})]
    assert (kinds.count("text/html"), kinds.count("image/png")) == (4, 3)
    printed = "".join(output.get("text", "") for output in outputs)
    regret, shortfall = re.findall(r"(?:summed regret|shortfall) +(\S+)", printed)
    assert regret == shortfall and "Warning" not in printed


def markdown_of(page):
    if page == NOTEBOOK:
        return "\n\n".join(cell.source for cell in nbformat.read(page, 4).cells if cell.cell_type == "markdown")
    return page.read_text(encoding="utf-8")


def tokens_of(text):
    return MarkdownIt().enable("table").parse(text)


def faulty_table_lines(text):
    """Those that start like a row but are in no table, and those in a table that lack its number of cells."""
    lines, tokens = text.splitlines(), tokens_of(text)
    widths = [len(re.findall(r"(?<!\\)\|", line)) for line in lines]
    tables = [range(*token.map) for token in tokens if token.type == "table_open"]
    sound = {row for table in tables for row in table if widths[row] == widths[table[0]]}
    rows = {row for row, line in enumerate(lines) if line.startswith("|")}.union(*tables)
    return [lines[row] for row in sorted(rows - sound)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_tables_render_with_all_their_cells(page):
    assert faulty_table_lines(markdown_of(page)) == []


@pytest.mark.parametrize("rest", ["|---|\n| 1 | 2 |", "|---|---|\n| 1 |", "|---|---|\n| |x| | 2 |", "|---|---|\nText."])
def test_a_faulty_table_is_noticed(rest):
    assert faulty_table_lines(f"| a | b |\n{rest}")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_wrapped_line_starts_a_list(page):
    """A sentence that goes on with "1)" or "+" at the start of a line would be cut in two."""
    lines = markdown_of(page).splitlines()
    starts = [token.map[0] for token in tokens_of(markdown_of(page)) if token.type.endswith("list_open")]
    assert [lines[row] for row in starts if lines[row - 1] and not lines[row - 1].endswith((":", "."))] == []


@pytest.mark.parametrize("page", [*PAGES, NOTEBOOK], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    parts = [part for token in tokens_of(markdown_of(page)) for part in token.children or []]
    assert [part.content for part in parts if part.type == "text" and "](" in part.content] == []
    links = [part.attrGet("href") or part.attrGet("src") for part in parts if part.type in ("link_open", "image")]
    for path, _, anchor in (link.partition("#") for link in links if not link.startswith("http")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            tokens = tokens_of(markdown_of(target))
            titles = [after.content for token, after in pairwise(tokens) if token.type == "heading_open"]
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_files_that_a_page_names_exist(page):
    named = re.findall(r"\b(?:ehdd_gym|solvers|baselines|benchmarks|tests)/[\w/]+\.(?:py|toml)", markdown_of(page))
    assert [path for path in named if not (ROOT / path).exists()] == []


@pytest.mark.parametrize("env_id", PRESETS)
def test_an_ids_page_is_what_its_scenario_gives(env_id):
    text = markdown_of(ROOT / "docs" / "ids" / f"{env_id}.md")
    # The suite's optima are held to their pages in ehdd_gym/test_suite.py, which solves them.
    stated = text.partition("## The optimum\n\n")[2].partition("\n\n")[0]
    assert text == ID_PAGES.page(env_id, stated if env_id in SUITE else ID_PAGES.describe_optimum(env_id))
    assert markdown_of(ROOT / "docs" / "ids.md") == ID_PAGES.overview()


def test_the_reference_lists_every_public_name():
    reference = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs" / "api").glob("*.rst"))
    names = [f"{package}.{name}" for package in PUBLIC_PACKAGES for name in pkgutil.resolve_name(package).__all__]
    assert [name for name in names if not re.search(rf":: {name}\b", reference)] == []


def test_every_field_is_documented():
    text = (ROOT / "docs" / "model.md").read_text(encoding="utf-8")
    assert [name for name in Scenario.model_fields if f"`{name}`" not in text] == []
