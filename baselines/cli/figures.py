"""`ehdd figures`."""

from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from baselines.cli import options
from baselines.experiments.processes import in_processes
from ehdd_gym.display.tables import text_table
from ehdd_gym.errors import InputError
from ehdd_gym.progress import Progress
from ehdd_gym.registry import ScenarioLike
from ehdd_gym.resources import core_count
from solvers.adapters.target import inspect_env


def figures(
    numbers: Annotated[
        list[str] | None,
        typer.Argument(help="From 5 to 14; an id or scenario file may be among them.", show_default="all"),
    ] = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write to.")] = Path("figures"),
    quick: Annotated[bool, typer.Option("--quick", help="Three points a curve, with wide intervals.")] = False,
    file_type: Annotated[str, typer.Option("--format", help="png, pdf or svg.")] = "png",
    style: options.PictureStyle = None,
    scenario: options.ScenarioOption = None,
    agent: options.Agents = None,
    as_json: options.AsJson = False,
    **fields: Any,
) -> None:
    """Redo the paper's figures, each as a picture and a CSV; a scenario takes the place of the captions'."""
    from baselines.plots.paper import (
        AGAINST_DISCOUNT,
        NO_DISCOUNT_TO_VARY,
        NUMBERS,
        check_number,
        paper_figure,
        varied_in,
    )
    from ehdd_gym.display.pictures import check_csv_beside, check_unnamed_picture

    words = numbers or []
    sources = [word for word in [*words, scenario] if word is not None and not word.isdecimal()]
    if len(sources) > 1:
        raise InputError(f"figures: give figure numbers and at most one scenario, not {sources}.")
    chosen = [int(word) for word in words if word.isdecimal()] or NUMBERS
    paths = {number: output / f"fig{number:02}.{file_type}" for number in chosen}
    agents = options.load_agents(agent)
    source = sources[0] if sources else next((policy.scenario for policy in agents.values()), None)
    is_long_run = _is_long_run(source, fields)  # This reads the scenario, which no output may then replace.
    for number, path in paths.items():
        check_number(number)
        check_unnamed_picture(path, "choose another folder")
        check_csv_beside(path, "choose another folder")
    if len(paths) > 1 and AGAINST_DISCOUNT in paths and is_long_run:
        options.tell(f"{NO_DISCOUNT_TO_VARY} It is left out.")
        del paths[AGAINST_DISCOUNT]
    workers = min(len(paths), core_count())
    # Only the captions' scenarios are known to fit in memory side by side.
    if source is None and not fields and workers > 1:
        _draw_in_parallel(paths, quick, style, workers)
    else:
        for number, path in paths.items():
            # A field that only some of the figures vary takes effect in the others.
            left_out = set() if agents else varied_in(number) - set.intersection(*map(varied_in, paths))
            own = {name: value for name, value in fields.items() if name not in left_out}
            paper_figure(number, source, agents, quick=quick, **own).save(path, style=style)
    written = [{"figure": n, "picture": str(path), "csv": str(path.with_suffix(".csv"))} for n, path in paths.items()]
    table = text_table(list(written[0]), ([str(cell) for cell in row.values()] for row in written), 3)
    options.report(as_json, {"figures": written}, table)


def _is_long_run(source: ScenarioLike | None, fields: dict[str, Any]) -> bool:
    own = "discounted" if source is None else inspect_env(source).scenario.criterion
    return fields.get("criterion", own) == "average"


def _draw_in_parallel(paths: dict[int, Path], quick: bool, style: str | None, workers: int) -> None:
    """A figure that fails does not stop the others."""
    options.tell(f"Drawing {len(paths)} figures in {workers} processes.")
    # The later figures take longest, so they start first.
    started = in_processes(partial(_draw, quick=quick, style=style), sorted(paths.items(), reverse=True), workers)
    failures = {}
    with closing(started) as finished, Progress("Drawing") as progress:
        for done, ((number, _), error) in enumerate(finished, 1):
            progress.update(done / len(paths), f"{done} of {len(paths)} figures")
            if error:
                failures[number] = error
    if failures:
        causes = "; ".join(f"figure {number} was not drawn: {error}" for number, error in sorted(failures.items()))
        again = " ".join(map(str, sorted(failures)))
        raise ChildProcessError(f"{causes}. The others are saved. To try again, run: ehdd figures {again}")


def _draw(figure: tuple[int, Path], quick: bool, style: str | None) -> None:
    from baselines.plots.paper import paper_figure

    number, path = figure
    paper_figure(number, quick=quick).save(path, style=style)
