"""The `ehdd` command. Results go to standard output, and progress and errors to standard error."""

import atexit
import gc
import io
import sys
import warnings
from typing import Annotated, Any

import typer

from baselines.cli import compare, figures, fit_harvest, solve, suite, sweep, train
from baselines.cli.interrupt import INTERRUPTED_STATUS, ending_soon_after_ctrl_c
from baselines.cli.options import ScenarioCommand, with_scenario_flags
from ehdd_gym import __version__
from ehdd_gym.display.tables import printable
from ehdd_gym.errors import InputError, MissingExtraError
from ehdd_gym.paths import protecting_inputs
from ehdd_gym.text import SPELL_IN_ASCII

app = typer.Typer(
    help="Energy-harvesting distributed detection: a reinforcement-learning benchmark with a known right answer.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (compare.compare, solve.solve, train.train, figures.figures, sweep.sweep, fit_harvest.fit_harvest):
    app.command(cls=ScenarioCommand)(with_scenario_flags(command))
app.command()(suite.suite)  # Its ids are fixed, so it has no flags for a scenario's fields.


def _show_version(is_wanted: bool) -> None:
    if is_wanted:
        print(f"ehdd-gym {__version__}")
        raise typer.Exit


@app.callback()
def _options_of_all(
    version: Annotated[bool, typer.Option("--version", help="Show the version.", callback=_show_version)] = False,
) -> None:
    pass


def _show_warning(message: Any, *where: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main() -> None:
    warnings.showwarning = _show_warning
    # What has been imported stays until the end, so the collector need not search it again and again.
    gc.freeze()
    atexit.register(gc.freeze)  # Nor need it search those when the process ends.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_IN_ASCII)  # A code page lacks some signs.
    try:
        with ending_soon_after_ctrl_c(), protecting_inputs():
            app(prog_name="ehdd")
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED_STATUS)
    except (InputError, MissingExtraError, OSError) as error:
        print(f"error: {printable(error)}", file=sys.stderr)
        sys.exit(2)
