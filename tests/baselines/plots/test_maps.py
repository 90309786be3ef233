from plain_long_run import A
from support import SMALL

import baselines
import solvers
from baselines import plots

LIMITED = A.replace(constraint="mean", power_budget_mw=0.7)


def test_a_sensor_has_one_number_in_maps_and_tables():
    policy = baselines.myopic_policy(SMALL)
    for plot in (plots.power_map(SMALL, {"m": policy}), plots.regret_map(SMALL, policy)):
        assert {row["sensor"] for row in plot.rows} == {0, 1}
        assert [axes.get_title()[-8:] for axes in plot.figure.axes[:2]] == ["sensor 0", "sensor 1"]


def spend_all(observations):
    return observations[:, ::3]


def test_a_power_map_says_where_it_shows_one_draw_of_a_random_policy():
    plot = baselines.plots.power_map(LIMITED, {"best": solvers.solve_optimal(LIMITED), "all": spend_all})
    assert [axes.get_title() for axes in plot.figure.axes[:2]] == ["best\nsensor 0, one random draw", "all\nsensor 0"]
