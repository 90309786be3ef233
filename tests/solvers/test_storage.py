import json

import numpy as np
import pytest
from support import SMALL, PlainMDP

import solvers
from ehdd_gym import InputError


@pytest.mark.filterwarnings("ignore::solvers.NotConvergedWarning")
@pytest.mark.parametrize(
    "solve",
    [
        solvers.solve_optimal,
        solvers.solve_suboptimal,
        solvers.solve_lookahead,
        lambda scenario: solvers.solve_optimal(scenario.replace(snr_db=3, mean_gain=2)),
        lambda scenario: solvers.solve_optimal(scenario, method="subgradient", max_steps=5),
        lambda scenario: solvers.solve_suboptimal(scenario, method="subgradient", max_steps=5),
    ],
)
def test_round_trip(solve, tmp_path):
    policy, states = solve(SMALL), PlainMDP(SMALL).states
    policy.save(tmp_path / "policy")
    loaded = solvers.load_policy(tmp_path / "policy", policy.scenario)
    assert repr(loaded) == repr(policy) and getattr(loaded, "history", 0) == getattr(policy, "history", 0)
    assert (loaded.predict(states)[0] == policy.predict(states)[0]).all()


@pytest.fixture
def saved(tmp_path):
    solvers.solve_optimal(SMALL).save(tmp_path / "policy.npz")
    return tmp_path / "policy.npz"


def test_refuses_another_scenario(saved):
    with pytest.raises(InputError, match=r"discount is 0\.8, not 0\.5"):
        solvers.load_policy(saved, SMALL.replace(discount=0.5))


@pytest.mark.parametrize(
    "damage",
    [
        lambda d: b"",
        lambda d: d[: len(d) // 2],
        lambda d: d[:2500] + bytes([d[2500] ^ 1]) + d[2501:],
        lambda d: b"text",
    ],
)
def test_damaged_bytes(saved, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(InputError, match=r"policy\.npz: is damaged"):
        solvers.load_policy(saved)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("choice", lambda table: table + 99, "does not fit"),
        ("values", lambda table: table[1:], "does not fit"),
        ("values", lambda table: table.astype(object), "damaged"),
        (
            "header",
            lambda table: np.frombuffer(
                json.dumps(json.loads(table.tobytes()) | {"format_version": 5}).encode(), np.uint8
            ),
            "Upgrade",
        ),
    ],
)
def test_wrong_contents(saved, name, change, message):
    tables = dict(np.load(saved))
    np.savez(saved, **{**tables, name: change(tables[name])})
    with pytest.raises(InputError, match=message):
        solvers.load_policy(saved)
