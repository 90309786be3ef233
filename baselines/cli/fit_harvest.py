"""`ehdd fit-harvest`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from baselines.cli import options
from baselines.tables import printable, text_table
from ehdd_gym import traces
from ehdd_gym.errors import InputError
from ehdd_gym.files import check_writable
from ehdd_gym.registry import make_scenario
from ehdd_gym.scenario import Scenario, stored_fields


def fit_harvest(
    file: Annotated[Path, typer.Argument(help="A measured trace.")],
    output: Annotated[Path | None, typer.Option("--output", "-o", help="The scenario file to write.")] = None,
    levels: Annotated[int, typer.Option(help="Harvest levels.")] = 4,
    mean_units: Annotated[float | None, typer.Option(help="Mean harvest a slot.", show_default="3")] = None,
    area_m2: Annotated[float | None, typer.Option(help="A panel's area, instead of --mean-units.")] = None,
    efficiency: Annotated[float | None, typer.Option(help="The panel's efficiency, such as 0.15.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Where to draw the fit.", show_default="beside OUTPUT")] = None,
    scenario: options.ScenarioOption = None,
    as_json: options.AsJson = False,
    column: options.Column = None,
    sheet: options.Sheet = None,
    decimal: options.Decimal = None,
    step_s: options.StepSeconds = None,
    day_first: options.DayFirst = None,
    **fields: Any,
) -> None:
    """Fit a harvest chain to a trace, write it as a scenario, and draw it against the data."""
    for name in {"harvest_units", "harvest_matrix", "harvest_persistence", "trace_scale", "trace_edges"} & set(fields):
        raise InputError(f"{name}: is what the fit sets. Leave it out.")
    plot = plot or (output and output.with_suffix(".png"))
    for path in filter(None, (output, plot)):
        check_writable(path)
        if path.resolve() == file.resolve() or output == plot:
            raise InputError(f"{path}: would be written over. Choose another name.")
    if "slot_s" in fields:
        step_s = Scenario(slot_s=fields.pop("slot_s")).slot_s
    trace = traces.read_trace(file, column, step_s=step_s, decimal=decimal, day_first=day_first, sheet=sheet)
    if "energy_unit_mj" in fields and trace.step_s:
        fields["slot_s"] = trace.step_s
    base = make_scenario(scenario, **fields)
    fit = traces.fit_harvest(trace, levels, mean_units, area_m2=area_m2, efficiency=efficiency, unit_mw=base.unit_mw)
    fitted = fit.scenario(base)
    if output:
        fitted.save(output)
    if plot:
        from baselines.plots.harvest import fit_plot

        fit_plot(trace, fit).save(plot, csv=False)

    figures = {
        "source": trace.source,
        "samples": len(trace.values),
        "step_s": trace.step_s,
        "mean_units": fit.mean_units,
    }
    header = ["level", "from reading", "units", *(f"to {level}" for level in range(levels))]
    rows = [
        [str(level), f"{fit.edges[level]:.4g}", str(fit.harvest_units[level]), *(f"{p:.3f}" for p in row)]
        for level, row in enumerate(fit.harvest_matrix)
    ]
    step = "with no times" if trace.step_s is None else f"{trace.step_s:g} s apart"
    headline = f"{printable(trace.source)}: {len(trace.values):,} samples {step}; {fit.mean_units:.3f} units a slot"
    options.report(as_json, {"scenario": stored_fields(fitted), **figures}, f"{headline}\n{text_table(header, rows)}")
    options.tell(f"The scenario is in {output}, and the picture in {plot}." if output else "Add -o FILE to save it.")
