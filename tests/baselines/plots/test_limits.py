from plain_long_run import A

import baselines
import solvers

LIMITED = A.replace(constraint="mean", power_budget_mw=0.7)


def spend_all(observations):
    return observations[:, ::3]


def test_the_frontiers_picture_has_each_policy_at_its_power_and_value():
    plot = baselines.plots.frontier(LIMITED, {"$all$": spend_all})
    exact, frontier = solvers.evaluate(spend_all, LIMITED), solvers.frontier(LIMITED)
    assert [row["value"] for row in plot.rows] == [*frontier.value, exact.value]
    assert plot.figure.axes[0].lines[-1].get_xydata().tolist() == [[exact.mean_power_mw, exact.value]]
