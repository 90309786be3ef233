"""A stored run's learning curve. A sweep's is in the recipe's run.json, and the suite's in score.json."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, NonNegativeInt, ValidationError

from baselines.agents.runs import read_record
from ehdd_gym.errors import InputError
from ehdd_gym.files import FORMAT_VERSION, MAX_SETTINGS_BYTES, check_version, read_bytes
from ehdd_gym.scenario import Scenario

FORMAT, SCORE_FILE = "ehdd-suite-run", "score.json"


class _Point(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False, extra="allow")

    steps: NonNegativeInt
    seconds: float
    cpu_seconds: float
    value: float | None
    error_bound: float | None
    exact: bool | None
    score: float | None
    score_error: float | None = None  # It is new in version 5.
    mean_power_mw: float | None = None  # Before that, this and the next stood only under a limit on the mean power.
    kept_limit: bool | None = None


class _LastPoint(_Point):
    score: float
    note: str
    earlier: list[_Point] = []


def score_file(points: list[dict[str, Any]], note: str) -> dict[str, bytes]:
    *earlier, last = points
    if last["score"] is None:
        raise InputError(note if last["value"] is None else "no policy beats random here, so none has a score")
    record = {"format": FORMAT, "format_version": FORMAT_VERSION, **last, "note": note, "earlier": earlier}
    return {SCORE_FILE: json.dumps(record, indent=1).encode()}


def json_in(file: Path) -> dict[str, Any]:
    """It is empty if the file is damaged or missing."""
    try:
        return dict(json.loads(read_bytes(file, MAX_SETTINGS_BYTES)))
    except (ValueError, TypeError, RecursionError):
        return {}


def curve_in_score_file(folder: Path, scenario: Scenario) -> list[dict[str, Any]]:
    record = json_in(file := folder / SCORE_FILE)
    check_version(record.pop("format_version", FORMAT_VERSION), file)
    with suppress(ValidationError):
        if record.pop("format", None) == FORMAT and (
            record.get("mean_power_mw") is not None or scenario.constraint != "mean"
        ):
            last = _LastPoint.model_validate(record).model_dump()
            return [*last.pop("earlier"), last]
    raise InputError(f"{file}: is damaged, or is not the record of a run of the suite.")


def curve_of_run(folder: Path) -> list[dict[str, Any]]:
    try:
        return [_Point.model_validate(point).model_dump() for point in read_record(folder)["curve"]]
    except (ValidationError, TypeError):
        raise InputError(f"{folder}: its learning curve is damaged.") from None
