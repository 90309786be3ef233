"""A field that a user sets takes effect, or is refused. These are the ways in which one could fail to."""

import math
from collections.abc import Container, Iterable, Mapping
from typing import Any

import numpy as np

from ehdd_gym.errors import InputError

Fields = Mapping[str, Any]

# Each of these fields, unless it is None, takes the place of some others.
_REPLACES = {
    "harvest_matrix": ("harvest_persistence",),
    "channel_thresholds": ("channel_levels", "quantizer"),
    "channel_matrix": ("doppler", "channel_model"),
    "llr_threshold": ("detection_probability",),
    "source_snr_db": ("snr_db",),
    "reward_table": ("divergence",),
}
# A tabulated reward follows from these, and from the mean received SNR of one unit.
_BEHIND_A_TABLE = (
    "prior_h1",
    "snr_db",
    "detection_probability",
    "llr_threshold",
    "source_snr_db",
    "deployment_radii_m",
    "mean_gain",
    "doppler",
    "quantizer",
    "channel_thresholds",
    "channel_model",
    "channel_matrix",
    "feedback_delay",
)
_BEHIND_THE_SNR = ("noise_power_mw", "energy_unit_mj", "slot_s", "airtime_s")


def is_whole_record(fields: Container[str]) -> bool:
    """Return whether these are all of a scenario's fields, as from `to_dict`, and so none is the user's choice."""
    return all(name in fields for replaced in _REPLACES.values() for name in replaced)


def unused_fields(fields: Fields) -> dict[str, str]:
    """Return the fields that would have no effect beside these, each with the cause and the remedy."""
    unused = {}
    if fields.get("channel_model") == "independent":
        unused["doppler"] = 'under channel_model="independent". Leave it out, or choose another model'
    if fields.get("source_snr_db") is None:
        unused["deployment_radii_m"] = "without source_snr_db. Leave it out, or set that too"
    if (constraint := fields.get("constraint")) in ("hard", "mean"):
        unused["multiplier"] = f'under constraint="{constraint}". Leave it out, or use "penalty" or "price"'
    for cause, replaced in _REPLACES.items():
        if fields.get(cause) is not None:
            remedy = f"beside {cause}, which takes its place. Leave it out, or set {cause} to None"
            unused |= dict.fromkeys(replaced, remedy)
    return unused


def check_in_use(given: Iterable[str], fields: Fields) -> None:
    """`fields` are those of a valid scenario, and `given` names the ones that the user set."""
    unused, thresholds = unused_fields(fields), fields["channel_thresholds"]
    if thresholds is not None and np.shape(thresholds)[-1] == fields["channel_levels"]:
        del unused["channel_levels"]  # It only repeats what the thresholds say.
    for name in given:
        if name in unused and fields[name] is not None:
            raise InputError(f"{name}: would have no effect {unused[name]}.")


def _unit_snr(fields: Fields) -> np.ndarray:
    unit_mw = fields["energy_unit_mj"] / (fields["airtime_s"] or fields["slot_s"])
    return unit_mw / np.broadcast_to(fields["noise_power_mw"], fields["n_sensors"])


def check_table_still_holds(before: Fields, after: Fields) -> None:
    """Refuse a change that would leave an inherited `reward_table` as that of other links or sensors."""
    keeps_snr = all(map(math.isclose, _unit_snr(before), _unit_snr(after)))
    for name in _BEHIND_A_TABLE + (() if keeps_snr else _BEHIND_THE_SNR):
        if before[name] != after[name]:
            raise InputError(
                f"{name}: would change what a report earns, and reward_table would not follow. Set reward_table=None "
                "with the change, and then make the table again with ehdd_gym.tabulate_reward. If the same table "
                "still holds, give it again with the change."
            )
