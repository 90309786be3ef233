"""Seeded scenarios that are small enough to solve, and are drawn across all the fields that change the problem."""

from collections.abc import Callable
from typing import Any

import numpy as np

import ehdd_gym
from ehdd_gym.model import build_model

REWARDS = ("default", "detection", "default", "outage", "default", "detection", "default", "table")
_MOST_STATES = 60_000


def reward_of(seed: int) -> str:
    return REWARDS[seed % len(REWARDS)]


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _chain(rng: np.random.Generator, size: int) -> np.ndarray:
    """Periodic, sticky, or neither."""
    kind, rows = rng.random(), rng.dirichlet(np.ones(size), size)
    if kind < 0.15:
        return np.roll(np.eye(size), 1, axis=1)
    return (0.8 * np.eye(size) + 0.2 * rows if kind < 0.5 else rows).clip(0, 1)


def _sizes(rng: np.random.Generator) -> tuple[int, int, int, int, bool]:
    while True:
        n_sensors, has_sun = int(rng.choice([2, 3, 4, 5], p=[0.2, 0.35, 0.35, 0.1])), bool(rng.random() < 0.25)
        capacity, levels, harvests = (int(size) for size in rng.integers([1, 1, 1], [11, 5, 5]))
        if ((capacity + 1) * levels) ** n_sensors * harvests ** (1 if has_sun else n_sensors) <= _MOST_STATES:
            return n_sensors, capacity, levels, harvests, has_sun


def _physics(rng: np.random.Generator) -> dict[str, Any]:
    n_sensors, capacity, levels, harvests, has_sun = _sizes(rng)
    are_alike, unit_mj, slot_s = rng.random() < 0.5, float(rng.choice([0.5, 1, 2])), float(rng.choice([1, 1, 2]))

    def own(draw: Callable[[], Any]) -> Any:
        return draw() if are_alike or rng.random() < 0.4 else [draw() for _ in range(n_sensors)]

    def harvest_units() -> np.ndarray:
        units = np.sort(rng.integers(0, rng.choice([2, 3, capacity + 1]), harvests))
        units[-1] = max(units[-1], 1)
        return units

    budget_units = max(1.0, _log_uniform(rng, 0.1, 0.8) * n_sensors * capacity)
    fields = {
        "n_sensors": n_sensors,
        "battery_capacity": capacity,
        "energy_unit_mj": unit_mj,
        "slot_s": slot_s,
        "power_budget_mw": budget_units * unit_mj / slot_s,
        "discount": float(rng.choice([0.6, 0.9, 0.9, 0.95, 0.97, 0.99])),
        "prior_h1": float(rng.choice([0.5, rng.uniform(0.15, 0.85)])),
        "snr_db": own(lambda: rng.uniform(-2, 20)),
        "detection_probability": own(lambda: rng.choice([0.6, 0.8, 0.9, 0.99])),
        "mean_gain": own(lambda: _log_uniform(rng, 0.2, 40)),
        "noise_power_mw": float(rng.choice([0.5, 1, 2])),
        "channel_levels": levels,
        "quantizer": str(rng.choice(["moe", "mmae"])),
        "channel_model": str(rng.choice(["crossing", "jakes"])),
        "doppler": own(lambda: rng.uniform(0.005, 0.06)),
        "harvest_units": own(harvest_units),
        "shared_harvest": has_sun,
        "divergence": str(rng.choice(["gaussian", "mixture"], p=[0.8, 0.2])),
    }
    if rng.random() < 0.6:
        fields["harvest_matrix"] = _chain(rng, harvests) if has_sun else own(lambda: _chain(rng, harvests))
    else:
        fields["harvest_persistence"] = rng.uniform(0.2, 0.95)
    now_and_then = (
        (0.35, "wake_cost_units", own(lambda: int(rng.integers(1, max(2, min(capacity, 4)))))),
        (0.25, "leakage", own(lambda: rng.choice([0.01, 0.05, 0.3]))),
        (0.15, "channel_matrix", own(lambda: _chain(rng, levels))),
        (0.1, "channel_thresholds", 0.9 * np.arange(levels) * np.sqrt(np.min(fields["mean_gain"])) / 2),
        (0.1, "llr_threshold", own(lambda: rng.uniform(-1, 2))),
        (0.1, "source_snr_db", rng.uniform(15, 35)),
    )
    fields |= {name: value for chance, name, value in now_and_then if rng.random() < chance}
    return fields | ({"deployment_radii_m": (1.0, rng.uniform(2, 6))} if "source_snr_db" in fields else {})


def _with_reward(rng: np.random.Generator, scenario: ehdd_gym.Scenario, reward: str) -> ehdd_gym.Scenario:
    if reward == "detection":
        return scenario.replace(objective="detection")
    if reward == "outage":
        least_snr = float(np.mean(build_model(scenario).unit_snr)) * _log_uniform(rng, 0.5, 10)
        return scenario.replace(reward_table=ehdd_gym.tabulate_reward(scenario, lambda snr: snr > least_snr))
    if reward == "table":
        batteries, levels, _ = scenario.sensor_shape
        shape = (levels, batteries) if rng.random() < 0.5 else (scenario.n_sensors, levels, batteries)
        return scenario.replace(reward_table=rng.normal(0.3, 1, shape).cumsum(axis=-1))
    return scenario


def draw_scenario(seed: int) -> ehdd_gym.Scenario:
    rng = np.random.default_rng([seed, 23])
    while True:
        try:
            scenario = _with_reward(rng, ehdd_gym.Scenario(**_physics(rng)), reward_of(seed))
            break
        except ehdd_gym.InputError:  # The Doppler is too high for these levels.
            continue
    constraint = str(rng.choice(["safe penalty", "penalty", "hard", "price"], p=[0.4, 0.25, 0.25, 0.1]))
    if constraint in ("penalty", "price"):
        multiplier = _log_uniform(rng, 0.02, 0.8) * build_model(scenario).safe_multiplier
        return scenario.replace(constraint=constraint, multiplier=multiplier)
    return scenario.replace(constraint="hard") if constraint == "hard" else scenario
