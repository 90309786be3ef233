"""The planner: its search against a plain one, and its scores away from the defaults."""

import itertools
import json
import runpy
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from support import ROOT, random_wider_scenario

import baselines
import ehdd_gym
import solvers
from ehdd_gym import InputError, Scenario, spaces
from ehdd_gym.model import build_model
from ehdd_gym.registry import make_scenario
from solvers.planner import fitting, lookahead
from solvers.planner.effort import Effort
from solvers.planner.features import own_basis

draw_scenario = runpy.run_path(str(ROOT / "benchmarks" / "random_scenarios.py"))["draw_scenario"]

DIM = Scenario(n_sensors=2, mean_gain=0.3, power_budget_mw=2, harvest_units=[0, 1])
OUTAGE = DIM.replace(reward_table=ehdd_gym.tabulate_reward(DIM, lambda snr: snr > 3))
WAKE_COST = DIM.replace(channel_levels=1, harvest_units=[1], wake_cost_units=1, snr_db=20, discount=0.97)
WEAK_PENALTY = Scenario(n_sensors=2, power_budget_mw=2, multiplier=0.05)


def score(policy):
    scenario = policy.scenario
    own, random = (solvers.evaluate(rule, scenario).value for rule in (policy, baselines.random_policy(scenario)))
    return (own - random) / (solvers.solve_optimal(scenario).value - random)


def unfitted(scenario, overspends=False):
    model = build_model(scenario)
    return lookahead._unfitted(model, overspends, lookahead._knapsacks(model)[0])


def with_rough_values(scenario, rng, overspends=False):
    policy = unfitted(scenario, overspends)
    shape = policy._own_values.shape
    tables = rng.normal(size=shape), rng.normal(size=(*shape, 2, 3)), rng.normal(size=(2, 3))
    return replace(policy, _own_values=tables[0], _value_factors=tables[1], _value_weights=tables[2])


def plain_value(policy, state, plan):
    """The reward, and W averaged over every way in which the tests can fire."""
    model, scenario = policy.physics, policy.scenario
    value = policy.rewards(state[None], np.array([plan]))[0]
    factors, weights = (own[..., 0, :] + 1j * own[..., 1, :] for own in (policy._value_factors, policy._value_weights))
    for event, *fired in itertools.product((0, 1), repeat=1 + len(plan)):
        rates = model.fire_probability[model.kind, event]
        chance = (scenario.prior_h1 if event else 1 - scenario.prior_h1) * np.where(fired, rates, 1 - rates).prod()
        left = model.kind, state[::3] - model.battery.drain[model.kind, plan, fired], state[1::3], state[2::3]
        later = policy._own_values[left].sum() + (weights @ factors[left].prod(axis=0)).real
        value += scenario.discount * chance * later
    return value


@pytest.mark.parametrize("seed", range(16))
def test_the_search_finds_the_best_plan_for_any_value_of_a_small_network(seed):
    objective = {"objective": "detection", "reward_table": None} if seed % 3 == 0 else {}
    scenario, rng = random_wider_scenario(seed, **objective), np.random.default_rng(seed)
    overspends = scenario.constraint != "hard" and scenario.n_sensors * scenario.battery_capacity <= 4
    scenario = scenario.replace(power_budget_mw=min(scenario.power_budget_mw, 4 * scenario.unit_mw))
    policy = with_rough_values(scenario, rng, overspends)
    states = spaces.random_states(scenario, rng, 8)
    for state, most_units, plan in zip(states, policy.physics.most_units(states), policy.act(states), strict=True):
        plans = itertools.product(*(range(most + 1) for most in most_units))
        allowed = [own for own in plans if overspends or sum(own) <= scenario.budget_units]
        assert tuple(plan) in allowed
        best = max(plain_value(policy, state, own) for own in allowed)
        assert plain_value(policy, state, plan) == pytest.approx(best, abs=1e-8)


@pytest.mark.parametrize(("name", "within"), [("EHDD-Detect-v0", 1e-3), ("EHDD-v0", 3e-3)])
def test_the_rough_series_follows_the_detection_reward(name, within):
    scenario = make_scenario(name, objective="detection")
    states = spaces.random_states(scenario, np.random.default_rng(0), 60)
    plans = baselines.random_policy(scenario, seed=0).act(states)
    exact = build_model(scenario).slot_reward.of_network(states[:, 1::3], plans)
    assert np.ptp(unfitted(scenario).rewards(states, plans) - exact) < within < np.ptp(exact) / 30


@pytest.mark.parametrize(
    "scenario",
    [make_scenario("EHDD-Detect-v0"), OUTAGE, WAKE_COST, *map(draw_scenario, (81, 114, 195))],
    ids=["detection", "outage", "wake cost", "81", "114", "195"],
)
def test_it_is_near_the_optimum_where_the_priced_values_are_not(scenario):
    assert score(solvers.solve_lookahead(scenario, overspend=True)) > 0.98


def test_ten_sensors_with_a_wake_cost():
    scenario = WAKE_COST.replace(n_sensors=10, power_budget_mw=10)
    result = solvers.evaluate(solvers.solve_lookahead(scenario), scenario, episodes=32)
    assert result.value - result.error_bound > 367 and result.violation_rate == 0


@pytest.mark.parametrize("name", ["v0", "Pair-v0", "Scarce-v0", "Large-v0", "Solar-v0"])
def test_nothing_is_fitted_where_the_priced_values_are_near_the_bound(name, monkeypatch):
    monkeypatch.delattr(lookahead, "fit")
    lookahead._best_planner.cache_clear()
    assert solvers.solve_lookahead(f"EHDD-{name}").file_kind == "knapsack"


def test_one_scenario_gives_one_policy_which_a_file_keeps(tmp_path):
    first = solvers.solve_lookahead(WAKE_COST)
    first.save(tmp_path / "policy.npz")
    lookahead._best_planner.cache_clear()
    states = spaces.random_states(WAKE_COST, np.random.default_rng(0), 200)
    for again in (solvers.solve_lookahead(WAKE_COST), solvers.load_policy(tmp_path / "policy.npz", WAKE_COST)):
        assert again is not first and np.array_equal(again._own_values, first._own_values)
        assert np.array_equal(again.predict(states)[0], first.predict(states)[0])
    with np.load(tmp_path / "policy.npz") as arrays:
        assert json.loads(arrays["header"].tobytes())["format_version"] == 5


def test_it_keeps_the_budget_unless_it_may_overspend(ehdd):
    table = baselines.compare(WEAK_PENALTY, fusion=False)
    assert table["lookahead"].violation_rate == 0 < table["overspending lookahead"].violation_rate
    assert table["lookahead"].score < 0.9 and table["overspending lookahead"].score > 0.99
    assert any("below the safe one" in note for note in table.notes)
    safe = baselines.compare(WEAK_PENALTY.replace(multiplier=None), fusion=False)
    assert "overspending lookahead" not in [row.policy for row in safe]

    WEAK_PENALTY.save("weak.toml")
    assert ehdd("solve", "weak.toml", "--policy", "lookahead", "--overspend", "-o", "p.npz").code == 0
    assert solvers.evaluate(solvers.load_policy("p.npz"), WEAK_PENALTY).value == table["overspending lookahead"].value
    assert "--policy lookahead" in ehdd("solve", "--overspend").err
    with pytest.raises(InputError, match="overspend: give True or False"):
        solvers.solve_lookahead(WEAK_PENALTY, overspend="yes")


def test_no_agent_takes_the_name_of_that_row():
    with pytest.raises(InputError, match="name of a reference row"):
        baselines.compare(WEAK_PENALTY, {"overspending lookahead": lambda seen: 0 * seen[:, ::3]})


@pytest.mark.parametrize("objective", ["divergence", "detection"])
@pytest.mark.parametrize(
    "fields",
    [
        {"power_budget_mw": 0},
        {"wake_cost_units": 9},
        {"discount": 0},
        {"harvest_units": [0], "n_sensors": 1},
        {"leakage": 1, "harvest_units": [1], "channel_levels": 1},
        {"constraint": "price", "multiplier": 50},
    ],
    ids=str,
)
def test_it_is_no_worse_than_myopic_where_there_is_little_to_plan(fields, objective):
    scenario = Scenario(**{"n_sensors": 2, "battery_capacity": 2, "power_budget_mw": 2, "discount": 0.7} | fields)
    scenario = scenario.replace(objective=objective)
    own, myopic = (
        solvers.evaluate(make(scenario), scenario) for make in (solvers.solve_lookahead, baselines.myopic_policy)
    )
    assert own.value >= myopic.value - 1e-3 and own.violation_rate == 0


def test_a_scenario_too_large_to_fit_says_so():
    for fields in ({"n_sensors": 101, "objective": "detection"}, {"n_sensors": 10_000, "power_budget_mw": 15_000}):
        assert "too large to fit" in solvers.solve_lookahead(fields).note


def test_compare_passes_on_that_nothing_was_fitted(monkeypatch):
    monkeypatch.setattr("solvers.solve.lookahead", partial(lookahead.lookahead, effort=Effort(most_local_states=1)))
    assert any(note.startswith("lookahead: This scenario is too large") for note in baselines.compare(WAKE_COST).notes)


def test_each_effort_has_its_own_policy_and_users_get_the_default():
    model = build_model(WAKE_COST)
    short, unfitted, default = (
        lookahead.lookahead(model, effort=effort)
        for effort in (Effort(most_pairs=32, step_sizes=(0.6, 0.4, 0.2)), Effort(most_local_states=1), Effort())
    )
    assert solvers.solve_lookahead(WAKE_COST) is default and "too large to fit" in unfitted.note
    assert not default.note and not np.array_equal(short._own_values, default._own_values)


def test_where_the_search_can_miss_the_best_plan_it_takes_those_of_191bffe():
    """The search's settings decide how a saved policy acts, so they must stay as they were released."""
    scenario, rng = Scenario(n_sensors=6, battery_capacity=3, power_budget_mw=6), np.random.default_rng(0)
    plans = with_rough_values(scenario, rng).act(spaces.random_states(scenario, rng, 2000))
    assert (np.arange(2000) @ plans).tolist() == [1115964, 1140448, 1128901, 1157612, 1127601, 1236336]


def test_a_fit_leaves_a_value_that_meets_its_equation_as_it_is():
    scenario, rng = Scenario(n_sensors=3, snr_db=[3, 9, 3], wake_cost_units=1), np.random.default_rng(0)
    policy, model = with_rough_values(scenario, rng), build_model(scenario)
    samples = fitting._Pairs(model, 50, rng).play(policy, 4)
    factors, weights = (own[..., 0, :] + 1j * own[..., 1, :] for own in (policy._value_factors, policy._value_weights))

    def value_at(left):
        return policy._own_values.take(left).sum(axis=-1) + (factors.reshape(-1, 3)[left].prod(axis=-2) @ weights).real

    rewards = value_at(samples.left)
    for event, *fired in itertools.product((0, 1), repeat=4):
        rates = model.fire_probability[model.kind, event]
        chance = 0.5 * np.where(fired, rates, 1 - rates).prod()
        rewards -= scenario.discount * chance * value_at(samples.next_left[:, :, fired, np.arange(3)])
    corrected = fitting._corrected(policy, samples._replace(rewards=rewards), own_basis(policy._own_values), 1.0)
    np.testing.assert_allclose(corrected._own_values, policy._own_values, atol=1e-7)
    np.testing.assert_allclose(corrected._value_weights, policy._value_weights, atol=1e-7)


@pytest.mark.parametrize("chance", [1e-3, 1e-4, 1e-5])
@pytest.mark.parametrize("fields", [{}, {"n_sensors": 1}, {"wake_cost_units": 1, "snr_db": 10}])
def test_rare_energy_is_not_spent_at_random(chance, fields):
    rare = {"n_sensors": 2, "criterion": "average", "harvest_units": [0, 1], **fields}
    table = baselines.compare(rare | {"harvest_matrix": [[1 - chance, chance], [1, 0]]}, fusion=False)
    assert table["lookahead"].score > 0.99
