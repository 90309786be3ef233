"""A field that a user sets takes effect, or is refused."""

import gymnasium as gym
import numpy as np
import pytest

import ehdd_gym
from baselines import plots
from baselines.experiments.sweep_plan import read_plan
from ehdd_gym import InputError, Scenario
from ehdd_gym.model import build_model
from ehdd_gym.registry import make_scenario

TABLE = np.sqrt(np.outer([1, 2, 3], np.arange(6)))
# What overrides a field, and a change to that field. Some only repeat the default, which is no more in force.
IN_VAIN = [
    ({"harvest_matrix": np.eye(4)}, {"harvest_persistence": 0.5}),
    ({"channel_thresholds": [0, 1]}, {"channel_levels": 3}),
    ({"channel_thresholds": [0, 1]}, {"quantizer": "mmae"}),
    ({"channel_matrix": np.eye(3)}, {"doppler": 0.01}),
    ({"channel_matrix": np.eye(3)}, {"channel_model": "jakes"}),
    ({"channel_model": "independent"}, {"doppler": 0.01}),
    ({"llr_threshold": 0.0}, {"detection_probability": 0.5}),
    ({"source_snr_db": 80}, {"snr_db": 9}),
    ({"n_sensors": 2}, {"deployment_radii_m": [1, 9]}),
    ({"reward_table": TABLE}, {"divergence": "mixture"}),
    ({"constraint": "hard"}, {"multiplier": 0.1}),
    ({"constraint": "mean"}, {"multiplier": 0.1}),
]


@pytest.mark.parametrize(("cause", "change"), IN_VAIN, ids=lambda fields: next(iter(fields)))
def test_a_field_that_is_overridden_is_refused(cause, change):
    for make in (
        lambda: Scenario(**cause, **change),
        lambda: Scenario(**cause).replace(**change),
        lambda: gym.make("EHDD-v0", scenario=cause, **change),
        lambda: gym.make("EHDD-v0", scenario=cause | change),
    ):
        with pytest.raises(InputError, match=f"{next(iter(change))}: would have no effect"):
            make()


def tables_of(scenario):
    model = build_model(scenario)
    parts = model.reward, model.channel_matrix, model.harvest_chains, model.fire_probability, model.multiplier
    return [np.asarray(part).tolist() for part in parts]


@pytest.mark.parametrize(("cause", "change"), IN_VAIN, ids=lambda fields: next(iter(fields)))
def test_such_a_field_really_has_no_effect_and_a_scenario_that_inherits_one_is_stored_whole(cause, change, tmp_path):
    inherited = Scenario(**Scenario(**cause).to_dict() | change)
    assert tables_of(inherited) == tables_of(Scenario(**cause))
    inherited.save(tmp_path / "own.toml")
    assert Scenario.load(tmp_path / "own.toml") == Scenario(**inherited.to_dict()) == inherited
    assert inherited.replace(discount=0.5).discount == 0.5


def test_a_change_may_override_the_bases_field_or_repeat_what_is_in_force():
    assert make_scenario("EHDD-Pair-v0", channel_model="independent", channel_levels=4).doppler == 0.04
    assert make_scenario("EHDD-Pair-v0", channel_thresholds=None, channel_levels=2).sensor_shape[1] == 2


def test_an_earlier_file_opens_and_a_new_one_is_refused(tmp_path):
    text, path = "llr_threshold = 0.0\ndetection_probability = 0.5\n", tmp_path / "own.toml"
    path.write_text(text)
    with pytest.warns(UserWarning, match="detection_probability: would have no effect"):
        assert Scenario.load(path).detection_probability == 0.5
    path.write_text(f"format_version = 5\n{text}")
    with pytest.raises(InputError, match=r"own\.toml: detection_probability"):
        Scenario.load(path)


def test_flags_sweeps_and_plots(ehdd, tmp_path):
    assert "channel_levels: would have no effect" in ehdd("solve", "EHDD-Pair-v0", "--channel-levels", 2).err
    grid = 'scenarios = [{ base = "EHDD-Uneven-v0", mean_gain = 1 }]\nalgorithms = ["q-learning"]\nseeds = [1]'
    (tmp_path / "sweep.toml").write_text(grid)
    with pytest.raises(InputError, match="reward_table would not follow"):
        read_plan(tmp_path / "sweep.toml")
    for draw in (
        lambda: plots.parameter_sweep("EHDD-Solar-v0", "harvest_persistence", [0.1, 0.9]),
        lambda: plots.parameter_sweep("EHDD-v0", "snr_db", [1, 9], variants=[{"snr_db": 3}]),
        lambda: plots.paper_figure(7, snr_db=3),
        lambda: plots.paper_figure(7, "EHDD-Pair-v0"),
    ):
        with pytest.raises(InputError, match="would have no effect"):
            draw()


@pytest.mark.parametrize(
    "command",
    ["compare --column ghi", "compare --plot a.png", "solve --policy team --tolerance 1", "figures 7 --snr-db 1"],
)
def test_an_option_that_would_do_nothing(command, ehdd):
    result = ehdd(*command.split())
    assert result.code == 2 and ("applies only" in result.err or "no effect" in result.err)


def test_an_env_option_that_would_do_nothing():
    with pytest.raises(InputError, match="shared_sun: would have no effect"):
        gym.make("EHDD-v0", shared_sun=False)


def test_an_ids_wrappers_and_replay_are_not_dropped(monkeypatch):
    wrapper = gym.wrappers.ClipReward.wrapper_spec(min_reward=0, max_reward=1)
    for own, name in (({"additional_wrappers": (wrapper,)}, "Wrapped-v0"), ({"kwargs": {"replay": [0, 2]}}, "Sun-v0")):
        spec = gym.envs.registration.EnvSpec(name, gym.spec("EHDD-v0").entry_point, **own)
        monkeypatch.setitem(gym.registry, name, spec)
        with pytest.raises(InputError, match="would be lost"):
            make_scenario(name)
    with pytest.raises(InputError, match="would be lost"):
        ehdd_gym.parallel_env("Wrapped-v0")


CHANGES = {
    "mean_gain": 0.2,
    "noise_power_mw": 9,
    "energy_unit_mj": 2,
    "slot_s": 2,
    "airtime_s": 0.5,
    "doppler": 0.01,
    "quantizer": "mmae",
    "channel_thresholds": [0, 1, 2],
    "channel_model": "jakes",
    "channel_matrix": np.eye(3),
    "feedback_delay": 0,
    "prior_h1": 0.2,
    "snr_db": 9,
    "detection_probability": 0.5,
    "llr_threshold": 0.0,
    "source_snr_db": 80,
    "n_sensors": 1,
    "wake_cost_units": 1,
    "leakage": 0.1,
    "power_budget_mw": 1,
    "discount": 0.5,
    "criterion": "average",
    "harvest_units": [0, 1],
    "harvest_persistence": 0.9,
    "shared_harvest": True,
    "constraint": "mean",
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_is_refused_just_where_a_reward_table_would_go_stale(name):
    plain, change = Scenario(n_sensors=2), {name: CHANGES[name]}
    table, new_table = (ehdd_gym.tabulate_reward(own, np.log1p) for own in (plain, plain.replace(**change)))
    tabled = plain.replace(reward_table=table)
    if np.allclose(table, new_table):
        assert tabled.replace(**change).reward_table == tabled.reward_table
    else:
        with pytest.raises(InputError, match=f"{name}: .*tabulate_reward"):
            tabled.replace(**change)
        assert tabled.replace(**change, reward_table=new_table).reward_table != tabled.reward_table


def test_a_table_holds_in_another_unit_of_power():
    assert make_scenario("EHDD-Uneven-v0", energy_unit_mj=1e-3, noise_power_mw=1e-3, power_budget_mw=2e-3).reward_table
