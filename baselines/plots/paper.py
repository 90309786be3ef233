"""Figs. 5 to 14 of the paper. The fixed fields are the captions'; the ranges and variants are our choice."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from baselines.plots.maps import draw_maps, measure_maps
from baselines.plots.measures import POLICIES, is_enforced
from baselines.plots.parameter import Chart, Panel, draw_chart, policy_label
from ehdd_gym.display.pictures import Plot, plot_of
from ehdd_gym.errors import InputError, check_flag
from ehdd_gym.model import build_model
from ehdd_gym.progress import reporting
from ehdd_gym.registry import PRESETS, make_scenario
from solvers.adapters.target import Target, inspect_env
from solvers.core.hints import EnvLike, PolicyLike


def _each(**choices: tuple) -> list[dict[str, Any]]:
    return [dict(zip(choices, values, strict=True)) for values in product(*choices.values())]


def _by_quantizer(metric: str) -> list[Panel]:
    policies = "optimal", "trimmed suboptimal", "random", "suboptimal"
    return [Panel(metric, policies, name.upper(), {"quantizer": name}) for name in ("moe", "mmae")]


_SUBOPTIMAL = [
    Panel("error_probability", ["suboptimal"], takes_agents=False),
    Panel("error_probability", ["trimmed suboptimal"]),
]
# Lookahead shows what the network itself can do.
_WITH_LOOKAHEAD = [*_SUBOPTIMAL, Panel("error_probability", ["lookahead"], takes_agents=False)]
_TRADE_OFF = Panel("error_probability", ["optimal"], "trade-off, MOE", {"quantizer": "moe"}, "consumed_power_mw")
_SWEEPS = Panel("sweeps", ["suboptimal"], "Algorithm 2's inner loop, from V = 0", takes_agents=False)
_LARGE = {"battery_capacity": 10, "power_budget_mw": 15, "channel_levels": 4}

CHARTS = {
    6: Chart(
        "J against the energy unit",
        {},
        "energy_unit_mj",
        (0.1, 0.25, 0.5, 1, 1.25, 1.6, 2, 2.5, 3, 4, 5, 5.5, 7),
        _by_quantizer("J"),
    ),
    7: Chart("J against the sensing SNR", {}, "snr_db", (-5, 0, 3, 6, 9, 12, 15, 20), _by_quantizer("J")),
    8: Chart(
        "Error rate against the budget",
        {},
        "power_budget_mw",
        (1, 2, 3, 5, 7, 9, 12, 15, 18),
        [*_by_quantizer("error_probability"), _TRADE_OFF],
    ),
    9: Chart(
        "Error rate against the battery",
        {**_LARGE, "n_sensors": 10, "snr_db": 5},
        "battery_capacity",
        (1, 2, 3, 5, 7, 10, 15, 20),
        _SUBOPTIMAL,
        _each(mean_gain=(1, 2), energy_unit_mj=(0.5, 1, 2)),
    ),
    10: Chart(
        "Error rate against the number of sensors",
        {**_LARGE, "energy_unit_mj": 2, "mean_gain": 1.5},
        "n_sensors",
        (2, 4, 6, 10, 15, 20, 25, 30, 40, 60),
        _WITH_LOOKAHEAD,
        _each(doppler=(0.01, 0.1), detection_probability=(0.5, 0.7, 0.9)),
    ),
    11: Chart(
        "Error rate against the sensing SNR",
        {**_LARGE, "energy_unit_mj": 2},
        "snr_db",
        (-5, 0, 3, 6, 9, 12, 15),
        _WITH_LOOKAHEAD,
        _each(channel_levels=(2, 4), n_sensors=(5, 10)),
    ),
    12: Chart(
        "Error rate against the discount",
        {**_LARGE, "n_sensors": 5},
        "discount",
        (0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99),
        [*_SUBOPTIMAL, _SWEEPS],
        _each(mean_gain=(1, 1.5, 2)),
    ),
    13: Chart(
        "Error rate against the source, random deployment",
        {**_LARGE, "n_sensors": 5, "quantizer": "mmae"},
        "source_snr_db",
        (50, 60, 70, 75, 80, 84, 90, 100),
        _WITH_LOOKAHEAD,
        _each(mean_gain=(1, 2), energy_unit_mj=(1, 2)),
    ),
    14: Chart(
        "Fixed against random deployment",
        {**_LARGE, "energy_unit_mj": 4, "mean_gain": 1.5, "snr_db": 5, "quantizer": "mmae"},
        "n_sensors",
        (2, 3, 4, 6, 8, 10, 12, 15, 20, 30),
        _WITH_LOOKAHEAD,
        [
            {"source_snr_db": source, "harvest_persistence": rho, "battery_capacity": k}
            for source in (None, 84)
            for rho, k in ((0.5, 2), (0.9, 2), (0.5, 10))
        ],
    ),
}
NUMBERS = (5, *CHARTS)
AGAINST_DISCOUNT = 12
NO_DISCOUNT_TO_VARY = 'Fig. 12 varies the discount, which changes no policy under criterion="average".'


def check_number(number: int) -> None:
    if number not in NUMBERS:
        raise InputError(f"figure: there is no Fig. {number!r} to redo. Choose from 5 to 14.")


def varied_in(number: int) -> set[str]:
    """Return the fields that a figure sets anew at each of its points."""
    if (chart := CHARTS.get(number)) is None:
        return set()
    return {chart.x, *chart.variants[0], *chart.panels[0].fields}


@reporting("Drawing")
def paper_figure(
    number: int,
    env: EnvLike | None = None,
    agents: Mapping[str, PolicyLike] | None = None,
    *,
    quick: bool = False,
    **fields: Any,
) -> Plot:
    """Redo one of the paper's figures.

    Args:
        number: The figure's number, from 5 to 14.
        env: An env or a scenario to use in place of the caption's.
        agents: A dict of names and policies to add. Each is drawn at the points whose spaces are its own.
        quick: Whether to draw only three points a curve, with wide intervals.
        **fields: Scenario fields to change.

    Returns:
        A `Plot`.

    Example:
        >>> paper_figure(5, n_sensors=2).save("fig05.png")
    """
    check_number(number)
    check_flag("quick", quick)
    # With agents, such a field chooses the points at which they are drawn.
    for name in () if agents else varied_in(number) & set(fields):
        raise InputError(f"{name}: would have no effect, since Fig. {number} varies it. Leave it out.")
    if env is None or fields:
        caption = PRESETS["EHDD-Pair-v0"] if number == 5 else CHARTS[number].fields
        env = make_scenario(caption if env is None else inspect_env(env).scenario_alone()[0], **fields)
    scenario = inspect_env(env).scenario
    if number == AGAINST_DISCOUNT and scenario.criterion == "average":
        raise InputError(f'criterion: {NO_DISCOUNT_TO_VARY} Use "discounted", or choose another figure.')
    if number != 5:
        chart = replace(CHARTS[number], title=f"Fig. {number}. {CHARTS[number].title}", mixes=True)
        return draw_chart(chart, env, agents, quick)
    return _power_maps(inspect_env(env), agents or {})


def _power_maps(target: Target, agents: Mapping[str, PolicyLike]) -> Plot:
    """Fig. 5, which is at the second harvest level.

    Where the budget never binds there, all the policies act alike. They then share one map, and are also drawn at the
    level with the most harvest.
    """
    # A map shows one plan for each state, so it cannot show a mix.
    scenario, names = target.scenario, ("optimal", "trimmed suboptimal", "suboptimal")
    policies = {policy_label(name, is_enforced(scenario, name)): POLICIES[name](scenario) for name in names}
    maps = measure_maps(target, {**policies, **agents}, None)
    rows, level = [row for own in maps for row in own.rows], maps[0].rows[0]["harvest_level"]
    brightest = int(build_model(scenario).harvest_units.sum(axis=0).argmax())
    shared = []
    if all(np.array_equal(own.power_mw, maps[0].power_mw) for own in maps) and brightest != level:
        shared = [maps[0]._replace(heading="all the policies alike", remark=f", harvest level {level}")]
        maps, level = measure_maps(target, {**policies, **agents}, brightest), brightest
        at_brightest = (row["power_mw"] for own in maps for row in own.rows)
        rows = [row | {"power_at_most_harvest_mw": power} for row, power in zip(rows, at_brightest, strict=True)]
    marked = [
        own._replace(
            heading=own.heading.replace(" (budget", "\n(budget"),
            remark=f", harvest level {level}{own.remark}",
            optimal_mw=maps[0].power_mw,
        )
        for own in maps
    ]
    return plot_of(partial(draw_maps, scenario, shared + marked, "Fig. 5. Transmit power by state"), rows)
