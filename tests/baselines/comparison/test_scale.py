import pytest

import baselines
import solvers
from baselines.agents.curve import Curve, describe_score

LIMITED = {"n_sensors": 2, "constraint": "mean", "power_budget_mw": 2}


def planning(power_mw):
    policy = solvers.solve_optimal(LIMITED | {"power_budget_mw": power_mw})
    return lambda observations: policy.predict(observations)[0]


def test_a_simulation_says_where_it_cannot_tell_whether_the_limit_is_kept():
    agents = {"under": planning(1.5), "near": planning(2.001), "over": planning(2.5)}
    table = baselines.compare(LIMITED, agents, fusion=False, method="simulate", episodes=500)
    assert [table[name].kept_limit for name in (*agents, "optimal", "random")] == [True, None, False, True, True]
    assert "undecided" in str(table) and "near: is too near the limit" in str(table)
    assert "perhaps over its limit" in describe_score(Curve("simulate").add(agents["near"], 0, LIMITED), 2, True)


@pytest.mark.parametrize("limit_mw", [2, 1e-3, 1e-7])
def test_a_small_limit_is_not_kept_by_twice_its_power(limit_mw):
    scenario, twice = (LIMITED | {"power_budget_mw": own} for own in (limit_mw, 2 * limit_mw))
    table = baselines.compare(scenario, {"twice": solvers.solve_optimal(twice)}, fusion=False)
    assert not table["twice"].kept_limit and table["optimal"].kept_limit


def test_a_curve_goes_on_past_a_policy_that_has_no_known_long_run():
    scenario = {"n_sensors": 1, "battery_capacity": 100, "criterion": "average", "harvest_units": [0, 1]}
    scenario |= {"harvest_matrix": [[0.999, 0.001], [1, 0]]}
    curve = Curve("simulate")
    assert curve.add(lambda seen: 0 * seen[:, ::3], 0, scenario)["score"] is None and "drifting" in curve.last_note
