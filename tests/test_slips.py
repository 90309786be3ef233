"""A small slip is refused or warned of, in words that name it and the remedy."""

import importlib.util
import inspect
import pkgutil

import gymnasium as gym
import numpy as np
import pytest
from support import PUBLIC_PACKAGES, SMALL

import baselines
import ehdd_gym
import solvers
from baselines import plots
from ehdd_gym import InputError, wrappers
from ehdd_gym.errors import MissingExtraError

ONE, TWO = {"n_sensors": 1}, {"n_sensors": 2}


def half(observations):
    return observations[..., ::3] // 2


def public_flags():
    for package in PUBLIC_PACKAGES:
        for name in pkgutil.resolve_name(package).__all__:
            function = pkgutil.resolve_name(f"{package}:{name}")
            for parameter in inspect.signature(function).parameters.values() if inspect.isfunction(function) else ():
                if parameter.annotation in (bool, bool | None):
                    yield f"{package}:{name}", parameter.name


@pytest.mark.parametrize(("name", "flag"), list(public_flags()))
def test_no_public_flag_takes_text_as_true(name, flag):
    function = pkgutil.resolve_name(name)
    known = {"env": ONE, "policy": half, "policies": {"half": half}, "train": "ppo", "number": 6, "path": "log.csv"}
    known |= {"trace": [0, 5] * 9, "field": "snr_db", "values": [0]}
    needed = [own for own in inspect.signature(function).parameters.values() if own.default is own.empty]
    with pytest.raises(InputError, match=f"{flag}: give True or False"):
        function(**{own.name: known[own.name] for own in needed if own.kind is not own.VAR_KEYWORD}, **{flag: "no"})


def test_flags_of_methods_and_flags_given_as_numbers(tmp_path):
    with pytest.raises(InputError, match="csv: give True or False"):
        plots.frontier(ONE).save(tmp_path / "plot.png", csv="no")
    with pytest.raises(InputError, match="team_reward: give True or False"):
        ehdd_gym.parallel_env(team_reward="no")
    assert solvers.evaluate(half, ONE, deterministic=1) == solvers.evaluate(half, ONE)


@pytest.mark.filterwarnings("error")
def test_a_misspelt_reset_option():
    vector, sb3 = gym.make_vec("EHDD-v0", 2), ehdd_gym.sb3_vec_env("EHDD-v0", 2)
    for env in (gym.make("EHDD-v0"), vector, ehdd_gym.parallel_env()):
        with pytest.raises(InputError, match=r"'sate' is no option.*Did you mean 'state'"):
            env.reset(options={"sate": [0] * 9})
    sb3.set_options({"sate": [0] * 9})
    with pytest.raises(InputError, match="'sate'"):
        sb3.reset()
    with pytest.warns(UserWarning, match="'difficulty' is no option"):
        vector.reset(options={"difficulty": 2})
    vector.reset(options={"reset_mask": np.array([True, False])})
    with pytest.raises(InputError, match="options: give a dict"):
        vector.reset(options=[0] * 9)


def test_a_misspelt_sensor():
    with pytest.raises(KeyError, match="from 'sensor_0' to 'sensor_1'") as caught:
        solvers.solve_team(SMALL).policies["sensor0"]
    assert isinstance(caught.value, InputError)


def test_units_behind_an_encoding_of_the_actions():
    for wrapper in (wrappers.DiscreteActions, wrappers.BoxActions):
        env = wrapper(gym.make("EHDD-v0", **TWO))
        env.reset(seed=0)
        with pytest.raises(InputError, match=f"{wrapper.__name__}.*give units"):
            env.step(np.array([3, 1]))
    envs = ehdd_gym.sb3_vec_env(TWO, 2, actions="discrete")
    envs.reset()
    with pytest.raises(InputError, match='actions="discrete"'):
        envs.step(np.array([[3, 1], [0, 1]]))


def test_the_settings_for_logs_take_effect(tmp_path, capsys, monkeypatch):
    def train(**settings):
        baselines.train(
            ONE, "ppo", steps=64, evaluations=1, envs=2, settings={"n_steps": 32, "batch_size": 64} | settings
        )

    train(tensorboard_log=str(tmp_path), verbose=1)
    assert list(tmp_path.rglob("events.*")) and "total_timesteps" in capsys.readouterr().out
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(MissingExtraError, match="pip install tensorboard"):
        train(tensorboard_log=str(tmp_path))
