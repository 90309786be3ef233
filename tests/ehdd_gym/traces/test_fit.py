from pathlib import Path

import gymnasium as gym
import numpy as np
import pvlib
import pytest
from support import SMALL, spend_by_level

import baselines
import solvers
from ehdd_gym import InputError, Scenario, traces
from ehdd_gym.model.chains import start_distribution
from ehdd_gym.registry import make_scenario
from ehdd_gym.traces import Trace, fit_harvest, read_trace

MONTH = traces.Trace(
    np.tile([0.0] * 12 + [100, 300, 500] * 4, 30) * np.repeat([1, 0.5, 0.8] * 10, 24), 3600.0, start_s=0
)

GREENSBORO = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
YEARS = [GREENSBORO, GREENSBORO.with_name("12839.tm2"), GREENSBORO.with_name("703165TY.csv")]


def sample_chain(matrix, slots, seed=0):
    levels, cumulative = [0], np.cumsum(matrix, axis=1)
    for uniform in np.random.default_rng(seed).random(slots - 1):
        levels.append(int(cumulative[levels[-1]].searchsorted(uniform)))
    return np.array(levels)


@pytest.mark.parametrize(("seed", "noise"), [(0, 0), (1, 0), (2, 15), (3, 15)])
def test_a_sampled_chain_is_recovered(seed, noise):
    rng = np.random.default_rng(seed)
    matrix = rng.dirichlet(np.ones(4) * 2, 4)
    readings = 200.0 * sample_chain(matrix, 200_000) + noise * rng.normal(size=200_000)
    assert np.abs(fit_harvest(readings).harvest_matrix - matrix).max() < 0.02


@pytest.mark.parametrize("path", YEARS, ids=lambda path: path.name)
def test_real_years_keep_their_mean_and_their_nights(path):
    trace = read_trace(path)
    for levels, mean_units in ((4, 3.0), (2, 0.3), (3, 1), (6, 1.5), (12, 40)):
        fit = fit_harvest(trace, levels, mean_units)
        assert start_distribution(fit.harvest_matrix) @ fit.harvest_units == pytest.approx(mean_units, rel=0.05)
        assert fit.harvest_units[0] == 0 and len(fit.harvest_units) == levels


def test_no_transition_is_counted_across_a_gap():
    assert fit_harvest([0, 0, np.nan, 5, 5, np.nan] * 9, 2).harvest_matrix.tolist() == [[1, 0], [0, 1]]


def test_a_chain_has_the_traces_mean_or_is_refused():
    assert fit_harvest(np.arange(40), 4).mean_units == pytest.approx(3, rel=0.05)
    with pytest.raises(InputError, match="smaller energy unit"):
        fit_harvest(Trace([0, 400] * 50, 60), 2, area_m2=1e-6, efficiency=0.2)


@pytest.mark.parametrize("clock", [False, True])
def test_readings_that_differ_only_by_rounding(clock):
    light = 800 * np.sin((np.arange(0, 1440 * 5, 15) / 1440 - 0.25) * 2 * np.pi).clip(0)
    fit = fit_harvest(Trace(light, 900, start_s=0), mean_units=1.5, clock=clock)
    assert min(fit.harvest_units) == 0 and fit.mean_units == pytest.approx(1.5, rel=0.05)


def test_nights_that_were_not_logged_are_not_skipped():
    by_day = Trace(np.tile([np.nan] * 12 + [100, 300, 500] * 4, 5), 3600)
    for job in (fit_harvest, lambda trace: gym.make("EHDD-v0", replay=trace)):
        with pytest.raises(InputError, match="missing_is_dark"):
            job(by_day)


def test_a_panel_sets_the_scale():
    fit = fit_harvest(Trace([0, 400] * 50, 60), 2, area_m2=1e-4, efficiency=0.2, unit_mw=2)
    assert fit.harvest_units == (0, 4)
    scenario = fit.scenario()
    assert (scenario.slot_s, scenario.energy_unit_mj, scenario.budget_units) == (60, 120, 2)


@pytest.mark.parametrize(
    ("readings", "options", "message"),
    [
        ([], {}, "empty"),
        ([np.nan] * 5, {}, "missing"),
        ([3.0] * 5, {}, "constant at 3"),
        ([-1, -2, 0], {}, "constant at 0"),
        ([0, 1, 0], {}, "only 2 different"),
        ([0, np.nan, 1], {"levels": 2}, "no two readings in a row"),
        (range(9), {"levels": 0}, "levels"),
        (range(9), {"mean_units": float("nan")}, "mean_units"),
        (range(9), {"area_m2": 1, "efficiency": 15}, "efficiency.*0.15"),
        (range(9), {"area_m2": 1, "efficiency": 0.1, "mean_units": 2}, "not both"),
    ],
)
def test_refusals(readings, options, message):
    with pytest.raises(InputError, match=message):
        fit_harvest(readings, **options)


def test_the_solar_id_is_what_its_command_writes(ehdd):
    assert ehdd("fit-harvest", GREENSBORO, "-o", "site.toml").code == 0
    written, registered = Scenario.load("site.toml").to_dict(), make_scenario("EHDD-Solar-v0").to_dict()
    for name, value in registered.items():
        assert written[name] == value or np.allclose(written[name], value, rtol=1e-12, atol=0), name
    assert Path("site.png").stat().st_size > 10_000


def test_replay_follows_the_trace_and_keeps_its_energy():
    fields = {"harvest_units": (0, 2), "trace_scale": 0.01, "trace_edges": (0, 100), "battery_capacity": 200}
    env = gym.make("EHDD-v0", replay=[0, 50, np.nan, 150, 200], **fields)
    env.reset(seed=0, options={"state": [0] * 9})
    states = np.array([env.step([0, 0, 0])[0] for _ in range(40)])
    assert states[-1, ::3].tolist() == [40] * 3
    assert (states[:, 2] == states[:, 5]).all() and (states[2:, 2] == 1 - states[:-2, 2]).all()
    with pytest.raises(InputError, match="does not divide"):
        gym.make("EHDD-Solar-v0", replay=Trace([1, 2, 3], 7200))


def test_replaying_the_chains_own_samples_gives_the_exact_value():
    scenario = SMALL.replace(harvest_persistence=0.8, trace_scale=1, trace_edges=(0, 1))
    readings = 2 * sample_chain([[0.8, 0.2], [0.2, 0.8]], 400_000)
    result = solvers.evaluate(spend_by_level, gym.make("EHDD-v0", scenario=scenario, replay=readings, shared_sun=False))
    assert (
        not result.exact
        and abs(result.value - solvers.evaluate(spend_by_level, scenario).value) < 2 * result.error_bound
    )


def test_a_replayed_comparison_has_no_ceiling():
    table = baselines.compare(
        gym.make("EHDD-v0", scenario=SMALL, replay=[0, 0, 0, 5, 9, 5]), episodes=200, fusion=False
    )
    assert table.rows[0].policy == "chain optimal" and "no ceiling" in str(table)
    assert not any(row.exact or row.max_gap is not None for row in table)


@pytest.mark.parametrize("fields", [{"energy_unit_mj": 10}, {"energy_unit_mj": 0.02, "airtime_s": 2}])
def test_a_fit_keeps_what_the_user_passes(fields):
    for scenario in (traces.fit_harvest(MONTH).scenario(**fields), traces.fit_harvest(MONTH).scenario(fields)):
        assert {name: getattr(scenario, name) for name in fields} == fields and scenario.slot_s == 3600


def test_a_fit_changes_no_unit_or_slot_that_it_is_given():
    fit = traces.fit_harvest(MONTH)
    with pytest.raises(InputError, match=r"energy_unit_mj: is 10 in a slot of 1 s.*Give 36000"):
        fit.scenario(Scenario(energy_unit_mj=10))
    for base, fields in ((None, {"slot_s": 60}), ({"slot_s": 1}, {}), (Scenario(slot_s=60, airtime_s=1), {})):
        with pytest.raises(InputError, match=r"slot_s: is \d+ in the scenario"):
            fit.scenario(base, **fields)
    with pytest.raises(InputError, match="harvest_units: is what the fit sets"):
        fit.scenario(harvest_units=[0, 1, 2, 3])
    assert fit.scenario(Scenario(energy_unit_mj=10, airtime_s=1)).energy_unit_mj == 10
    assert fit.scenario() == fit.scenario(slot_s=3600) == fit.scenario("EHDD-Solar-v0")


def test_a_panels_unit_is_the_scenarios():
    fit = traces.fit_harvest(MONTH, area_m2=1e-4, efficiency=0.1, unit_mw=0.5)
    assert fit.scenario().energy_unit_mj == fit.scenario(airtime_s=1).energy_unit_mj == 1800
    assert fit.mean_units * 1800 == pytest.approx(MONTH.values.mean() * 1e-4 * 0.1 * 1000 * 3600, rel=0.05)
    for base, fields in ((None, {"energy_unit_mj": 10}), (None, {"energy_unit_mj": 0.5}), ("EHDD-Solar-v0", {})):
        with pytest.raises(InputError, match="counted in units of 1800 mJ"):
            fit.scenario(base, **fields)
