"""The scenarios of the suite: hard problems whose optima are known. Each has a page in docs/ids.

They were chosen so that simple rules fall well short of the optimum. A released id never changes.
"""

from typing import Any


def _daily_sun(day_slots: int, sunny_slots: int, units: int, sunrises: list[int]) -> dict[str, Any]:
    """Return the fields of a sun that steps round a day, one harvest level in each slot.

    Each sensor harvests so many `units` in each of its `sunny_slots`, which begin at its own slot in `sunrises`.
    """
    day = range(day_slots)
    return {
        "n_sensors": len(sunrises),
        "shared_harvest": True,
        "harvest_matrix": [[int(following == (slot + 1) % day_slots) for following in day] for slot in day],
        "harvest_units": [[units * (0 <= slot - sunrise < sunny_slots) for slot in day] for sunrise in sunrises],
    }


_SENSING_WELL = {"channel_levels": 2, "snr_db": 20, "detection_probability": 0.99}

# The probability that a report is sent and arrives with an SNR above 10, as [sensor, channel level, units].
# It is `tabulate_reward(scenario, lambda snr: snr > 10)` to four places, written out so that it can never move.
_REPORTS_THAT_ARRIVE = [
    [[0, 0.2436, 0.3589, 0.4018, 0.4241, 0.4378, 0.4471], [0, 0.4657, 0.4791, 0.4841, 0.4867, 0.4883, 0.4894]],
    [[0, 0, 0.0007, 0.0037, 0.0085, 0.014, 0.0195], [0, 0, 0.006, 0.0316, 0.0728, 0.12, 0.1675]],
    [[0, 0.0037, 0.0195, 0.034, 0.0449, 0.0635, 0.117], [0, 0.0316, 0.1675, 0.2919, 0.3854, 0.4447, 0.451]],
]

SUITE_FIELDS: dict[str, dict[str, Any]] = {
    "EHDD-Night-v0": {
        **_SENSING_WELL,
        **_daily_sun(day_slots=12, sunny_slots=2, units=4, sunrises=[0, 0, 0]),
        "objective": "detection",
        "discount": 0.99,
        "battery_capacity": 8,
        "power_budget_mw": 4,
        "wake_cost_units": [1, 1, 0],
        "mean_gain": [3, 20, 2],
        "doppler": 0.02,
    },
    "EHDD-Turns-v0": {
        **_SENSING_WELL,
        **_daily_sun(day_slots=16, sunny_slots=2, units=4, sunrises=[0, 4, 8, 12]),
        "objective": "detection",
        "discount": 0.99,
        "battery_capacity": 4,
        "power_budget_mw": 3,
        "wake_cost_units": [1, 2, 0, 1],
        "mean_gain": [1, 20, 3, 10],
    },
    "EHDD-Wake-v0": {
        **_SENSING_WELL,
        **_daily_sun(day_slots=24, sunny_slots=4, units=2, sunrises=[0, 0, 0]),
        "discount": 0.99,
        "battery_capacity": 6,
        "power_budget_mw": 2,
        "wake_cost_units": [2, 0, 0],
        "snr_db": [20, 10, 5],
        "prior_h1": 0.8,
        "mean_gain": 30,
        "doppler": 0.02,
    },
    "EHDD-Uneven-v0": {
        **_SENSING_WELL,
        **_daily_sun(day_slots=48, sunny_slots=4, units=2, sunrises=[0, 0, 0]),
        "reward_table": _REPORTS_THAT_ARRIVE,
        "discount": 0.995,
        "battery_capacity": 6,
        "power_budget_mw": 2,
        "wake_cost_units": [1, 0, 1],
        "mean_gain": [30, 1, 3],
    },
    "EHDD-LongRun-v0": {
        **_SENSING_WELL,
        **_daily_sun(day_slots=8, sunny_slots=1, units=5, sunrises=[0, 2, 4, 6]),
        "objective": "detection",
        "criterion": "average",
        "discount": 0.98,  # It sets the length of an episode, and suits a learner that needs a discount.
        "battery_capacity": 5,
        "power_budget_mw": 3,
        "wake_cost_units": [1, 2, 0, 1],
        "mean_gain": [1, 20, 3, 10],
    },
    "EHDD-MeanPower-v0": {
        **_SENSING_WELL,
        **_daily_sun(day_slots=24, sunny_slots=4, units=4, sunrises=[0, 4, 8]),
        "objective": "detection",
        "constraint": "mean",
        "discount": 0.99,
        "battery_capacity": 5,
        "power_budget_mw": 1.5,
        "wake_cost_units": [1, 0, 1],
        "mean_gain": 5,
        "doppler": 0.2,
    },
}
