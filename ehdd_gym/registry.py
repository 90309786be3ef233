"""The registered ids, and the ways to name a scenario."""

import hashlib
import importlib
import json
import os
import re
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeAlias

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from ehdd_gym.errors import InputError, suggest
from ehdd_gym.paths import PathLike, note_input
from ehdd_gym.scenario import Scenario
from ehdd_gym.suite import SUITE_FIELDS

# A scenario, a dict of its fields, a registered id, or the path of a scenario file.
ScenarioLike: TypeAlias = Scenario | Mapping[str, Any] | PathLike

# What an env takes beside the fields of its scenario.
ENV_OPTIONS = ("lifetime", "reward", "fusion", "replay", "shared_sun")
_ENTRY_POINT = "ehdd_gym.envs.single:EHDDEnv"

PRESETS: dict[str, dict[str, Any] | Path] = {
    "EHDD-v0": {},
    "EHDD-Pair-v0": {
        "n_sensors": 2,
        "battery_capacity": 6,
        "energy_unit_mj": 0.5,
        "mean_gain": [1, 1.5],
        "doppler": 0.04,
        "channel_thresholds": [[0, 0.3, 2.5, 4.7], [0, 0.2, 1.4, 3.6]],
        "harvest_persistence": [0.4, 0.5],
    },
    "EHDD-Scarce-v0": {
        "battery_capacity": 10,
        "harvest_units": [0, 1],
        "harvest_persistence": 0.9,
        "channel_levels": 4,
        "discount": 0.97,
        "power_budget_mw": 4,
        "snr_db": 8,
    },
    "EHDD-Large-v0": {"n_sensors": 10, "battery_capacity": 10, "power_budget_mw": 15, "channel_levels": 4, "snr_db": 5},
    # Fitted to NREL's TMY3 year for Greensboro, NC; CONTRIBUTING.md has the command that writes this file.
    "EHDD-Solar-v0": Path(__file__).with_name("solar.toml"),
    "EHDD-Detect-v0": {
        "objective": "detection",
        "battery_capacity": 6,
        "harvest_units": [0, 1],
        "harvest_matrix": [[0.9, 0.1], [0.4, 0.6]],
        "discount": 0.95,
        "power_budget_mw": 4,
        "snr_db": 15,
        "detection_probability": 0.99,
        "mean_gain": 30,
    },
    # The same year, with a clock.
    "EHDD-Day-v0": Path(__file__).with_name("day.toml"),
    **SUITE_FIELDS,
}
SUITE = tuple(SUITE_FIELDS)


def _register(env_id: str, scenario: ScenarioLike) -> None:
    # It travels as `scenario`, so that a user's own `scenario=` replaces it whole.
    if env_id not in gym.registry:
        vector_entry_point = "ehdd_gym.envs.vector:EHDDVectorEnv"
        gym.register(env_id, _ENTRY_POINT, vector_entry_point=vector_entry_point, kwargs={"scenario": scenario})


def register_envs() -> None:
    for env_id, fields in PRESETS.items():
        _register(env_id, env_id if isinstance(fields, Path) else fields)


@lru_cache(maxsize=64)
def id_among(env_ids: tuple[str, ...], scenario: Scenario) -> str | None:
    return next((env_id for env_id in env_ids if make_scenario(env_id) == scenario), None)


def id_for(scenario: Scenario) -> str:
    """Return our id for a scenario, or register one. A learner can then make more envs from `env.spec.id`."""
    # The suite's come first, since they need no file to be read.
    if env_id := id_among(SUITE, scenario) or id_among(tuple(PRESETS), scenario):
        return env_id
    # Fields at their defaults are left out, so that a field added later changes no id.
    fields = json.dumps(scenario.model_dump(mode="json", exclude_defaults=True), sort_keys=True)
    _register(env_id := f"EHDD-{hashlib.sha256(fields.encode()).hexdigest()[:12]}-v0", scenario)
    return env_id


def own_spec(source: object) -> EnvSpec | None:
    """The spec of an id that the user registered. As in `gym.make`, "module:id" imports the module first."""
    if not isinstance(source, str) or os.path.exists(source):
        return None
    module, _, env_id = source.rpartition(":")
    if env_id in PRESETS:
        return None
    if re.fullmatch(r"[A-Za-z_][\w.]+", module):
        try:
            note_input(getattr(importlib.import_module(module), "__file__", None) or "")
        except ModuleNotFoundError as error:
            raise InputError(
                f"scenario: {source!r} cannot be imported ({error}). Add its folder to PYTHONPATH."
            ) from None
    return gym.registry.get(env_id)


def make_own_env(spec: EnvSpec, **fields: Any) -> gym.Env:
    """The env of a user's id, with any subclass, wrappers and options that it names."""
    env = gym.make(spec.id)
    if not isinstance(getattr(env.unwrapped, "scenario", None), Scenario):
        raise InputError(f"scenario: {spec.id!r} is not an EHDD env. Choose from: {', '.join(PRESETS)}.")
    return gym.make(spec.id, **fields) if fields else env


def _read_own_id(spec: EnvSpec) -> tuple[Scenario, dict[str, Any]]:
    options = {name: value for name, value in spec.kwargs.items() if name in ENV_OPTIONS}
    entry_point = spec.entry_point
    if isinstance(entry_point, type):
        entry_point = f"{entry_point.__module__}:{entry_point.__qualname__}"
    if entry_point == _ENTRY_POINT and not spec.additional_wrappers:
        not_fields = (*ENV_OPTIONS, "scenario", "render_mode")
        fields = {name: value for name, value in spec.kwargs.items() if name not in not_fields}
        return make_scenario(spec.kwargs.get("scenario"), **fields), options
    raise _cannot_come_along(spec, f"the wrappers or the class of {make_own_env(spec)}")


def _cannot_come_along(spec: EnvSpec, part: str) -> InputError:
    return InputError(
        f"scenario: only a scenario can be taken from {spec.id!r} here, and {part} would be lost. If you mean the "
        f"scenario alone, pass gym.make({spec.id!r}).unwrapped.scenario, or save that and name its file."
    )


def scenario_and_options(source: ScenarioLike | None, /, **fields: Any) -> tuple[Scenario, dict[str, Any]]:
    """As `make_scenario`, with any env options that a user's id was registered with."""
    if (spec := own_spec(source)) is None:
        return make_scenario(source, **fields), {}
    scenario, options = _read_own_id(spec)
    return make_scenario(scenario, **fields), options


def make_scenario(source: ScenarioLike | None = None, /, **fields: Any) -> Scenario:
    """A `Scenario` from one, a dict, a registered id or a TOML path, with `fields` changed."""
    if source is None or isinstance(source, Mapping):
        return Scenario.from_changes(source or {}, fields)
    if isinstance(source, Scenario):
        return source.replace(**fields) if fields else source
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"scenario: give a Scenario, a dict, a registered id or a TOML path, not {type(source).__name__}."
        )
    name = os.fspath(source).removeprefix("ehdd_gym:")
    if name in PRESETS:
        return make_scenario(PRESETS[name], **fields)
    if (spec := own_spec(source)) is not None:
        scenario, options = _read_own_id(spec)
        if options.get("replay") is not None:
            raise _cannot_come_along(spec, "its replay")
        return make_scenario(scenario, **fields)
    if not Path(name).suffix and not os.path.exists(name):
        raise InputError(
            f"scenario: {name!r} is neither a registered id nor a file. {suggest(name, PRESETS)} "
            "For an id of your own, write module:id, with the module that registers it."
        )
    return make_scenario(Scenario.load(source), **fields)
