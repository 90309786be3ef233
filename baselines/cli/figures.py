"""`ehdd figures`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from baselines.cli import options
from baselines.tables import text_table
from ehdd_gym.errors import InputError


def figures(
    numbers: Annotated[
        list[str] | None,
        typer.Argument(help="From 5 to 14; an id or scenario file may be among them.", show_default="all"),
    ] = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write to.")] = Path("figures"),
    quick: Annotated[bool, typer.Option("--quick", help="Three points a curve, with wide intervals.")] = False,
    file_type: Annotated[str, typer.Option("--format", help="png, pdf or svg.")] = "png",
    scenario: options.ScenarioOption = None,
    agent: options.Agents = None,
    as_json: options.AsJson = False,
    **fields: Any,
) -> None:
    """Redo the paper's figures, each as a picture and a CSV; a scenario takes the place of the captions'."""
    from baselines.plots.paper import NUMBERS, check_number, paper_figure
    from baselines.plots.style import check_picture_path

    words = numbers or []
    sources = [word for word in [*words, scenario] if word is not None and not word.isdecimal()]
    if len(sources) > 1:
        raise InputError(f"figures: give figure numbers and at most one scenario, not {sources}.")
    chosen = [int(word) for word in words if word.isdecimal()] or NUMBERS
    paths = {number: output / f"fig{number:02}.{file_type}" for number in chosen}
    for number, path in paths.items():
        check_number(number)
        check_picture_path(path)
    agents, written = options.load_agents(agent), []
    source = sources[0] if sources else next((policy.scenario for policy in agents.values()), None)
    for number, path in paths.items():
        paper_figure(number, source, agents, quick=quick, **fields).save(path)
        written.append({"figure": number, "picture": str(path), "csv": str(path.with_suffix(".csv"))})
    table = text_table(list(written[0]), ([str(cell) for cell in row.values()] for row in written), 3)
    options.report(as_json, {"figures": written}, table)
