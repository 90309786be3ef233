import pytest
from plain_long_run import A
from support import SMALL, PlainMDP

import solvers
from ehdd_gym import InputError

LONG_A = A.replace(criterion="average")


def test_the_papers_algorithms_under_one_sun():
    scenario = SMALL.replace(shared_harvest=True, wake_cost_units=1, leakage=0.1, power_budget_mw=1)
    with pytest.warns(solvers.NotConvergedWarning):
        iterate = solvers.solve_optimal(scenario, method="subgradient", max_steps=30)
    assert abs(iterate.value - solvers.solve_optimal(scenario).value) <= iterate.error_bound
    local = solvers.solve_suboptimal(scenario, method="subgradient", multiplier_tolerance=0.1)
    over_budget = local.predict(PlainMDP(scenario).states)[0].sum(axis=1) > 1
    assert local.over_budget_share == pytest.approx(over_budget.mean())


@pytest.mark.parametrize("solve", [solvers.solve_optimal, solvers.solve_suboptimal])
def test_the_papers_algorithms_refuse(solve):
    with pytest.raises(InputError, match=r"criterion: .*discount"):
        solve(LONG_A, method="subgradient")
