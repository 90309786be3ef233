from dataclasses import asdict

import gymnasium as gym
import pytest
from support import SMALL, random_wider_scenario, spend_by_level

import baselines

LEFT_OUT = ("policy", "versus_lookahead", "below_frontier", "error_probability")


@pytest.mark.parametrize("seed", range(6))
def test_a_score_is_the_row_of_compare(seed):
    scenario = random_wider_scenario(seed, criterion="average" if seed % 3 == 2 else "discounted")
    scenario = scenario.replace(constraint="mean", multiplier=None) if seed % 2 else scenario
    row, table = baselines.score(spend_by_level, scenario), baselines.compare(scenario, {"mine": spend_by_level})
    own, full = (
        {name: one for name, one in asdict(own).items() if not name.startswith(LEFT_OUT)}
        for own in (row, table["mine"])
    )
    assert own == pytest.approx(full, abs=1e-4)


def test_a_simulated_score_covers_the_exact_one():
    exact = baselines.score(spend_by_level, SMALL)
    simulated = baselines.score(spend_by_level, gym.make("EHDD-v0", scenario=SMALL), method="simulate", episodes=500)
    assert not simulated.exact and abs(simulated.score - exact.score) < simulated.score_error
