"""A simple rule with five settings, tuned on the scenario. It shows how much of a problem needs no learning.

    The best m sensors, by channel or by battery, that have a channel level of g or better and r units to spare,
    send u units each.

The tuning changes one setting at a time to its best value, until no such change helps. It starts again from several
rules, since it can stop at one that is not the best.
"""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy  # Its submodules load on first use, which keeps start-up short.

from ehdd_gym.dynamics import episode_slots
from ehdd_gym.errors import TooLargeError
from ehdd_gym.model import build_model, trimmed
from ehdd_gym.progress import Progress, reporting
from ehdd_gym.quantizer import level_probabilities
from ehdd_gym.registry import SUITE, id_among
from ehdd_gym.scenario import Scenario
from ehdd_gym.spaces import split_states
from solvers.adapters.target import Target, inspect_env
from solvers.core.criterion import criterion_of
from solvers.core.hints import EnvLike
from solvers.core.notes import join_notes
from solvers.core.policy import MixedPolicy, Policy
from solvers.core.slot_budgets import keeping_the_limit
from solvers.evaluation.plan import EvaluationPlan, Scoring
from solvers.evaluation.value import Evaluation, power_error_mw, score

RULE_ROW = "tuned rule"
# A larger problem is tuned by simulation, in which every rule meets the same draws.
_MOST_EXACT_STATES, _SIMULATED_SENSOR_SLOTS = 200_000, 1_000_000
# A simulation grows with the horizon, so the settings are chosen at no higher a discount than this.
_MOST_SIMULATED_DISCOUNT = 0.995
# Under a limit on the mean, the power is then simulated at the scenario's own discount, in at most so many slots.
_MOST_SLOTS_FOR_POWER = 20_000
_TUNING_SEED = 7919  # Scores are taken with other seeds, so the tuning's luck is no part of them.
_MOST_VALUES_OF_A_SETTING = 12
_SURE_OF_LIMIT = 0.999


class RuleSettings(NamedTuple):
    senders: int  # m
    ranked_by: Literal["channel level", "received SNR", "battery"]
    least_level: int  # g
    spare_units: int  # r: what the battery can pay to send, after the cost of waking
    sent_units: int  # u, or all that the battery can pay for if that is less

    def __str__(self) -> str:
        return (
            f"The best m = {self.senders} by {self.ranked_by}, of the sensors with a channel level of at least "
            f"g = {self.least_level} and r = {self.spare_units} units to spare, send u = {self.sent_units} units each."
        )


# Where the search ends on the suite's ids, which never change. Every report has these rows, and a test repeats it.
SUITE_SETTINGS = {
    "EHDD-Night-v0": RuleSettings(1, "channel level", 0, 1, 2),
    "EHDD-Turns-v0": RuleSettings(1, "received SNR", 0, 1, 1),
    "EHDD-Wake-v0": RuleSettings(1, "channel level", 1, 1, 2),
    "EHDD-Uneven-v0": RuleSettings(2, "received SNR", 1, 1, 2),
    "EHDD-LongRun-v0": RuleSettings(1, "received SNR", 0, 1, 2),
    "EHDD-MeanPower-v0": RuleSettings(1, "battery", 0, 1, 1),
}


@lru_cache(maxsize=8)
def _merit_table(scenario: Scenario, ranked_by: str) -> np.ndarray:
    """Return a whole number that is higher for a better sensor, as [kind, battery, channel level].

    A tie on the channel goes to the fuller battery, and one on the battery to the higher channel level.
    """
    model, (n_batteries, n_levels, _) = build_model(scenario), scenario.sensor_shape
    _, batteries, channel = np.indices((model.n_kinds, n_batteries, n_levels))
    if ranked_by == "battery":
        return batteries * n_levels + channel
    if ranked_by == "received SNR":
        # The median of each level's gains stands for the level. The squared gain is exponential.
        above = np.exp(-model.edges)
        median_snr = -np.log(above - level_probabilities(model.edges) / 2) * model.unit_snr[:, None]
        channel = np.searchsorted(np.unique(median_snr), median_snr)[:, None, :]
    return channel * n_batteries + batteries


class RulePolicy(Policy):
    """The rule, trimmed to the slot's budget if there is one."""

    is_tabular = True

    def __init__(self, scenario: Scenario, settings: RuleSettings) -> None:
        self.scenario, self.settings, self._merit = scenario, settings, _merit_table(scenario, settings.ranked_by)

    def act(self, states: np.ndarray) -> np.ndarray:
        model, rule = self.physics, self.settings
        batteries, levels, _ = split_states(states)
        spare_units = model.most_units(states)
        is_eligible = (levels >= rule.least_level) & (spare_units >= rule.spare_units)
        merit = self._merit[model.kind, batteries, levels]
        best_first = np.argsort(np.where(is_eligible, -merit, 1), axis=1, kind="stable")
        is_among_best = np.zeros_like(is_eligible)
        np.put_along_axis(is_among_best, best_first[:, : rule.senders], True, axis=1)
        units = np.minimum(spare_units, rule.sent_units) * (is_eligible & is_among_best)
        return units if model.limits_mean else trimmed(model.budget, units)


class _PartTimeRule(MixedPolicy):
    """It follows the rule in a random share of the slots, and is silent in the others."""

    is_tabular = True

    def __init__(self, rule: RulePolicy, share: float) -> None:
        self.scenario, self._rule, self.share = rule.scenario, rule, share
        self._generator = np.random.default_rng()

    def act(self, states: np.ndarray) -> np.ndarray:
        return self._rule.act(states) * (self._generator.random((len(states), 1)) < self.share)

    def distribution(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        units = self._rule.act(states)
        return np.stack([units, 0 * units], axis=1), np.tile([self.share, 1 - self.share], (len(states), 1))


def _measure(policy: Policy) -> Evaluation:
    scenario = policy.scenario
    slots = criterion_of(scenario).rollout_slots(10, _SIMULATED_SENSOR_SLOTS)
    episodes = max(_SIMULATED_SENSOR_SLOTS // (slots * scenario.n_sensors), 2)
    is_small = scenario.n_states <= _MOST_EXACT_STATES
    options = Scoring(method="auto" if is_small else "simulate", episodes=episodes, seed=_TUNING_SEED)
    return score(EvaluationPlan(policy, Target(scenario), options))


def _to_tune_on(scenario: Scenario) -> Scenario:
    if scenario.n_states <= _MOST_EXACT_STATES or scenario.criterion == "average":
        return scenario
    if scenario.constraint == "mean" and episode_slots(scenario.discount) > _MOST_SLOTS_FOR_POWER:
        raise TooLargeError(
            f"discount: at {scenario.discount}, tuning the rule to a limit on the mean power of a network this large "
            'would take too long. Use 0.999 or less, or criterion="average".'
        )
    return scenario.replace(discount=min(scenario.discount, _MOST_SIMULATED_DISCOUNT))


def _spread(least: int, most: int) -> list[int]:
    """Return the whole numbers in a range. Of a long range, return some that lie closer together at its start."""
    if most - least < _MOST_VALUES_OF_A_SETTING:
        return list(range(least, max(most, least) + 1))
    return (
        np.unique(least - 1 + np.geomspace(1, most - least + 1, _MOST_VALUES_OF_A_SETTING).round()).astype(int).tolist()
    )


def _values_to_try(scenario: Scenario) -> dict[str, Sequence[Any]]:
    model = build_model(scenario)
    most_units = int(model.battery.most_units.max())
    return {
        "sent_units": _spread(1, min(most_units, model.slot_limit_units)),
        "senders": _spread(1, scenario.n_sensors),
        # With the last of these nobody ever sends, which is best if sending is a loss.
        "spare_units": [*_spread(1, most_units), most_units + 1],
        "least_level": _spread(0, scenario.sensor_shape[1] - 1),
        # Where the links are alike, the received SNR ranks them as the level does.
        "ranked_by": ["channel level", "battery"] + ["received SNR"] * (model.n_kinds > 1),
    }


def _best_settings(scenario: Scenario, value_of: Callable[[RuleSettings], float]) -> RuleSettings:
    """Return the best of the rules at which a change of one setting no longer raises the value."""
    values, value_of = _values_to_try(scenario), cache(value_of)
    most_senders, most_units = values["senders"][-1], values["sent_units"][-1]
    starts = [
        RuleSettings(1, "channel level", 0, 1, 1),
        RuleSettings(most_senders, "channel level", values["least_level"][-1], 1, 1),
        RuleSettings(-(-most_senders // 2), "battery", 0, 1, 1),
        RuleSettings(1, "battery", 0, most_units, most_units),
    ]
    ends: list[RuleSettings] = []
    with Progress("Tuning the rule") as progress:
        for rule in starts:
            before = None
            while rule != before:
                before = rule
                for name, own in values.items():
                    progress.update(len(ends) / len(starts))
                    # The present rule comes first, so that a tie does not move it.
                    rule = max([rule, *(rule._replace(**{name: value}) for value in own)], key=value_of)
            ends.append(rule)
    return max(ends, key=value_of)


def _within_slot_budgets(scenario: Scenario, settings: RuleSettings) -> Policy:
    """Return the rule that keeps a budget in every slot, as the other reference policies do."""
    return keeping_the_limit(scenario, lambda own: RulePolicy(own, settings)).with_note(str(settings))


def _within_the_mean(scenario: Scenario) -> Policy:
    """Return the best rule with no budget in a slot. One that would pass the limit is used in only some slots."""
    limit_mw, tuned_on = scenario.power_budget_mw, _to_tune_on(scenario)
    idle_value = criterion_of(tuned_on).value_of(build_model(scenario).slot_reward.idle)

    def estimated_gain(settings: RuleSettings) -> float:
        result = _measure(RulePolicy(tuned_on, settings))
        return (result.value - idle_value) * (limit_mw / result.mean_power_mw if result.mean_power_mw > limit_mw else 1)

    @cache
    def excess_mw(share: float) -> float:
        result = _measure(_PartTimeRule(rule, share))
        return result.mean_power_mw + power_error_mw(result, _SURE_OF_LIMIT) - limit_mw

    rule = RulePolicy(scenario, _best_settings(scenario, estimated_gain))
    if excess_mw(1.0) <= 0:
        return rule.with_note(str(rule.settings))
    share = scipy.optimize.brentq(excess_mw, 0.0, 1.0, rtol=1e-4)
    while excess_mw(share) > 0:
        share *= 0.999
    return _PartTimeRule(rule, share).with_note(f"{rule.settings} They do so in a random {share:.1%} of the slots.")


@lru_cache(maxsize=8)
def search_rules(scenario: Scenario) -> Policy:
    tuned_on = _to_tune_on(scenario)
    settings = _best_settings(scenario, lambda own: _measure(_within_slot_budgets(tuned_on, own)).value)
    in_each_slot = _within_slot_budgets(scenario, settings)
    if scenario.constraint != "mean":
        return in_each_slot
    return max([in_each_slot, _within_the_mean(scenario)], key=lambda policy: _measure(policy).value)


@reporting("Tuning the rule")
def tuned_rule_policy(env: EnvLike) -> Policy:
    """Tune a simple rule on the scenario. It is the baseline that a learning agent should beat.

    The best m sensors, by channel or by battery, that have a channel level of g or better and r units to spare, send u
    units each. It keeps the budget, or the limit on the mean power.

    Args:
        env: An env with any wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file.

    Returns:
        A policy whose `note` gives the five settings in a sentence.

    Example:
        >>> tuned_rule_policy({"n_sensors": 2}).predict([5, 0, 1, 5, 2, 1])
        (array([2, 3]), None)
    """
    scenario, left_out = inspect_env(env).scenario_alone()
    env_id = id_among(SUITE, scenario)
    policy = _within_slot_budgets(scenario, SUITE_SETTINGS[env_id]) if env_id else search_rules(scenario)
    return policy.with_note(join_notes(policy.note, left_out))
