"""`ehdd sweep`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from baselines.cli import options


def sweep(
    file: Annotated[Path, typer.Argument(help="A sweep file.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The results' folder.", show_default="sweeps/FILE'S NAME")
    ] = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    style: options.PdfStyle = None,
    as_json: options.AsJson = False,
    **fields: Any,
) -> None:
    """Train each algorithm on each scenario and seed. Run it again to resume; it exits with 1 if any run failed."""
    from baselines.experiments.sweep import run_sweep

    folder = output or Path("sweeps") / file.stem
    result = run_sweep(file, folder, workers=workers, scheduler=scheduler, style=style, **fields)
    options.report(as_json, result.to_dict(), str(result))
    options.tell(f"The report is in {folder}.")
    if result.failures:
        raise typer.Exit(1)
