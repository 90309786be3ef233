"""Pydantic models whose failures read as one plain message."""

import reprlib
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from ehdd_gym.errors import InputError, suggest


def _refuse_flags(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"give a number, not {value}.")
    return value


Real = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_refuse_flags)]
Whole = Annotated[int, BeforeValidator(_refuse_flags)]


def plain(value: Any) -> Any:
    """Nested tuples of Python values, from lists, ranges and NumPy values."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    return tuple(plain(item) for item in value) if isinstance(value, list | tuple | range) else value


class Checked(BaseModel):
    """An immutable record that raises `InputError`."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    def __init__(self, /, **fields: Any) -> None:
        known = type(self).model_fields
        for name in fields:
            if name not in known:
                raise InputError(f"{name}: is not a known field. {suggest(name, known)}")
        try:
            super().__init__(**{name: plain(value) for name, value in fields.items()})
        except ValidationError as failure:
            raise InputError(_describe(failure.errors()[0])) from None


def _describe(error: Any) -> str:
    place = "".join(f"[{part}]" for part in error["loc"][1:] if isinstance(part, int))
    field = f"{error['loc'][0]}{place}: " if error["loc"] else ""
    if error["type"] == "value_error":
        return f"{field}{error['ctx']['error']}"
    if error["type"] == "missing":
        return f"{field}is missing. Add it."
    demand = error["msg"].replace("Input should", "should").replace("a valid tuple", "a list")
    demand = demand.replace("Tuple", "the list").replace(" after validation", "")
    return f"{field}{demand}; got {reprlib.repr(error['input'])}."
