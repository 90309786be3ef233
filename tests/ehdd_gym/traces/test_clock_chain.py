"""The harvest chain with a clock, and its replay."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pvlib
import pytest

import baselines
import solvers
from ehdd_gym import InputError, Scenario
from ehdd_gym.registry import make_scenario
from ehdd_gym.traces import Trace, fit_harvest, read_trace

GREENSBORO = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
YEAR = read_trace(GREENSBORO)
DAY_FLAGS = (
    "--clock --mean-units 1.5 --battery-capacity 12 --wake-cost-units 1 --leakage 0.01 --channel-levels 2 "
    "--mean-gain 10 --power-budget-mw 8 --discount 0.97"
)


@pytest.mark.parametrize(("levels", "mean_units"), [(1, 3), (3, 0.3), (4, 1.5), (12, 40)])
def test_the_chain_is_a_clock_and_keeps_the_mean(levels, mean_units):
    fit = fit_harvest(YEAR, levels, mean_units, clock=True)
    hours = np.array(fit.times_s).astype(int) // 3600
    before, after = np.nonzero(fit.harvest_matrix)
    assert ((hours[after] - hours[before]) % 24 == 1).all()
    assert np.bincount(hours)[[0, 3, 23, 12]].tolist() == [1, 1, 1, levels]
    assert fit.mean_units == pytest.approx(mean_units, rel=0.02) and fit.scenario().shared_harvest


def test_a_sampled_weather_chain_is_recovered():
    rng, weather, stays = np.random.default_rng(0), [0], 0.85
    for turns in rng.random(48_000 - 1) > stays:
        weather.append(weather[-1] ^ turns)
    readings = np.tile([0, 1, 1, 1], 12_000) * (1 + np.array(weather))
    fit = fit_harvest(Trace(readings, 6 * 3600, start_s=0), 2, readings.mean(), clock=True)
    assert fit.harvest_units == (0, 1, 2, 1, 2, 1, 2) and fit.step_s == 6 * 3600
    np.testing.assert_allclose(fit.harvest_matrix[1:3, 3:5], [[stays, 1 - stays], [1 - stays, stays]], atol=0.015)


def test_finer_data_are_averaged_into_the_clocks_own_hours():
    # They begin at 01:20, so hours counted from the first sample would be other hours.
    fine = Trace(np.repeat(YEAR.values, 6)[2:], 600, start_s=YEAR.start_s + 1200)
    assert fit_harvest(fine, clock=True).scenario() == fit_harvest(YEAR, clock=True).scenario()
    assert len(set(fit_harvest(fine, clock=True, slot_s=1800).times_s)) == 48


def test_replay_gives_the_true_time_across_gaps_and_the_end():
    # Each reading is its own hour, so the energy shows which reading was played.
    hours = (7 + np.arange(24 * 5 + 3.0)) % 24
    scenario = fit_harvest(Trace(hours, 3600, start_s=7 * 3600), 1, 11.5 * (1 + 1e-9), clock=True).scenario(
        n_sensors=1, battery_capacity=1000
    )
    hours[[5, *range(40, 70)]] = np.nan
    env = gym.make("EHDD-v0", scenario=scenario, replay=Trace(hours, 3600, start_s=7 * 3600))
    for seed in range(8):
        states = np.array([env.reset(seed=seed)[0], *(env.step([0])[0] for _ in range(99))])
        assert (np.diff(states[:, 2]) % 24 == 1).all()
        assert np.array_equal(np.diff(states[:, 0]), np.minimum(states[1:, 2], 1000 - states[:-1, 0]))


def test_replay_warns_of_another_time_zone():
    with pytest.warns(UserWarning, match=r"5\.\d hours later|4\.9 hours later"):
        gym.make("EHDD-Day-v0", replay=Trace(YEAR.values, 3600, start_s=YEAR.start_s + 5 * 3600))


def test_the_clock_predicts_the_real_year_and_earns_more_on_it():
    leads = {}
    for clock in (False, True):
        fit = fit_harvest(YEAR, mean_units=1.5, clock=clock)
        scenario = fit.scenario(n_sensors=2, battery_capacity=15, discount=0.97, mean_gain=4)
        best, env = solvers.solve_optimal(scenario), gym.make("EHDD-v0", scenario=scenario, replay=YEAR)
        replayed, random = (solvers.evaluate(own, env, episodes=3000) for own in (best, baselines.random_policy(env)))
        leads[clock] = replayed.value - random.value
    assert abs(best.value - replayed.value) < 0.1 * leads[True] and leads[True] > 1.12 * leads[False]


@pytest.mark.parametrize(
    ("trace", "options", "message"),
    [
        (YEAR.values, {}, "no times of day.*start_s"),
        (Trace(YEAR.values, 3600), {}, "no times of day"),
        (Trace(YEAR.values[:20], 3600, start_s=0), {}, "4 of the day's slots, from 20:00"),
        (Trace(YEAR.values, 86_400, start_s=0), {}, "two or more whole slots"),
        (YEAR, {"slot_s": 7000}, "whole slots"),
        (YEAR, {"slot_s": 600}, "cannot fill"),
        (YEAR, {"levels": 60}, "limit of 512"),
    ],
)
def test_refusals(trace, options, message):
    with pytest.raises(InputError, match=message):
        fit_harvest(trace, clock=True, **options)


def test_a_clock_that_does_not_fit_its_scenario_is_refused():
    day = make_scenario("EHDD-Day-v0")
    for change in ({"trace_edges": None}, {"trace_times_s": day.trace_times_s[::-1]}, {"trace_edges": [0] * 66}):
        with pytest.raises(InputError, match="trace_times_s"):
            day.replace(**change)
    with pytest.raises(InputError, match="no times of day"):
        gym.make("EHDD-Day-v0", replay=YEAR.values)
    assert fit_harvest(YEAR).scenario(day).trace_times_s is None


def test_the_day_id_is_what_its_command_writes(ehdd):
    result = ehdd("fit-harvest", GREENSBORO, *DAY_FLAGS.split(), "-o", "day.toml")
    written, registered = Scenario.load("day.toml").to_dict(), make_scenario("EHDD-Day-v0").to_dict()
    for name, value in registered.items():
        assert written[name] == value or np.allclose(written[name], value, rtol=1e-12, atol=0), name
    assert Path("day.png").stat().st_size > 10_000 and "--clock" not in result.err


def test_on_the_day_id_the_battery_must_be_saved_for_the_night():
    policies = solvers.solve_lookahead, baselines.myopic_policy, baselines.random_policy
    best, myopic, random = (
        solvers.evaluate(make("EHDD-Day-v0"), "EHDD-Day-v0", method="simulate", episodes=300) for make in policies
    )
    assert myopic.value - random.value < 0.8 * (best.value - random.value)


def test_only_a_clear_daily_cycle_gets_the_hint(ehdd, tmp_path):
    assert "--clock" in ehdd("fit-harvest", GREENSBORO).err
    shuffled = np.random.default_rng(0).permutation(YEAR.values)[:100]
    (tmp_path / "wind.csv").write_text("time,power\n" + "".join(f"{i % 24}:00,{v}\n" for i, v in enumerate(shuffled)))
    result = ehdd("fit-harvest", "wind.csv")
    assert result.code == 0 and "--clock" not in result.err
