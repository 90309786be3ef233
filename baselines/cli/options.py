"""Arguments that the subcommands share, among them a flag for every scenario field."""

import functools
import inspect
import json
from collections.abc import Callable, Collection, Iterable
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import solvers
from baselines.agents.recipes import RecipeChanges
from baselines.agents.runs import load_run
from baselines.policies.references import RESERVED_NAMES, TEAM_ROW
from ehdd_gym.display.styles import checked_style
from ehdd_gym.errors import InputError
from ehdd_gym.progress import Progress
from ehdd_gym.registry import ScenarioLike, make_own_env, make_scenario, own_spec
from ehdd_gym.scenario import Scenario
from solvers.core.hints import EnvLike

DEFAULT_ID = "EHDD-v0"
_SCENARIO_HELP = "A registered id (module:id for your own) or a scenario file."
_LIST_FIELDS = ("harvest_units", "channel_thresholds", "trace_edges", "trace_times_s")
_TRUTH_WORDS = ("true", "false", "yes", "no", "on", "off", "1", "0")
_TRACE_PANEL = "Reading the trace (needed only where a message asks)"
# A command's steps make one job, so that several short ones do not add up to a long silence.
_until_the_report = ExitStack()

ScenarioArgument = Annotated[str | None, typer.Argument(help=_SCENARIO_HELP, show_default=DEFAULT_ID)]
ScenarioOption = Annotated[str | None, typer.Option(help=_SCENARIO_HELP)]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]
Seed = Annotated[int, typer.Option(help="Seed for training and simulation.")]
Steps = Annotated[int | None, typer.Option(help="Env steps to train for.", show_default="the recipe's")]
Reward = Annotated[
    str | None, typer.Option(help="Learn from the expected reward, or the sampled one.", show_default="expected")
]
Simulate = Annotated[bool, typer.Option("--simulate", help="Simulate values: quicker from 4 sensors.")]
Agents = Annotated[list[Path] | None, typer.Option(help="A saved run or policy file to add. May be repeated.")]
PictureStyle = Annotated[
    str | None, typer.Option(help="Draw for a paper: one-column or two-column.", callback=checked_style)
]
PdfStyle = Annotated[
    str | None, typer.Option(help="Also draw PDFs for a paper: one-column or two-column.", callback=checked_style)
]
Workers = Annotated[int | None, typer.Option(help="Local processes.", show_default="one a core")]
Scheduler = Annotated[str | None, typer.Option(help="A Dask scheduler's address.")]
Column = Annotated[str | None, typer.Option(help="Name, or position from 0.", rich_help_panel=_TRACE_PANEL)]
Time = Annotated[
    list[str] | None,
    typer.Option(help="The column of times; several as date,clock; or none.", rich_help_panel=_TRACE_PANEL),
]
Sheet = Annotated[str | None, typer.Option(help="A workbook's sheet.", rich_help_panel=_TRACE_PANEL)]
Decimal = Annotated[str | None, typer.Option(help="The decimal mark: . or ,", rich_help_panel=_TRACE_PANEL)]
StepSeconds = Annotated[
    float | None, typer.Option(help="The step, or the slot to average into, in s.", rich_help_panel=_TRACE_PANEL)
]
Missing = Annotated[
    list[str] | None,
    typer.Option(help="A word or number for a missing reading. May be repeated.", rich_help_panel=_TRACE_PANEL),
]
MissingIsDark = Annotated[
    bool, typer.Option("--missing-is-dark", help="Take missing readings as 0.", rich_help_panel=_TRACE_PANEL)
]
DayFirst = Annotated[
    bool | None, typer.Option("--day-first/--month-first", help="The dates' order.", rich_help_panel=_TRACE_PANEL)
]


def _parse(name: str, text: str) -> Any:
    """A word, a number, `none`, `1,2,3` or JSON such as `[[0,1],[0,2]]`. The scenario checks the result."""
    if text.lower() in ("none", "null"):
        return None
    try:
        value = json.loads(f"[{text}]")
    except (ValueError, RecursionError):
        if "[" in text:
            raise InputError(f"{name}: {text!r} is not a list. Write it as 1,2,3 or [[0,1],[0,2]].") from None
        value = text.split(",")
    is_single = len(value) == 1 and (name not in _LIST_FIELDS or isinstance(value[0], list))
    return value[0] if is_single else value


class ScenarioCommand(TyperCommand):
    """Lets `--shared-harvest` stand alone, as a switch, as well as take a value as every other field's flag does."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words = [
            f"{word}=true" if word == "--shared-harvest" and following.lower() not in _TRUTH_WORDS else word
            for word, following in pairwise([*args, ""])
        ]
        return super().parse_args(ctx, words)


def with_scenario_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Turn a command's `**fields` into one option for each `Scenario` field."""

    @functools.wraps(command)
    def run(**given: Any) -> None:
        texts = {name: given.pop(name) for name in Scenario.model_fields}
        with _until_the_report:
            _until_the_report.enter_context(Progress("Working"))
            command(**given, **{name: _parse(name, text) for name, text in texts.items() if text is not None})

    *own, _ = inspect.signature(command).parameters.values()
    for name, field in Scenario.model_fields.items():
        option = typer.Option(help=field.description, metavar="X", rich_help_panel="Scenario fields (lists as 1,2,3)")
        own.append(
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[str | None, option]
            )
        )
    run.__signature__ = inspect.Signature(own)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in own}
    return run


def named_env(source: ScenarioLike, **fields: Any) -> EnvLike:
    """The scenario; or, for a user's own id, its env, so that whatever else the id names is not lost."""
    spec = own_spec(source)
    return make_scenario(source, **fields) if spec is None else make_own_env(spec, **fields)


def reward_change(reward: str | None) -> RecipeChanges:
    """Nothing where the flag is not given, so that an id which names its own reward keeps it."""
    return {} if reward is None else {"reward": reward}


def load_agents(paths: list[Path] | None, taken: Collection[str | None] = ()) -> dict[str, Any]:
    """Each under its file's name, or under more of its path where that is in use."""
    agents: dict[str, Any] = {}
    for path in paths or []:
        choices = (path.resolve().name if path.is_dir() else path.stem, str(path), f"{path} ({len(agents) + 1})")
        name = next(name for name in choices if name not in (*RESERVED_NAMES, TEAM_ROW, *taken, *agents))
        agents[name] = load_run(path) if path.is_dir() else solvers.load_policy(path)
    return agents


def is_given(context: typer.Context, option: str) -> bool:
    """Whether the user gave it, which its value does not tell if that is the default."""
    source = context.get_parameter_source(option)
    return source is not None and source.name != "DEFAULT"


def check_applies(context: typer.Context, names: Iterable[str], applies: bool, where: str) -> None:
    """Refuse an option that was given and would have no effect."""
    for name in names:
        if not applies and is_given(context, name):
            raise InputError(f"--{name.replace('_', '-')}: applies only {where}.")


def check_plot(path: Path, is_named: bool) -> None:
    """A picture that `--plot` did not name replaces only one of our own."""
    from ehdd_gym.display.pictures import check_picture_path, check_unnamed_picture

    if is_named:
        check_picture_path(path)
    else:
        check_unnamed_picture(path, "name the picture with --plot")


def report(as_json: bool, record: dict[str, Any], text: str) -> None:
    _until_the_report.close()
    print(json.dumps(record, indent=1) if as_json else text)


def tell(message: str) -> None:
    typer.echo(message, err=True)
