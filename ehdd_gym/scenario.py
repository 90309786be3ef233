"""The decision problem: its fields, their checks, and its TOML file."""

import inspect
import math
import reprlib
from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ehdd_gym.errors import InputError, TooLargeError, warn
from ehdd_gym.field_types import (
    MAX_LEVELS,
    MAX_SHARED_LEVELS,
    Amount,
    BatteryUnits,
    ChannelMatrix,
    Decibels,
    Delay,
    Discount,
    Doppler,
    HarvestEdges,
    HarvestMatrix,
    LevelCount,
    PerSensor,
    Probability,
    Radii,
    RewardTable,
    Scale,
    SensorCount,
    SensorEdges,
    SensorUnits,
    Share,
    Signed,
    Units,
    depth,
)
from ehdd_gym.field_use import check_in_use, check_table_still_holds, is_whole_record, unused_fields
from ehdd_gym.files import read_toml, write_settings
from ehdd_gym.paths import PathLike
from ehdd_gym.quantizer import check_doppler, quantizer_edges, threshold_edges
from ehdd_gym.table_checks import check_chain, check_clock, check_reward_table, rises_from_zero
from ehdd_gym.text import short_repr
from ehdd_gym.validation import Checked, plain

# Earlier files may set a field that has no effect, and they still open.
_FIRST_STRICT_VERSION = 5
MAX_TABLE_ENTRIES = 5_000_000
_LARGE_FIELDS = ("harvest_matrix", "channel_matrix", "reward_table")

# How deeply one sensor's value is nested; one level more means a value for each sensor.
_SENSOR_FIELD_DEPTHS = {
    "snr_db": 0,
    "detection_probability": 0,
    "llr_threshold": 0,
    "mean_gain": 0,
    "doppler": 0,
    "channel_thresholds": 1,
    "noise_power_mw": 0,
    "harvest_units": 1,
    "harvest_persistence": 0,
    "harvest_matrix": 2,
    "wake_cost_units": 0,
    "leakage": 0,
    "channel_matrix": 2,
    "reward_table": 2,
}


class Scenario(Checked):
    """One decision problem. It cannot be changed once it is made, but `replace` gives a changed copy.

    Example:
        >>> Scenario(n_sensors=2, mean_gain=[1, 1.5], energy_unit_mj=2).budget_units
        2
    """

    n_sensors: SensorCount = Field(default=3, description="The number of sensors, N.")
    battery_capacity: BatteryUnits = Field(default=5, description="The most energy units that a battery holds, K.")
    wake_cost_units: PerSensor[Units] = Field(
        default=0, description="The energy units that a sensor pays to wake, in any slot in which it plans to send."
    )
    leakage: PerSensor[Share] = Field(
        default=0.0, description="The probability that each stored unit is lost in a slot."
    )
    energy_unit_mj: Scale = Field(default=1.0, description="The energy in one unit, in mJ.")
    slot_s: Scale = Field(default=1.0, description="The length of a slot, which is one step of the env, in seconds.")
    airtime_s: Scale | None = Field(
        default=None, description="How long a report is on the air, in seconds. None means the whole slot."
    )
    power_budget_mw: Amount = Field(
        default=5.0, description="The most power that all sensors may plan in a slot, or the limit on its mean, in mW."
    )
    discount: Discount = Field(
        default=0.9, description="The weight of the next slot's reward against this one's, from 0 to below 1."
    )
    criterion: Literal["discounted", "average"] = Field(
        default="discounted", description='"discounted", or "average" for the long-run average reward a slot.'
    )
    prior_h1: Probability = Field(default=0.5, description="The probability that the event is there in a slot.")
    snr_db: PerSensor[Decibels] = Field(
        default=3.0, description="How clearly a sensor sees the event, as a signal-to-noise ratio in dB."
    )
    detection_probability: PerSensor[Probability] = Field(
        default=0.9, description="The probability P_d that a sensor's own test fires when the event is there."
    )
    llr_threshold: PerSensor[Signed] | None = Field(
        default=None,
        description="That test's threshold on the log-likelihood ratio. It replaces detection_probability.",
    )
    source_snr_db: Decibels | None = Field(
        default=None,
        description="For sensors at random distances: the SNR at the inner radius, in dB. It replaces snr_db.",
    )
    deployment_radii_m: Radii = Field(
        default=(1.0, 100.0), description="For sensors at random distances: the inner and the outer radius, in metres."
    )
    mean_gain: PerSensor[Scale] = Field(
        default=2.0, description="The mean of the squared channel gain, as a ratio and not in dB."
    )
    doppler: PerSensor[Doppler] = Field(
        default=0.05, description="How quickly the channel fades: the Doppler frequency times the length of a slot."
    )
    channel_levels: LevelCount = Field(
        default=3, description="The number of levels, L, in which a policy sees the channel gain."
    )
    quantizer: Literal["moe", "mmae"] = Field(
        default="moe", description='"moe" for equally likely channel levels, or "mmae" for the least mean error.'
    )
    channel_thresholds: SensorEdges | None = Field(
        default=None,
        description="Each level's lowest channel gain, rising from 0. It replaces channel_levels and quantizer.",
    )
    channel_model: Literal["crossing", "jakes", "independent"] = Field(
        default="crossing",
        description='How the channel level moves: "crossing", "jakes", or "independent" for no memory.',
    )
    channel_matrix: ChannelMatrix | None = Field(
        default=None, description="Your own transition probabilities of the channel level. Each row sums to 1."
    )
    feedback_delay: Delay = Field(
        default=1, description="1 if the policy sees the last slot's channel level, or 0 if it sees this slot's."
    )
    noise_power_mw: PerSensor[Scale] = Field(default=1.0, description="The noise power at the fusion centre, in mW.")
    harvest_units: SensorUnits = Field(
        default=(0, 2, 4, 6), description="The energy units that arrive in a slot at each harvest level."
    )
    harvest_persistence: PerSensor[Share] = Field(
        default=0.5, description="The probability that the harvest level stays the same for another slot."
    )
    harvest_matrix: HarvestMatrix | None = Field(
        default=None, description="Your own transition probabilities of the harvest level. Each row sums to 1."
    )
    shared_harvest: bool = Field(
        default=False, description="Whether the whole network has one harvest level, as under one sun."
    )
    trace_scale: Scale | None = Field(
        default=None, description="Written by a fit: the energy units a slot that a trace's reading of 1 gives."
    )
    trace_edges: HarvestEdges | None = Field(
        default=None, description="Written by a fit: each harvest level's lowest reading, in the trace's own unit."
    )
    trace_times_s: HarvestEdges | None = Field(
        default=None, description="Written by a fit: each harvest level's time of day, in seconds after midnight."
    )
    objective: Literal["divergence", "detection"] = Field(
        default="divergence", description='"divergence" rewards clear reports, and "detection" rewards right decisions.'
    )
    divergence: Literal["gaussian", "mixture"] = Field(
        default="gaussian",
        description='"gaussian" is the approximation of the paper, and "mixture" is the exact J-divergence.',
    )
    reward_table: RewardTable | None = Field(
        default=None,
        description="Your own reward for a sensor, by channel level and units. It replaces the divergence.",
    )
    constraint: Literal["penalty", "price", "hard", "mean"] = Field(
        default="penalty",
        description='What happens over budget: "penalty", "price" or "hard". Or "mean", to limit the mean power.',
    )
    multiplier: Amount | None = Field(
        default=None,
        description="The penalty or price, as reward per mW. None means one at which overspending never pays.",
    )

    def __hash__(self) -> int:
        # A scenario is looked up in caches at every slot of a simulation, so its large tables are left out.
        return hash(tuple(value for name, value in vars(self).items() if name not in _LARGE_FIELDS))

    @property
    def unit_mw(self) -> float:
        """The power of a report of one energy unit, while it is on the air."""
        return self.energy_unit_mj / (self.airtime_s or self.slot_s)

    @property
    def budget_units(self) -> int:
        # The nudge makes 0.3 / 0.1 three units, not two.
        units = self.power_budget_mw / self.unit_mw
        return math.floor(units + min(units * 1e-12, 1e-3))

    @property
    def sensor_shape(self) -> tuple[int, int, int]:
        """How many battery, channel and harvest levels each sensor has."""
        thresholds = self._each("channel_thresholds")[0]
        levels = self.channel_levels if thresholds is None else len(thresholds)
        return self.battery_capacity + 1, levels, len(self._each("harvest_units")[0])

    @property
    def n_states(self) -> int:
        batteries, levels, harvests = self.sensor_shape
        return (batteries * levels) ** self.n_sensors * harvests ** (1 if self.shared_harvest else self.n_sensors)

    def replace(self, **fields: Any) -> Self:
        """Make a copy with some fields changed, and check it.

        A change is refused if it would have no effect, or would leave the `reward_table` out of date.

        Args:
            **fields: The new values.

        Returns:
            A new `Scenario`.

        Example:
            >>> Scenario().replace(n_sensors=1).n_states
            72
        """
        return self.from_changes(vars(self), fields)

    @classmethod
    def from_changes(cls, base: Mapping[str, Any], changes: Mapping[str, Any]) -> Self:
        """As `replace`, from fields that need not make a scenario until they are changed."""
        scenario = cls._as_stored({**base, **changes})
        if not is_whole_record(changes):
            check_in_use(changes, vars(scenario))
        if not is_whole_record(base):  # A change may rightly take the place of one of the base's fields.
            check_in_use((name for name in base if name in unused_fields(base)), vars(scenario))
        if scenario.reward_table is not None and "reward_table" not in changes:
            inherited = {name: plain(base.get(name, _DEFAULTS[name])) for name in changes}
            check_table_still_holds(vars(scenario) | inherited, vars(scenario))
        return scenario

    @classmethod
    def _as_stored(cls, fields: Mapping[str, Any]) -> Self:
        """With no regard to whether each field takes effect."""
        return cls(**{**_DEFAULTS, **fields})

    def __repr__(self) -> str:
        """The fields that are not at their defaults."""
        changed = [(name, value) for name, value in self if value != _DEFAULTS[name]]
        return f"{type(self).__name__}({', '.join(f'{name}={short_repr(value)}' for name, value in changed)})"

    __str__ = __repr__

    def to_dict(self) -> dict[str, Any]:
        """Every field, as JSON values."""
        return {name: _as_lists(value) for name, value in self}

    def save(self, path: PathLike) -> None:
        """Write the fields as TOML. The file appears whole or not at all.

        Args:
            path: The file's name.

        Example:
            >>> Scenario(n_sensors=2).save("pair.toml")
        """
        fields = {name: value for name, value in self.to_dict().items() if value is not None}
        unused = {name: fields.pop(name) for name in unused_fields(fields) if name in fields}
        # These stand apart, so that nobody edits one in vain.
        if kept := {name: value for name, value in unused.items() if plain(value) != _DEFAULTS[name]}:
            fields["unused"] = kept
        write_settings(path, fields)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a scenario file. The fields that it leaves out take their defaults.

        Args:
            path: A TOML file.

        Returns:
            The `Scenario`.

        Example:
            >>> Scenario(n_sensors=2).save("pair.toml")
            >>> Scenario.load("pair.toml").n_sensors
            2
        """
        fields, version = read_toml(path)
        if not fields:
            raise InputError(f"{path}: sets no field. Add one, such as n_sensors = 3.")
        unused = fields.pop("unused") if isinstance(fields.get("unused"), dict) else {}
        try:
            scenario = cls._as_stored(unused | fields)
            try:
                check_in_use(fields, vars(scenario))
            except InputError as error:
                if version >= _FIRST_STRICT_VERSION:
                    raise
                if not is_whole_record(fields):
                    warn(f"{path}: {error}")
            return scenario
        except InputError as error:
            raise type(error)(f"{path}: {error}") from None

    def _is_given_for_each(self, name: str) -> bool:
        return depth(getattr(self, name)) > _SENSOR_FIELD_DEPTHS[name]

    def _each(self, name: str) -> tuple[Any, ...]:
        value = getattr(self, name)
        return value if self._is_given_for_each(name) else (value,) * self.n_sensors

    def _distinct(self, name: str) -> list[Any]:
        """The different values that the sensors have, other than None."""
        value = getattr(self, name)
        values = dict.fromkeys(value) if self._is_given_for_each(name) else [value]
        return [own for own in values if own is not None]

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        for name in _SENSOR_FIELD_DEPTHS:
            if (count := len(self._each(name))) != self.n_sensors:
                raise InputError(
                    f"{name}: has {count} entries, but n_sensors is {self.n_sensors}. "
                    "Give one value for all sensors, or one for each."
                )
        for name in ("channel_thresholds", "harvest_units"):
            if len({len(levels or ()) for levels in self._each(name)}) > 1:
                raise InputError(f"{name}: give every sensor the same number of levels.")
        if self.airtime_s is not None and self.airtime_s > self.slot_s:
            raise InputError(
                f"airtime_s: a report of {self.airtime_s:g} s does not fit in a slot of {self.slot_s:g} s. "
                "Shorten it, or raise slot_s. Both are in seconds."
            )
        if not 1e-15 <= self.unit_mw <= 1e15:
            duration = "slot_s" if self.airtime_s is None else "airtime_s"
            raise InputError(f"energy_unit_mj / {duration}: keep this power between 1e-15 and 1e15 mW.")
        if self.constraint == "price" and self.multiplier is None:
            raise InputError(
                'multiplier: constraint="price" needs one, per mW. '
                "solvers.solve_suboptimal(scenario).multiplier gives the paper's."
            )
        if self.objective == "detection" and self.reward_table is not None:
            raise InputError('reward_table: would not be used under objective="detection". Give only one of them.')
        if self.deployment_radii_m[0] >= self.deployment_radii_m[1]:
            raise InputError("deployment_radii_m: give the inner radius, then a larger outer one.")
        kinds, _ = sensor_kinds(self)
        self._check_size(len(kinds))
        self._check_harvest()
        self._check_channel(kinds)
        _, levels, _ = self.sensor_shape
        for table in self._distinct("reward_table"):
            check_reward_table(table, levels, self.battery_capacity)
        if not is_whole_record(self.model_fields_set):
            check_in_use(sorted(self.model_fields_set), vars(self))
        return self

    def _check_size(self, n_kinds: int) -> None:
        batteries, levels, harvests = self.sensor_shape
        if harvests > MAX_LEVELS and not self.shared_harvest:
            raise InputError(
                f"harvest_units: has {harvests} levels. Give at most {MAX_LEVELS}, or set shared_harvest=True, "
                f"which allows {MAX_SHARED_LEVELS}."
            )
        entries = n_kinds * levels * (batteries + levels) + (1 if self.shared_harvest else n_kinds) * harvests**2
        if entries > MAX_TABLE_ENTRIES:
            raise TooLargeError(
                f"n_sensors: {n_kinds:,} different sensors need tables of {entries:,} entries, over the "
                f"limit of {MAX_TABLE_ENTRIES:,}. Lower battery_capacity or the levels, or repeat sensors."
            )

    def _check_harvest(self) -> None:
        _, _, harvests = self.sensor_shape
        chain_field = "harvest_persistence" if self.harvest_matrix is None else "harvest_matrix"
        if self.shared_harvest and self._is_given_for_each(chain_field):
            raise InputError(
                f"{chain_field}: is given for each sensor, but under shared_harvest there is one chain. "
                "Give one for the network; only harvest_units may differ by sensor."
            )
        edges = self.trace_edges
        if self.trace_times_s is not None:
            check_clock(self.trace_times_s, edges, self.trace_scale, harvests)
        elif edges is not None and (len(edges) != harvests or not rises_from_zero(edges)):
            raise InputError(
                f"trace_edges: give {harvests} rising readings from 0, one for each of harvest_units; "
                "or remove it and trace_scale."
            )
        for matrix in self._distinct("harvest_matrix"):
            check_chain("harvest_matrix", matrix, harvests, "harvest_units")

    def _check_channel(self, kinds: list[dict[str, Any]]) -> None:
        for thresholds in self._distinct("channel_thresholds"):
            if not rises_from_zero(thresholds):
                raise InputError(f"channel_thresholds: start at 0 and rise strictly; got {list(thresholds)}.")
        all_edges = np.array([level_edges(self, kind) for kind in kinds])
        levels_field = "channel_levels" if self.channel_thresholds is None else "channel_thresholds"
        for matrix in self._distinct("channel_matrix"):
            check_chain("channel_matrix", matrix, all_edges.shape[1], levels_field)
        if self.channel_matrix is None and self.channel_model == "crossing":
            check_doppler(all_edges, np.array([kind["doppler"] for kind in kinds]))


_DEFAULTS = {name: field.default for name, field in Scenario.model_fields.items()}


def _describe_fields() -> str:
    """Return the `Args:` of the scenario's docstring. The same descriptions are the help of the command's flags."""
    lines = ["Args:"]
    for name, field in Scenario.model_fields.items():
        per_sensor = " Give one for all sensors, or a list with one for each." * (name in _SENSOR_FIELD_DEPTHS)
        lines.append(f"    {name}: {field.description}{per_sensor} The default is `{field.default!r}`.")
    return "\n".join(lines)


Scenario.__doc__ = (inspect.getdoc(Scenario) or "").replace("Example:", f"{_describe_fields()}\n\nExample:")


def sensor_kinds(scenario: Scenario) -> tuple[list[dict[str, Any]], list[int]]:
    """The distinct sensors' own fields, and which of them each sensor is."""
    common = {name: getattr(scenario, name) for name in _SENSOR_FIELD_DEPTHS}
    own_names = [name for name in common if scenario._is_given_for_each(name)]
    rows = (tuple(common[name][sensor] for name in own_names) for sensor in range(scenario.n_sensors))
    index: dict[tuple[Any, ...], int] = {}
    kind_of_sensor = [index.setdefault(row, len(index)) for row in rows]
    return [common | dict(zip(own_names, row, strict=True)) for row in index], kind_of_sensor


def differing_fields(first: Scenario, second: Scenario) -> str:
    """For a message. It is empty for equal scenarios."""
    values = ((name, own, getattr(second, name)) for name, own in first)
    return "; ".join(
        f"{name} is {reprlib.repr(own)}, not {reprlib.repr(other)}" for name, own, other in values if own != other
    )


def level_edges(scenario: Scenario, sensor: Mapping[str, Any]) -> np.ndarray:
    if sensor["channel_thresholds"] is None:
        return quantizer_edges(scenario.quantizer, scenario.channel_levels)
    return threshold_edges(sensor["channel_thresholds"], sensor["mean_gain"])


def _as_lists(value: Any) -> Any:
    return [_as_lists(item) for item in value] if isinstance(value, tuple) else value
