"""The registered ids, and the ways to name a scenario."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym

from ehdd_gym.errors import InputError, suggest
from ehdd_gym.files import read_toml
from ehdd_gym.scenario import FORMAT_VERSION, Scenario

PRESETS: dict[str, dict[str, Any]] = {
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
    # Fitted to NREL's TMY3 year for Greensboro, NC; docs/traces.md has the command that writes this file.
    "EHDD-Solar-v0": read_toml(Path(__file__).with_name("solar.toml"), FORMAT_VERSION),
}


def register_envs() -> None:
    # A preset travels as `scenario`, so that a user's own `scenario=` replaces it whole.
    for env_id, fields in PRESETS.items():
        if env_id not in gym.registry:
            gym.register(
                env_id,
                entry_point="ehdd_gym.envs.single:EHDDEnv",
                vector_entry_point="ehdd_gym.envs.vector:EHDDVectorEnv",
                kwargs={"scenario": fields},
            )


def make_scenario(source: Any = None, /, **fields: Any) -> Scenario:
    """A `Scenario` from one, a dict, a registered id or a TOML path, with `fields` changed."""
    if source is None or isinstance(source, Mapping):
        return Scenario(**{**(source or {}), **fields})
    if isinstance(source, Scenario):
        return source.replace(**fields) if fields else source
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"scenario: give a Scenario, a dict, a registered id or a TOML path, not {type(source).__name__}."
        )
    name = os.fspath(source).removeprefix("ehdd_gym:")
    if name in PRESETS:
        return make_scenario(PRESETS[name], **fields)
    if not Path(name).suffix and not os.path.exists(name):
        raise InputError(f"scenario: {name!r} is neither a registered id nor a file. {suggest(name, PRESETS)}")
    return make_scenario(Scenario.load(source), **fields)
