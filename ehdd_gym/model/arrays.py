"""A scenario reduced to the small tables that the dynamics and the solvers both read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ehdd_gym.model import channel, divergence, harvest, sensing
from ehdd_gym.model.battery import BatteryLaw, battery_law, recharged
from ehdd_gym.model.budget import Budget, budget_of, excess_over, penalty_for, trimmed
from ehdd_gym.model.chains import SparseChains, given_matrix, sparse_chains, start_distribution
from ehdd_gym.model.detection import DetectionReward
from ehdd_gym.model.fusion_errors import FusionErrors, Links
from ehdd_gym.model.reward import Reward, divergence_curve, realised_divergences
from ehdd_gym.progress import reporting
from ehdd_gym.quantizer import level_probabilities, level_widths
from ehdd_gym.scenario import Scenario, level_edges, sensor_kinds
from ehdd_gym.spaces import battery_masks, count_stored_states, split_states

# These would take a joint solve 48 GB. The limit is fixed, so that a reward is the same on every machine.
_MOST_SOLVABLE_STATES = 4 * 10**9


@dataclass(frozen=True, eq=False)
class Model:
    """Identical sensors share a *kind*, and most tables have a row for each kind.

    Under `shared_harvest` the network has one harvest chain, the *sun*. Otherwise there is a chain for each kind, and
    each sensor follows its own copy.

    A *last level* is the channel level in the state. With no feedback delay, it is that of the coming report.
    """

    scenario: Scenario
    kind: np.ndarray  # [sensor]
    log_rates: np.ndarray  # [kind, field of LocalTest]
    fire_probability: np.ndarray  # [kind, hypothesis]
    transmit_probability: np.ndarray  # [kind]
    edges: np.ndarray  # [kind, level], on g²/γ
    unit_snr: np.ndarray  # [kind], mean received SNR of one unit
    channel_matrix: np.ndarray  # [kind, from, to]
    channel_start: np.ndarray  # [kind, level]
    report_levels: np.ndarray  # [kind, level that the policy sees, level on which the report travels]
    harvest_units: np.ndarray  # [kind, harvest level]
    harvest_chains: np.ndarray  # [chain, from, to]
    harvest_start: np.ndarray  # [kind, harvest level]
    battery: BatteryLaw
    reward: np.ndarray  # [kind, last level, units]; zeros under "detection", whose reward is no sum

    @property
    def n_kinds(self) -> int:
        return len(self.reward)

    @property
    def has_summed_reward(self) -> bool:
        return self.scenario.objective == "divergence"

    @property
    def splits_by_sensor(self) -> bool:
        """Whether each sensor can be solved alone."""
        return self.has_summed_reward and self.scenario.constraint == "price"

    @cached_property
    def with_summed_reward(self) -> "Model":
        """The same scenario under "divergence", for the policies that need a sum over the sensors."""
        return self if self.has_summed_reward else build_model(self.scenario.replace(objective="divergence"))

    @cached_property
    def summed_reward(self) -> Reward:
        assert self.has_summed_reward, "This is for `with_summed_reward`."
        return Reward(self.reward, self.kind, self.channel_start)

    @cached_property
    def detection_reward(self) -> DetectionReward:
        return DetectionReward(self.scenario, self.fusion_errors)

    @property
    def slot_reward(self) -> Reward | DetectionReward:
        """The scenario's own."""
        return self.summed_reward if self.has_summed_reward else self.detection_reward

    @cached_property
    def fusion_errors(self) -> FusionErrors:
        scenario = self.scenario
        report_levels = np.concatenate([self.report_levels, self.channel_start[:, None]], axis=1)
        sizes = scenario.battery_capacity, scenario.prior_h1
        links = Links(self.kind, self.log_rates, self.edges, self.unit_snr, report_levels, *sizes)
        return FusionErrors(links, is_precise=count_stored_states(scenario, self.kind) <= _MOST_SOLVABLE_STATES)

    @property
    def harvest_matrix(self) -> np.ndarray:
        """The chain that each kind follows, as [kind, from, to]."""
        return np.broadcast_to(self.harvest_chains, (self.n_kinds, *self.harvest_chains.shape[1:]))

    @property
    def mean_harvest_units(self) -> np.ndarray:
        """What the chain brings in a slot, in the long run, as [kind]."""
        return (self.harvest_start * self.harvest_units).sum(axis=1)

    @cached_property
    def harvest_moves(self) -> SparseChains:
        """The same, for compiled loops."""
        moves = sparse_chains(self.harvest_chains)
        return moves._replace(starts=np.repeat(moves.starts, self.n_kinds // len(moves.starts), axis=0))

    @cached_property
    def safe_multiplier(self) -> float:
        """The least penalty at which overspending never pays, per mW."""
        return self.slot_reward.largest_unit_gain / self.scenario.unit_mw

    @cached_property
    def budget(self) -> Budget:
        return budget_of(self.scenario, self.safe_multiplier)

    @property
    def multiplier(self) -> float:
        """The multiplier in force, per mW."""
        return self.budget.multiplier

    @property
    def enforces_budget(self) -> bool:
        """Whether overspending is impossible, or never pays."""
        constraint = self.scenario.constraint
        return constraint == "hard" or (constraint == "penalty" and self.multiplier >= self.safe_multiplier)

    @property
    def all_units(self) -> int:
        """What all the batteries hold when they are full."""
        return self.scenario.n_sensors * self.scenario.battery_capacity

    @property
    def spendable_units(self) -> int:
        """The budget, or all the batteries if that is less."""
        return min(self.scenario.budget_units, self.all_units)

    @property
    def limits_mean(self) -> bool:
        """Whether the limit is on the mean power, and not on a slot's."""
        return self.scenario.constraint == "mean"

    @property
    def slot_limit_units(self) -> int:
        """The largest total that does not pass a slot's budget. Under a limit on the mean, that is any total."""
        return self.all_units if self.limits_mean else self.spendable_units

    @property
    def limit_units(self) -> float:
        """The limit that a multiplier prices: on the mean it is any number, and on a slot whole units."""
        scenario = self.scenario
        return scenario.power_budget_mw / scenario.unit_mw if self.limits_mean else scenario.budget_units

    def excess_mw(self, total_units: np.ndarray) -> np.ndarray:
        return excess_over(self.budget, total_units)

    def penalty(self, total_units: np.ndarray) -> np.ndarray:
        return penalty_for(self.budget, total_units)

    def most_units(self, states: np.ndarray) -> np.ndarray:
        """The largest plan that each battery can pay for, as [batch, sensor]."""
        return self.battery.most_units[self.kind, split_states(states).batteries]

    def sensor_entries(self, table: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Each sensor's entry in a table of [kind, battery, channel level, harvest level], as [batch, sensor]."""
        return table[self.kind, *split_states(states)]

    def action_masks(self, states: np.ndarray) -> np.ndarray:
        """What each battery can pay for: a row for each state, with a block for each sensor."""
        return battery_masks(self.most_units(states), self.scenario.battery_capacity)

    def applied_actions(self, states: np.ndarray, requested: np.ndarray) -> np.ndarray:
        """What the env would make of a batch of requests."""
        clipped = np.minimum(requested, self.most_units(states))
        return trimmed(self.budget, clipped) if self.budget.is_trimmed_to else clipped

    @cached_property
    def refill(self) -> np.ndarray:
        """The next battery, as [kind, units kept, new harvest level]."""
        capacity = self.scenario.battery_capacity
        kept_units = np.arange(capacity + 1)[None, :, None]
        return recharged(kept_units, self.harvest_units[:, None, :], capacity)

    def received_snr(self, levels: np.ndarray, applied: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """g²α²/σ_w², with each gain drawn within its level."""
        edges, widths = self.edges[self.kind, levels], level_widths(self.edges)[self.kind, levels]
        return channel.draw_within_level(edges, widths, uniforms) * applied * self.unit_snr[self.kind]

    def sampled_rewards(self, snr: np.ndarray) -> np.ndarray:
        """ζ̂1 · J at realised SNRs, as [batch, sensor]."""
        divergences = realised_divergences(self.scenario, self.log_rates, self.kind, snr)
        return divergences * self.transmit_probability[self.kind]


@lru_cache(maxsize=16)
@reporting("Building the model")
def build_model(scenario: Scenario) -> Model:
    sensors, kind_of_sensor = sensor_kinds(scenario)
    tests = [_local_test(scenario, sensor) for sensor in sensors]
    fire_probability = np.exp([(test.log_false_alarm, test.log_detection) for test in tests])
    transmit_probability = fire_probability @ [1 - scenario.prior_h1, scenario.prior_h1]

    edges = np.array([level_edges(scenario, sensor) for sensor in sensors])
    unit_snr = np.array([sensor["mean_gain"] * scenario.unit_mw / sensor["noise_power_mw"] for sensor in sensors])
    channel_matrix, channel_start = _channel_chains(scenario, sensors, edges)
    # With late feedback the channel moves once between the level that the policy sees and the report.
    report_levels = np.array([np.linalg.matrix_power(own, scenario.feedback_delay) for own in channel_matrix])
    with_own_harvest = sensors[:1] if scenario.shared_harvest else sensors
    harvest_chains = np.array([harvest.transition_matrix(sensor) for sensor in with_own_harvest])

    if scenario.objective == "detection":
        reward = np.zeros((*edges.shape, scenario.battery_capacity + 1))
    elif scenario.reward_table is None:
        mean_snr = np.outer(unit_snr, np.arange(scenario.battery_capacity + 1))
        divergence_by_level = [
            divergence.mean_by_level(divergence_curve(scenario, test), edges[kind], mean_snr[kind])
            for kind, test in enumerate(tests)
        ]
        reward = transmit_probability[:, None, None] * (report_levels @ np.array(divergence_by_level))
    else:
        reward = np.array([sensor["reward_table"] for sensor in sensors])
    return Model(
        scenario=scenario,
        kind=np.array(kind_of_sensor, dtype=np.int64),
        log_rates=np.array(tests),
        fire_probability=fire_probability,
        transmit_probability=transmit_probability,
        edges=edges,
        unit_snr=unit_snr,
        channel_matrix=channel_matrix,
        channel_start=channel_start,
        report_levels=report_levels,
        harvest_units=np.array([sensor["harvest_units"] for sensor in sensors], dtype=np.int64),
        harvest_chains=harvest_chains,
        harvest_start=np.repeat(start_distribution(harvest_chains), len(sensors) // len(harvest_chains), axis=0),
        battery=battery_law(sensors, scenario.battery_capacity),
        reward=reward,
    )


def _channel_chains(
    scenario: Scenario, sensors: Sequence[Mapping[str, Any]], edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each kind's transitions and start."""
    if scenario.channel_matrix is not None:
        matrices = np.array([given_matrix(sensor["channel_matrix"]) for sensor in sensors])
        return matrices, start_distribution(matrices)
    if scenario.channel_model == "independent":
        return np.array([channel.independent_matrix(own) for own in edges]), level_probabilities(edges)
    transitions = channel.jakes_matrix if scenario.channel_model == "jakes" else channel.crossing_matrix
    matrices = np.array([transitions(edges[kind], sensor["doppler"]) for kind, sensor in enumerate(sensors)])
    return matrices, level_probabilities(edges)


def _local_test(scenario: Scenario, sensor: Mapping[str, Any]) -> sensing.LocalTest:
    rule = sensor["detection_probability"], sensor["llr_threshold"]
    if scenario.source_snr_db is None:
        return sensing.fixed_deployment(sensor["snr_db"], *rule)
    return sensing.random_deployment(scenario.source_snr_db, tuple(scenario.deployment_radii_m), *rule)
