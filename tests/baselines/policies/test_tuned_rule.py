"""The rule with five settings, against a plain loop and against a search of all its settings."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from support import SMALL, PlainMDP, plain_value, random_wider_scenario, trim

import baselines
import solvers
from baselines.policies import tuned_rule
from baselines.policies.tuned_rule import RulePolicy, RuleSettings
from ehdd_gym import InputError, Scenario, TooLargeError


def plain_rule(mdp, state, rule):
    batteries, levels, spare = state[::3], state[1::3], mdp.most_units(state)
    sensors = [n for n, level in enumerate(levels) if level >= rule.least_level and spare[n] >= rule.spare_units]
    first, second = (batteries, levels) if rule.ranked_by == "battery" else (levels, batteries)
    senders = sorted(sensors, key=lambda n: (-first[n], -second[n], n))[: rule.senders]
    units = [min(rule.sent_units, spare[n]) if n in senders else 0 for n in range(len(spare))]
    return trim(units, mdp.scenario.budget_units)


def all_settings(scenario, rankings=("channel level", "battery")):
    units, levels = range(1, scenario.battery_capacity + 1), range(scenario.sensor_shape[1])
    senders = range(1, scenario.n_sensors + 1)
    return list(itertools.starmap(RuleSettings, itertools.product(senders, rankings, levels, units, units)))


@pytest.mark.parametrize("seed", range(10))
def test_the_rule_acts_as_its_sentence_says(seed):
    scenario = random_wider_scenario(seed)
    mdp, settings = PlainMDP(scenario), all_settings(scenario)
    for place in np.random.default_rng(seed).choice(len(settings), 6):
        expected = [plain_rule(mdp, state, settings[place]) for state in mdp.states]
        np.testing.assert_array_equal(RulePolicy(scenario, settings[place]).act(np.array(mdp.states)), expected)


def test_a_strong_link_at_a_low_level_can_rank_above_a_weak_link_at_a_high_one():
    scenario, state = SMALL.replace(mean_gain=(1, 100)), np.array([[3, 1, 0, 3, 0, 0]])
    by_level, by_snr = (RuleSettings(1, ranking, 0, 1, 2) for ranking in ("channel level", "received SNR"))
    assert RulePolicy(scenario, by_level).act(state).tolist() == [[2, 0]]
    assert RulePolicy(scenario, by_snr).act(state).tolist() == [[0, 2]]


@pytest.mark.parametrize("seed", range(8))
def test_the_tuning_finds_the_best_of_all_settings(seed):
    scenario = random_wider_scenario(seed, criterion="average" if seed % 3 == 2 else "discounted")
    values = [solvers.evaluate(RulePolicy(scenario, rule), scenario).value for rule in all_settings(scenario)]
    tuned = solvers.evaluate(baselines.tuned_rule_policy(scenario), scenario)
    assert tuned.exact and tuned.violation_rate == 0
    assert tuned.value >= max(values) - 1e-5


@pytest.mark.parametrize("criterion", ["discounted", "average"])
@pytest.mark.parametrize("limit_mw", [0, 0.3, 1.5])
def test_it_keeps_a_limit_on_the_mean_power(limit_mw, criterion):
    scenario = SMALL.replace(constraint="mean", power_budget_mw=limit_mw, criterion=criterion)
    table = baselines.compare(scenario, rule=True, fusion=False)
    assert table["tuned rule"].exact and table["tuned rule"].kept_limit
    assert table["random"].value - 1e-6 <= table["tuned rule"].value <= table["optimal"].value + 1e-5


def test_a_large_network_is_tuned_by_simulation():
    scenario = Scenario(n_sensors=6, battery_capacity=2, channel_levels=2, power_budget_mw=3, discount=0.5)
    table = baselines.compare(scenario, rule=True, fusion=False, method="simulate", episodes=200)
    assert table["tuned rule"].violation_rate == 0
    assert table["tuned rule"].value > table["greedy"].value


def test_the_row_of_compare_is_there_when_it_is_asked_for(ehdd, tmp_path):
    policy = baselines.tuned_rule_policy(SMALL)
    assert policy.note.startswith("The best m = ")
    SMALL.save(tmp_path / "small.toml")
    with_rule, without = (ehdd("compare", "small.toml", "--json", *flag).json for flag in (["--rule"], []))
    (row,) = [row for row in with_rule["rows"] if row["policy"] not in [other["policy"] for other in without["rows"]]]
    assert row["policy"] == "tuned rule" and f"tuned rule: {policy.note}" in with_rule["notes"]
    assert row["value"] == pytest.approx(plain_value(policy.act)[0], abs=1e-6)


def test_an_agent_may_have_the_rows_name_unless_the_row_is_asked_for():
    agents = {"tuned rule": baselines.greedy_policy(SMALL)}
    table = baselines.compare(SMALL, agents, fusion=False)
    assert table["tuned rule"].value == pytest.approx(table["greedy"].value)
    with pytest.raises(InputError, match="'tuned rule' is the name of a reference row"):
        baselines.compare(SMALL, agents, rule=True)
    with pytest.raises(InputError, match="rule"):
        baselines.compare(SMALL, rule="no")


def test_a_long_horizon_is_tuned_on_a_shorter_one_or_refused_at_once(monkeypatch):
    scenario, discounts = Scenario(n_sensors=6, battery_capacity=2, channel_levels=2, discount=0.99999), set()
    monkeypatch.setattr(
        tuned_rule, "_measure", lambda own: discounts.add(own.scenario.discount) or SimpleNamespace(value=0)
    )
    assert baselines.tuned_rule_policy(scenario).scenario == scenario and discounts == {0.995}
    with pytest.raises(TooLargeError, match="discount"):
        baselines.tuned_rule_policy(scenario.replace(constraint="mean"))
