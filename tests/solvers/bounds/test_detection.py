"""The upper bounds away from the default reward."""

import itertools
import math

import numpy as np
import pytest
import scipy.optimize
from support import random_wider_scenario

import baselines
import ehdd_gym
import solvers
from baselines.comparison.notes import _understatement
from baselines.comparison.table import Row
from ehdd_gym import Scenario
from ehdd_gym.model import build_model
from ehdd_gym.registry import make_scenario
from solvers.bounds import detection as detection_bounds
from solvers.bounds.slot_plans import list_plans
from solvers.core.criterion import reward_error_bound
from solvers.local.tables import within_budget


@pytest.mark.parametrize("seed", range(12))
def test_each_detection_bound_is_above_the_optimum(seed, monkeypatch):
    scenario = random_wider_scenario(seed, objective="detection", reward_table=None)
    model, best = build_model(scenario), solvers.solve_optimal(scenario)
    model = within_budget(model) if model.enforces_budget else model
    by_pay, note = detection_bounds._by_pay(model)
    assert not note
    others = detection_bounds._by_largest_plans(model), detection_bounds._by_bhattacharyya(model)
    assert best.value - best.error_bound - reward_error_bound(model) <= by_pay <= min(others) + 1e-5
    monkeypatch.setattr(detection_bounds, "_FEW_PLANS", 0)
    assert detection_bounds._by_pay(model)[0] == pytest.approx(by_pay, abs=1e-5)


@pytest.mark.parametrize(("name", "by_levels_alone"), [("EHDD-v0", 7.19469), ("EHDD-Detect-v0", 19.83935)])
def test_the_detection_bound_meets_a_separate_program(name, by_levels_alone):
    scenario = make_scenario(name, objective="detection")
    model = within_budget(build_model(scenario))
    program = detection_bounds._PayProgram(model, list_plans(model, 1, model.spendable_units, math.inf))
    assert program.least_bound()[0] == pytest.approx(by_levels_alone, abs=2e-5)
    assert solvers.solve_optimal(scenario).value < solvers.upper_bound(scenario).value < by_levels_alone - 0.005


@pytest.mark.parametrize("shared_harvest", [False, True])
def test_the_listed_plans_give_the_same_mean_best_as_all_of_them(shared_harvest):
    fields = {"battery_capacity": 2, "channel_levels": 2, "harvest_units": [0, 1], "shared_harvest": shared_harvest}
    model = build_model(Scenario(n_sensors=4, snr_db=[3, 5, 3, 3], harvest_matrix=[[0.9, 0.1], [0.4, 0.6]], **fields))
    pay = np.random.default_rng(0).normal(size=(2, 4, 3)) * [0, 1, 1]

    def worths(conditions, units):
        return np.sin(pay[model.kind, conditions, units].sum(axis=-1))

    every_plan, plain = np.array([own for own in itertools.product(range(3), repeat=4) if sum(own) <= 2]), 0.0
    for conditions in map(np.array, itertools.product(range(4), repeat=4)):
        harvests = model.harvest_start[0, conditions % 2]
        chance = harvests[0] * (np.ptp(conditions % 2) == 0) if shared_harvest else harvests.prod()
        plain += chance * model.channel_start[0, conditions // 2].prod() * worths(conditions, every_plan).max()
    plans = list_plans(model, 2, 2, math.inf)
    best = np.full(len(plans.chances), -np.inf)
    np.maximum.at(best, plans.situation, worths(plans.conditions[plans.situation], plans.units))
    assert plans.chances @ best == pytest.approx(plain)


def test_the_bound_for_a_threshold_reward_counts_on_no_plan_beyond_the_budget():
    scenario = Scenario(n_sensors=2, mean_gain=0.3, power_budget_mw=2, harvest_units=[0, 1])
    scenario = scenario.replace(reward_table=ehdd_gym.tabulate_reward(scenario, lambda snr: snr > 3))
    best, bound = solvers.solve_optimal(scenario).value, solvers.upper_bound(scenario, paths=500)
    random = solvers.evaluate(baselines.random_policy(scenario), scenario).value
    assert best <= bound.value + bound.error_bound and (best - random) / (bound.value - random) > 0.95


def test_many_different_sensors_still_get_a_bound_that_knows_the_budget():
    fields = {"n_sensors": 30, "battery_capacity": 1, "channel_levels": 2, "power_budget_mw": 2}
    scenario = Scenario(objective="detection", snr_db=np.linspace(2, 4, 30), **fields)
    model, bound = build_model(scenario), solvers.upper_bound(scenario)
    greedy = solvers.evaluate(baselines.greedy_policy(scenario), scenario, episodes=32)
    assert detection_bounds._by_pay(model)[0] == math.inf
    assert greedy.value < bound.value < detection_bounds._by_largest_plans(model) - 1


@pytest.mark.parametrize(
    ("score", "error", "words"), [(0.52, 0.02, "at most 2.00 times"), (0.01, 0.02, "by any factor"), (0.98, 0.0, "")]
)
def test_a_comparison_says_how_far_a_loose_bound_can_understate(score, error, words):
    blank = dict.fromkeys(Row.__dataclass_fields__)
    rows = [Row(**blank | {"policy": "best", "score": score, "score_error": error}), Row(**blank | {"policy": "none"})]
    assert words in _understatement(rows) and bool(words) == bool(_understatement(rows))


def out_of_memory(*arguments, **options):
    raise MemoryError


@pytest.mark.parametrize(
    ("owner", "name", "value", "cause"),
    [
        (detection_bounds, "_MOST_ENTRIES", 10, "is too large"),
        (detection_bounds, "_TIME_LIMIT_S", 0.0, "reached its time limit"),
        (detection_bounds, "usable_bytes", lambda: 1000, "does not fit the free memory"),
        (scipy.optimize, "linprog", out_of_memory, "does not fit the free memory"),
    ],
)
def test_the_detection_bound_falls_back_to_a_looser_one(owner, name, value, cause, monkeypatch):
    fields = {"n_sensors": 2, "objective": "detection"}
    tight = solvers.upper_bound(fields)
    monkeypatch.setattr(owner, name, value)
    loose = solvers.upper_bound(fields)
    assert tight.value < loose.value < 10 and cause in loose.note and not tight.note


def test_the_programs_size_is_known_before_it_is_built():
    for leakage in (0, 0.05):
        model = within_budget(
            build_model(Scenario(n_sensors=1, objective="detection", battery_capacity=30, leakage=leakage))
        )
        program = detection_bounds._PayProgram(model, list_plans(model, 1, model.spendable_units, math.inf))
        assert detection_bounds._count_entries(model) == pytest.approx(program._occupancies[0].nnz, rel=0.35)
