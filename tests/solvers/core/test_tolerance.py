"""No score, plan or verdict depends on the unit of power or of reward."""

import itertools

import numpy as np
import pytest
from support import random_wider_scenario

import baselines
import solvers
from ehdd_gym import Scenario

CONSTRAINTS = ("mean", "penalty", "hard", "mean", "price")


def drawn(seed, with_table):
    base, rng = random_wider_scenario(seed, reward_table=None), np.random.default_rng([seed, 48])
    constraint, (batteries, levels, _) = CONSTRAINTS[seed % 5], base.sensor_shape
    fields = {"constraint": constraint, "multiplier": 0.05 if constraint == "price" else None}
    fields["criterion"] = ("discounted", "average")[seed // 5 % 2]
    fields["power_budget_mw"] = base.unit_mw * (rng.uniform(0.1, 1) + (constraint != "mean"))
    if with_table:
        fields["reward_table"] = rng.uniform(0, 1, (base.n_sensors, levels, batteries)).cumsum(axis=2)
    elif seed % 3 == 0:
        fields["objective"] = "detection"
    return base.replace(**fields)


def in_other_units(scenario, power=1.0, reward=1.0):
    fields = {name: getattr(scenario, name) * power for name in ("energy_unit_mj", "noise_power_mw", "power_budget_mw")}
    if scenario.multiplier is not None:
        fields["multiplier"] = scenario.multiplier * reward / power
    if scenario.reward_table is not None:
        fields["reward_table"] = np.multiply(scenario.reward_table, reward)
    return scenario.replace(**fields)


def results(scenario):
    states = np.array(
        [sum(own, ()) for own in itertools.product(np.ndindex(scenario.sensor_shape), repeat=scenario.n_sensors)]
    )
    if scenario.shared_harvest:
        states[:, 2::3] = states[:, 2:3]
    best = solvers.solve_optimal(scenario)
    plans = best.distribution(states)[0] if scenario.constraint == "mean" else best.predict(states)[0]
    agents = {"all": lambda seen: seen[:, ::3], "one": lambda seen: seen[:, ::3].clip(0, 1), "best": best}
    team = scenario.constraint != "mean" and scenario.n_states < 200
    return plans, baselines.compare(scenario, agents, fusion=False, team=team)


def assert_alike(scenario, power=1.0, reward=1.0):
    (plans, table), (other_plans, other) = results(scenario), results(in_other_units(scenario, power, reward))
    np.testing.assert_array_equal(plans, other_plans)
    for row, scaled in zip(table, other, strict=True):
        assert (row.policy, row.exact, row.kept_limit) == (scaled.policy, scaled.exact, scaled.kept_limit)
        assert scaled.score == (row.score and pytest.approx(row.score, abs=1e-5, rel=1e-5)), row.policy
        assert scaled.value / reward == pytest.approx(row.value, abs=2e-5), row.policy
        assert scaled.mean_power_mw / power == pytest.approx(row.mean_power_mw, abs=1e-5), row.policy


@pytest.mark.usefixtures("quick_planner")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(15))
class TestOtherUnits:
    def test_power(self, seed):
        assert_alike(drawn(seed, with_table=False), power=(1e-3 / 3600, 1e-12, 1e9)[seed % 3])

    def test_reward(self, seed):
        assert_alike(drawn(seed, with_table=True), reward=(1e-12, 1e-5, 1e11)[seed % 3])


@pytest.mark.parametrize("criterion", ["discounted", "average"])
@pytest.mark.parametrize("mean_gain", [1e-8, 1e-10, 1e-12, 1e-15])
def test_the_optimum_keeps_its_limit_on_very_weak_links(mean_gain, criterion):
    scenario = Scenario(n_sensors=2, constraint="mean", power_budget_mw=0.5, criterion=criterion, mean_gain=mean_gain)
    assert solvers.evaluate(solvers.solve_optimal(scenario), scenario).mean_power_mw <= 0.5 + 1e-6


def test_a_table_prints_small_units_with_their_digits():
    small = in_other_units(drawn(0, with_table=True), power=1e-7, reward=1e-7)
    table = baselines.compare(small, fusion=False)
    header, cells = table._header_and_cells()
    for column, figure in (("value", table["optimal"].value), ("power mW", table["optimal"].mean_power_mw)):
        assert float(cells[0][header.index(column)]) == pytest.approx(figure, rel=0.01, abs=0)
