import inspect
import pkgutil

import pytest
from support import PUBLIC_PACKAGES

import ehdd_gym
import solvers
from baselines import plots
from ehdd_gym import InputError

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
    with pytest.raises(InputError, match="deterministic: give True or False"):
        solvers.evaluate(half, ONE, deterministic=1)
