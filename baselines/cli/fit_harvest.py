"""`ehdd fit-harvest`."""

from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Annotated, Any

import typer

from baselines.cli import options
from ehdd_gym import traces
from ehdd_gym.display.tables import printable, text_table
from ehdd_gym.errors import InputError
from ehdd_gym.field_types import MAX_SHARED_LEVELS
from ehdd_gym.paths import check_outputs, note_input
from ehdd_gym.scenario import Scenario


def _chain_table(fit: traces.HarvestFit) -> str:
    header = ["level", "from reading", "units", *(f"to {level}" for level in range(len(fit.edges)))]
    rows = [
        [str(level), f"{fit.edges[level]:.4g}", str(fit.harvest_units[level]), *(f"{p:.3f}" for p in row)]
        for level, row in enumerate(fit.harvest_matrix)
    ]
    return text_table(header, rows)


def _clock_table(fit: traces.HarvestFit) -> str:
    rows = []
    for time_s, group in groupby(enumerate(fit.times_s or ()), key=itemgetter(1)):
        levels = [level for level, _ in group]
        edges = ", ".join(f"{fit.edges[level]:.4g}" for level in levels)
        units = ", ".join(str(fit.harvest_units[level]) for level in levels)
        rows.append([traces.spell_time_of_day(time_s), ", ".join(map(str, levels)), edges, units])
    return text_table(["time", "levels", "from readings", "units"], rows, text_columns=4)


def fit_harvest(
    file: Annotated[Path, typer.Argument(help="A measured trace.")],
    output: Annotated[Path | None, typer.Option("--output", "-o", help="The scenario file to write.")] = None,
    levels: Annotated[int, typer.Option(help="Harvest levels; with --clock, for each time of day.")] = 4,
    clock: Annotated[bool, typer.Option("--clock", help="Give the chain a time of day, and one sun.")] = False,
    mean_units: Annotated[float | None, typer.Option(help="Mean harvest a slot.", show_default="3")] = None,
    area_m2: Annotated[float | None, typer.Option(help="A panel's area, instead of --mean-units.")] = None,
    efficiency: Annotated[float | None, typer.Option(help="The panel's efficiency, such as 0.15.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Where to draw the fit.", show_default="beside OUTPUT")] = None,
    style: options.PictureStyle = None,
    scenario: options.ScenarioOption = None,
    as_json: options.AsJson = False,
    column: options.Column = None,
    time: options.Time = None,
    sheet: options.Sheet = None,
    decimal: options.Decimal = None,
    step_s: options.StepSeconds = None,
    day_first: options.DayFirst = None,
    missing: options.Missing = None,
    missing_is_dark: options.MissingIsDark = False,
    **fields: Any,
) -> None:
    """Fit a harvest chain to a trace, write it as a scenario, and draw it against the data."""
    if style and not (plot or output):
        raise InputError("--style: applies only to a picture. Add --plot or -o.")
    is_named, plot = plot is not None, plot or (output and output.with_suffix(".png"))
    # The outputs are checked before a long trace is read, so the inputs are named here.
    note_input(file)
    if scenario:
        note_input(scenario)
    check_outputs({"--plot": plot, "--output": output})
    if plot:
        options.check_plot(plot, is_named)
    asks_for_slot = "slot_s" in fields
    slot_s = Scenario(slot_s=fields.pop("slot_s")).slot_s if asks_for_slot else None
    if not clock:
        step_s, slot_s = slot_s or step_s, None
    elif slot_s is None and step_s and step_s >= levels * traces.DAY_S / MAX_SHARED_LEVELS:
        # A finer step than that would make too many levels, and only evens out the file's times.
        slot_s = step_s
    trace = traces.read_trace(
        file,
        column,
        time=time or None,
        step_s=step_s,
        decimal=decimal,
        day_first=day_first,
        sheet=sheet,
        missing=missing or (),
        missing_is_dark=missing_is_dark,
    )
    fitted_slot_s = slot_s or (traces.default_slot_s(trace) if clock else trace.step_s)
    base = traces.with_slot(fitted_slot_s, scenario, fields | ({"slot_s": fitted_slot_s} if asks_for_slot else {}))
    fit = traces.fit_harvest(
        trace,
        levels,
        mean_units,
        area_m2=area_m2,
        efficiency=efficiency,
        unit_mw=1.0 if area_m2 is None else base.energy_unit_mj / base.slot_s,
        clock=clock,
        slot_s=slot_s,
    )
    fitted = fit.scenario(base, **fields)
    if output:
        fitted.save(output)
    if plot:
        from baselines.plots.harvest import fit_plot

        fit_plot(trace, fit).save(plot, csv=False, style=style)

    figures = {
        "source": trace.source,
        "samples": len(trace.values),
        "step_s": trace.step_s,
        "missing_share": trace.missing_share,
        "mean_units": fit.mean_units,
    }
    slot = f" of {fit.step_s:g} s" if fit.step_s else ""
    headline = f"{printable(trace)}.\nThe chain harvests {fit.mean_units:.3f} units a slot{slot}."
    table = _clock_table(fit) if clock else _chain_table(fit)
    options.report(as_json, {"scenario": fitted.to_dict(), **figures}, f"{headline}\n{table}")
    if not clock and traces.has_daily_cycle(trace):
        options.tell("The trace has a clear daily cycle, which this chain leaves out. Add --clock to model it.")
    options.tell(f"The scenario is in {output}, and the picture in {plot}." if output else "Add -o FILE to save it.")
