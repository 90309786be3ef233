import gymnasium as gym
import numpy as np
import pytest
from support import SMALL, agrees, plain_value, spend_by_level

import baselines
import ehdd_gym
import solvers
from ehdd_gym import ChangedProblemWarning, InputError
from ehdd_gym.envs.single import EHDDEnv


class OneUnitRadio(EHDDEnv):
    def step(self, action):
        return super().step(np.minimum(action, 1))


@pytest.fixture
def own_ids():
    gym.register("Mine-v0", entry_point="ehdd_gym.envs.single:EHDDEnv", kwargs=SMALL.to_dict())
    gym.register("Capped-v0", entry_point=OneUnitRadio, kwargs={"scenario": SMALL})
    yield
    del gym.registry["Mine-v0"], gym.registry["Capped-v0"]


@pytest.mark.usefixtures("own_ids")
def test_an_own_id_works_wherever_ours_do(ehdd, tmp_path):
    best = solvers.solve_optimal(SMALL).value
    assert solvers.solve_optimal("Mine-v0").value == best
    assert ehdd("solve", "Mine-v0", "--json").json["value"] == best
    assert ehdd("compare", "Mine-v0", "--json", "--no-fusion").json["rows"][0]["value"] == pytest.approx(best)
    assert baselines.train("Mine-v0", "q-learning", steps=100, progress=False).scenario == SMALL
    assert ehdd_gym.parallel_env("Mine-v0").scenario == ehdd_gym.sb3_vec_env("Mine-v0", 2).scenario == SMALL
    (tmp_path / "s.toml").write_text('scenarios = ["Mine-v0"]\nalgorithms = ["q-learning"]\nseeds = [0]\nsteps = 9')
    assert ehdd("sweep", "s.toml", "-o", "out", "--workers", 1).code == 0


@pytest.mark.usefixtures("own_ids")
def test_an_own_id_keeps_its_subclass(ehdd, tmp_path):
    with pytest.warns(ChangedProblemWarning, match="OneUnitRadio"):
        result = solvers.evaluate(spend_by_level, "Capped-v0", episodes=200)
    assert agrees(result, plain_value(lambda states: spend_by_level(states).clip(0, 1))[0])
    (tmp_path / "s.toml").write_text('scenarios = ["Capped-v0"]\nalgorithms = ["q-learning"]\nseeds = [0]\nsteps = 9')
    for command in (["solve", "Capped-v0"], ["train", "Capped-v0", "-o", "run"], ["sweep", "s.toml", "-o", "out"]):
        refusal = ehdd(*command)
        assert refusal.code == 2 and "OneUnitRadio may change" in refusal.err
    with pytest.raises(InputError, match="not an EHDD env"):
        solvers.solve_optimal("CartPole-v1")
