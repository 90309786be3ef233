"""A scenario reduced to the small tables that the dynamics and the solvers both read."""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ehdd_gym.model import channel, divergence, harvest, sensing
from ehdd_gym.scenario import Scenario, level_edges, sensor_kinds


@dataclass(frozen=True, eq=False)
class Model:
    """Identical sensors share a *kind*; every table but `kind` has a row for each kind."""

    scenario: Scenario
    kind: np.ndarray  # [sensor]
    log_rates: np.ndarray  # [kind, field of LocalTest]
    fire_probability: np.ndarray  # [kind, hypothesis]
    transmit_probability: np.ndarray  # [kind]
    edges: np.ndarray  # [kind, level], on g²/γ
    unit_snr: np.ndarray  # [kind], mean received SNR of one unit
    channel_matrix: np.ndarray  # [kind, from, to]
    channel_start: np.ndarray  # [kind, level]
    harvest_units: np.ndarray  # [kind, harvest level]
    harvest_matrix: np.ndarray  # [kind, from, to]
    harvest_start: np.ndarray  # [kind, harvest level]
    reward: np.ndarray  # [kind, last level, units]
    safe_multiplier: float  # per mW: the least penalty at which overspending never pays

    @property
    def multiplier(self) -> float:
        """The multiplier in force, per mW."""
        if self.scenario.constraint == "hard":
            return 0.0
        return self.safe_multiplier if self.scenario.multiplier is None else self.scenario.multiplier

    @property
    def spendable_units(self) -> int:
        """The budget, or all the batteries if that is less."""
        return min(self.scenario.budget_units, self.scenario.n_sensors * self.scenario.battery_capacity)

    @property
    def idle_reward(self) -> float:
        """The divergence of a slot in which nothing is sent."""
        return float(self.reward[self.kind, 0, 0].sum())

    def excess_mw(self, total_units: np.ndarray) -> np.ndarray:
        return (total_units - float(self.scenario.budget_units)) * self.scenario.unit_mw

    def penalty(self, total_units: np.ndarray) -> np.ndarray:
        excess_mw = self.excess_mw(total_units)
        return self.multiplier * (excess_mw if self.scenario.constraint == "price" else excess_mw.clip(0))

    def sensor_rewards(self, states: np.ndarray, applied: np.ndarray) -> np.ndarray:
        """r_n, as [batch, sensor], for flat states."""
        return self.reward[self.kind, states[:, 1::3], applied]

    def received_snr(self, levels: np.ndarray, applied: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """g²α²/σ_w², with each gain drawn within its level."""
        edges, widths = self.edges[self.kind, levels], channel.level_widths(self.edges)[self.kind, levels]
        return channel.draw_within_level(edges, widths, uniforms) * applied * self.unit_snr[self.kind]

    def sampled_rewards(self, snr: np.ndarray) -> np.ndarray:
        """ζ̂1 · J at realised SNRs, as [batch, sensor]."""
        if self.scenario.divergence == "gaussian":
            values = divergence.gaussian_divergence(snr, self.log_rates[self.kind].T)
        else:
            values = np.empty_like(snr)
            for kind, rates in enumerate(self.log_rates):
                members = self.kind == kind
                values[:, members] = divergence.mixture_curve(sensing.LocalTest(*rates))(snr[:, members])
        return values * self.transmit_probability[self.kind]


@lru_cache(maxsize=16)
def build_model(scenario: Scenario) -> Model:
    sensors, kind = sensor_kinds(scenario)
    tests = [_local_test(scenario, sensor) for sensor in sensors]
    fire_probability = np.exp(np.array(tests)[:, :2])
    transmit_probability = fire_probability @ [1 - scenario.prior_h1, scenario.prior_h1]
    edges = np.array([level_edges(scenario, sensor) for sensor in sensors])
    unit_snr = np.array([s["mean_gain"] * scenario.unit_mw / s["noise_power_mw"] for s in sensors])
    transitions = channel.jakes_matrix if scenario.channel_model == "jakes" else channel.crossing_matrix
    channel_matrix = np.array([transitions(edges[k], sensor["doppler"]) for k, sensor in enumerate(sensors)])
    harvest_matrix = np.array([_harvest_matrix(sensor) for sensor in sensors])

    units = np.arange(scenario.battery_capacity + 1)
    by_new_level = [
        divergence.mean_by_level(_curve(scenario, test), edges[k], unit_snr[k] * units) for k, test in enumerate(tests)
    ]
    reward = transmit_probability[:, None, None] * (channel_matrix @ np.array(by_new_level))
    return Model(
        scenario=scenario,
        kind=np.array(kind, dtype=np.int64),
        log_rates=np.array(tests),
        fire_probability=fire_probability,
        transmit_probability=transmit_probability,
        edges=edges,
        unit_snr=unit_snr,
        channel_matrix=channel_matrix,
        channel_start=channel.level_probabilities(edges),
        harvest_units=np.array([sensor["harvest_units"] for sensor in sensors], dtype=np.int64),
        harvest_matrix=harvest_matrix,
        harvest_start=harvest.start_law(harvest_matrix),
        reward=reward,
        safe_multiplier=max(float(np.diff(reward).max()), 0.0) / scenario.unit_mw,
    )


def _local_test(scenario: Scenario, sensor: dict[str, Any]) -> sensing.LocalTest:
    rule = sensor["detection_probability"], sensor["llr_threshold"]
    if scenario.source_snr_db is None:
        return sensing.fixed_deployment(sensor["snr_db"], *rule)
    return sensing.random_deployment(scenario.source_snr_db, scenario.deployment_radii_m, *rule)


def _curve(scenario: Scenario, test: sensing.LocalTest) -> divergence.Curve:
    if scenario.divergence == "mixture":
        return divergence.mixture_curve(test)
    return partial(divergence.gaussian_divergence, log_rates=test)


def _harvest_matrix(sensor: dict[str, Any]) -> np.ndarray:
    if sensor["harvest_matrix"] is None:
        return harvest.persistence_matrix(len(sensor["harvest_units"]), sensor["harvest_persistence"])
    matrix = np.array(sensor["harvest_matrix"])
    return matrix / matrix.sum(axis=1, keepdims=True)
