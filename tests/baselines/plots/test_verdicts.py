"""The verdicts in docs/paper.md that rest on a choice of ours."""

import gymnasium as gym
import numpy as np
import pytest

import solvers
from baselines import plots
from baselines.plots.paper import CHARTS
from ehdd_gym import Scenario
from ehdd_gym.model import build_model
from ehdd_gym.registry import make_scenario

IN_ORDER = ["optimal", "trimmed mixed suboptimal", "random"]


def caption(number, **fields):
    return Scenario.from_changes(CHARTS[number].fields, fields)


def errors(number, **fields):
    scenario = caption(number, **fields)
    return solvers.error_probability(solvers.solve_suboptimal(scenario, mix=True), scenario, episodes=500)


def test_figure_5s_values_of_j_fit_an_snr_of_10_log10_and_its_powers_do_not():
    scenario = make_scenario("EHDD-Pair-v0", snr_db=6)
    model, units = build_model(scenario), solvers.solve_optimal(scenario).predict([6, 2, 1] * 2)[0]
    found = [(model.reward[model.kind, 2, own] / model.transmit_probability).sum() for own in (units, [2, 6], [3, 4])]
    assert units.tolist() == [5, 5] and found == pytest.approx([11.58, 10.43, 10.36], abs=0.03)


@pytest.mark.parametrize("energy_unit_mj", [3, 4, 5])
def test_the_order_in_j_holds_where_few_units_fit_the_budget(energy_unit_mj):
    policies = [*IN_ORDER, "trimmed suboptimal"]
    plot = plots.parameter_sweep(
        {"quantizer": "mmae"}, "energy_unit_mj", [energy_unit_mj], metric="J", policies=policies
    )
    found = [row["J"] for row in plot.rows]
    assert (np.diff(found[:-1]) < -0.2).all()
    # With the largest unit, the unmixed policy is silent.
    assert (found[-1] == pytest.approx(6)) == (energy_unit_mj == 5)


def test_the_order_in_errors_holds_on_the_least_budget():
    plot = plots.parameter_sweep({"quantizer": "mmae"}, "power_budget_mw", [1], policies=IN_ORDER)
    assert [row["error_probability"] for row in plot.rows] == pytest.approx([0.371, 0.398, 0.424], abs=1e-3)


def test_errors_fall_with_the_sensors_to_a_floor():
    # Rough figures from an independent calculation.
    found = [errors(10, n_sensors=n_sensors).value for n_sensors in (20, 30, 60)]
    assert found == pytest.approx([0.142, 0.133, 0.130], abs=0.006)


@pytest.mark.parametrize(("number", "fields"), [(9, {}), (10, {"n_sensors": 60}), (14, {"n_sensors": 30})])
def test_the_noise_and_the_budget_set_the_floors(number, fields):
    floor = errors(number, **fields).value
    for change in ({"noise_power_mw": 0.5}, {"power_budget_mw": 30}):
        assert errors(number, **fields | change).value < floor - 0.01


def test_a_larger_detection_probability_helps_up_to_three_quarters():
    low, best, high = (errors(10, n_sensors=10, detection_probability=rate).value for rate in (0.5, 0.75, 0.9))
    assert best < min(low, high) - 0.015


@pytest.mark.parametrize(
    ("number", "fields", "expected"),
    [(11, {"n_sensors": 5, "snr_db": 15}, 0.075), (13, {"source_snr_db": 100, "energy_unit_mj": 2}, 0.068)],
)
def test_the_rises_are_not_inflated_by_requests_past_the_budget(number, fields, expected):
    assert errors(number, **fields).value == pytest.approx(expected, abs=0.006)


def test_whether_the_deployments_are_close_rests_on_the_sensing_noise():
    fixed, weak, strong = (errors(14, n_sensors=6, source_snr_db=source).value for source in (None, 74.5, 84))
    assert weak == pytest.approx(fixed, abs=0.006) and strong < fixed / 2


def test_the_mixture_reward_errs_less_with_good_sensors():
    scenarios = [caption(11, n_sensors=5, snr_db=15, divergence=name) for name in ("gaussian", "mixture")]
    found = [solvers.error_probability(solvers.solve_lookahead(own), own).value for own in scenarios]
    assert found == pytest.approx([0.031, 0.020], abs=0.002)


def lifetime_errors(scenario, start):
    envs = gym.make_vec("EHDD-v0", num_envs=20_000, scenario=scenario, fusion=True)
    policy, total = solvers.solve_suboptimal(scenario, mix=True).drawing_from(np.random.default_rng(0)), 0.0
    observations, _ = envs.reset(seed=0, options={"state": start * scenario.n_sensors})
    for slot in range(40):
        observations, *_, info = envs.step(policy.predict(observations)[0])
        total += 0.1 * 0.9**slot * np.mean(info["decision"] != info["hypothesis"])
    return total


@pytest.mark.parametrize(
    ("number", "fields", "field", "values", "start"),
    [
        (10, {"n_sensors": 10}, "doppler", (0.01, 0.1), [10, 0, 1]),
        (14, {"n_sensors": 2, "battery_capacity": 2}, "harvest_persistence", (0.5, 0.9), [2, 1, 3]),
    ],
)
def test_fading_and_persistence_hurt_in_the_long_run_but_help_from_some_starts(number, fields, field, values, start):
    before, after = (errors(number, **fields, **{field: value}) for value in values)
    assert after.value - after.error_bound > before.value + before.error_bound
    before, after = (lifetime_errors(caption(number, **fields, **{field: value}), start) for value in values)
    assert after < before - 0.004
