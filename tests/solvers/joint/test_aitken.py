import pytest

import solvers
from ehdd_gym import Scenario
from ehdd_gym.registry import make_scenario
from solvers.joint.aitken import Aitken


@pytest.mark.parametrize(
    ("scenario", "most_share"),
    [
        (Scenario(n_sensors=2, battery_capacity=20, power_budget_mw=3, discount=0.99), 0.7),
        (make_scenario("EHDD-Day-v0", n_sensors=2), 1.1),
        (make_scenario("EHDD-Scarce-v0", n_sensors=2), 1.1),
    ],
)
def test_extrapolations_save_sweeps_or_cost_few_and_change_no_value(scenario, most_share, monkeypatch):
    extrapolating = solvers.solve_optimal(scenario)
    monkeypatch.setattr(Aitken, "next_extrapolation", lambda *_: 0.0)
    plain = solvers.solve_optimal(scenario)
    assert extrapolating.sweeps <= most_share * plain.sweeps
    assert abs(extrapolating.value - plain.value) <= extrapolating.error_bound + plain.error_bound <= 2e-6
