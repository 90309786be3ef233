"""The types and ranges of a scenario's fields."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import numpy as np
from pydantic import AfterValidator, Discriminator, Field, Tag

from ehdd_gym.validation import Real, Whole

MAX_SENSORS = 10_000
MAX_BATTERY_UNITS = 1_000
MAX_LEVELS = 64
# One chain for the whole network can be longer. A full matrix of this size still fits in a scenario file.
MAX_SHARED_LEVELS = 512


def depth(value: Any) -> int:
    """How deeply lists are nested."""
    if not isinstance(value, tuple | list):
        return 0
    return 1 + depth(value[0]) if value else 1


def _each_beyond(own_depth: int) -> Discriminator:
    return Discriminator(lambda value: "each" if depth(value) > own_depth else "one")


def _below_one(discount: float) -> float:
    if discount >= 1:
        raise ValueError(
            f'should be less than 1; got {discount:g}. For the long-run mean reward, set criterion="average". '
            "The discount then only sets an episode's length and the recipes' gamma."
        )
    return discount


T = TypeVar("T")
if TYPE_CHECKING:
    # Any of these may be given. It is kept as a tuple.
    _List = Sequence[T] | np.ndarray
else:
    _List = tuple[T, ...]
_ByLevel = Annotated[_List[T], Field(min_length=1, max_length=MAX_LEVELS)]
# The scenario holds a harvest to `MAX_LEVELS` unless it is shared.
_ByHarvestLevel = Annotated[_List[T], Field(min_length=1, max_length=MAX_SHARED_LEVELS)]
_OneOrEach = Annotated[T, Tag("one")] | Annotated[_List[T], Tag("each")]

SensorCount = Annotated[Whole, Field(ge=1, le=MAX_SENSORS)]
BatteryUnits = Annotated[Whole, Field(ge=1, le=MAX_BATTERY_UNITS)]
Units = Annotated[Whole, Field(ge=0, le=10**9)]
LevelCount = Annotated[Whole, Field(ge=1, le=MAX_LEVELS)]
Delay = Annotated[Whole, Field(ge=0, le=1)]
Scale = Annotated[Real, Field(gt=0, le=1e15)]
Amount = Annotated[Real, Field(ge=0, le=1e15)]
Discount = Annotated[Real, Field(ge=0), AfterValidator(_below_one)]
Probability = Annotated[Real, Field(gt=0, lt=1)]
Share = Annotated[Real, Field(ge=0, le=1)]
Decibels = Annotated[Real, Field(ge=-300, le=300)]
Doppler = Annotated[Real, Field(ge=0, le=1e6)]
Signed = Annotated[Real, Field(ge=-1e15, le=1e15)]
Radii = Annotated[_List[Scale], Field(min_length=2, max_length=2)]
HarvestEdges = _ByHarvestLevel[Amount]

# One value for all sensors, or one for each.
PerSensor = Annotated[_OneOrEach[T], _each_beyond(0)]
SensorEdges = Annotated[_OneOrEach[_ByLevel[Amount]], _each_beyond(1)]
SensorUnits = Annotated[_OneOrEach[_ByHarvestLevel[Units]], _each_beyond(1)]
HarvestMatrix = Annotated[_OneOrEach[_ByHarvestLevel[_ByHarvestLevel[Share]]], _each_beyond(2)]
ChannelMatrix = Annotated[_OneOrEach[_ByLevel[_ByLevel[Share]]], _each_beyond(2)]
RewardTable = Annotated[_OneOrEach[_ByLevel[_List[Signed]]], _each_beyond(2)]
