"""The mixed sub-optimal policy, and the scale of the paper's iterations."""

import itertools
import json
import warnings

import numpy as np
import pytest
from support import SMALL, PlainMDP, figures_of, random_scenario, random_wider_scenario

import baselines
import solvers
from ehdd_gym import InputError, Scenario

FIGURE_10 = Scenario(
    n_sensors=20,
    battery_capacity=10,
    power_budget_mw=15,
    channel_levels=4,
    energy_unit_mj=2,
    mean_gain=1.5,
    doppler=0.01,
)


def tight(seed):
    scenario = (random_wider_scenario if seed % 2 else random_scenario)(seed, constraint="penalty", multiplier=None)
    return scenario.replace(
        power_budget_mw=scenario.unit_mw * (1 + seed % 5 / 5), harvest_units=np.add(scenario.harvest_units, 1)
    )


@pytest.mark.parametrize("seed", range(30))
def test_it_spends_a_binding_budget_and_earns_its_dual_value(seed):
    scenario = tight(seed)
    policy, mdp = solvers.solve_suboptimal(scenario, mix=True), PlainMDP(scenario)
    result = solvers.evaluate(policy, scenario)
    assert result.exact and result.divergence == pytest.approx(policy.upper_bound, abs=1e-5)
    if policy.multiplier > 0:
        assert result.mean_power_mw == pytest.approx(scenario.power_budget_mw, abs=1e-6)
    assert result.mean_power_mw <= scenario.power_budget_mw + 1e-6
    assert policy.upper_bound >= solvers.solve_optimal(scenario).value - 1e-6
    assert policy.predict(mdp.states * 20)[0].max() <= scenario.budget_units

    def mixture(state):
        own = [(kind, *state[3 * sensor : 3 * sensor + 3]) for sensor, kind in enumerate(mdp.model.kind)]
        bold = policy.bold_probability
        plans = [[(1 - bold, policy._choice[place]), (bold, policy._bold_choice[place])] for place in own]
        return [
            (np.prod([chance for chance, _ in draw]), [plan for _, plan in draw]) for draw in itertools.product(*plans)
        ]

    np.testing.assert_allclose(figures_of(result), mdp.evaluate(mixture), atol=1e-6)


def test_most_of_those_budgets_bind_and_need_a_mix():
    assert sum(0 < solvers.solve_suboptimal(tight(seed), mix=True).bold_probability < 1 for seed in range(30)) >= 12


def test_many_identical_sensors_are_not_silenced():
    scenario = FIGURE_10.replace(n_sensors=32)
    table = baselines.compare(scenario, episodes=100, fusion=False)
    assert table["suboptimal"].mean_power_mw == 0 and table["trimmed mixed suboptimal"].score > 0.7
    assert table["trimmed mixed suboptimal"].violation_rate == 0 and "leaves 100% of a binding budget" in str(table)
    policy = solvers.solve_suboptimal(scenario, mix=True)
    result, again = (solvers.evaluate(policy, scenario, episodes=2000) for _ in range(2))
    assert result == again and result.mean_power_mw == pytest.approx(15, rel=0.03)


@pytest.mark.parametrize("fields", [{}, {"power_budget_mw": 99}, {"power_budget_mw": 0.5}])
def test_the_row_is_added_only_for_a_binding_budget_that_is_left_unused(fields):
    assert len(baselines.compare(Scenario(**fields), fusion=False).rows) == 7


def test_it_is_saved_whole(ehdd):
    assert ehdd("solve", "--policy", "suboptimal", "--mix", "-o", "mixed.npz").code == 0
    loaded, solved = solvers.load_policy("mixed.npz"), solvers.solve_suboptimal("EHDD-v0", mix=True)
    assert solvers.evaluate(loaded, "EHDD-v0") == solvers.evaluate(solved, "EHDD-v0")
    with np.load("mixed.npz") as arrays:
        assert json.loads(arrays["header"].tobytes())["format_version"] == 5
    for options in ({"mix": "yes"}, {"mix": True, "method": "subgradient"}):
        with pytest.raises(InputError, match="mix"):
            solvers.solve_suboptimal(SMALL, **options)


def test_algorithm_2_reaches_the_multiplier_of_many_sensors():
    found = solvers.solve_suboptimal(FIGURE_10, method="subgradient")
    assert found.converged and found.multiplier == pytest.approx(0.3142, rel=0.01)


@pytest.mark.parametrize("seed", range(24))
def test_the_iterations_are_near_or_say_that_they_have_not_converged(seed):
    scenario, options = tight(seed), [{}, {"step_size": 1e-3}, {"step_size": 30, "multiplier_tolerance": 0.5}][seed % 3]
    for solve in (solvers.solve_suboptimal, solvers.solve_optimal)[: 1 + (scenario.n_sensors < 3)]:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            found = solve(scenario, method="subgradient", max_steps=150, **options)
        assert [own.category for own in said] == [solvers.NotConvergedWarning] * (not found.converged)
        assert not found.converged or found.dual_value == pytest.approx(exact_bound(solve(scenario)), rel=0.01)


@pytest.mark.filterwarnings("ignore::solvers.NotConvergedWarning")
@pytest.mark.parametrize("solve", [solvers.solve_optimal, solvers.solve_suboptimal])
def test_the_steps_do_not_depend_on_the_unit_of_power(solve):
    milliwatts = SMALL.replace(power_budget_mw=1)
    microwatts = milliwatts.replace(power_budget_mw=1024, energy_unit_mj=1024, noise_power_mw=1024)
    found = [solve(scenario, method="subgradient", max_steps=20) for scenario in (milliwatts, microwatts)]
    assert [step["dual_value"] for step in found[0].history] == pytest.approx(
        [step["dual_value"] for step in found[1].history]
    )


def test_the_dual_bound_is_not_shown_as_what_the_policy_earns(ehdd):
    for options in ({}, {"mix": True}, {"method": "subgradient"}):
        policy = solvers.solve_suboptimal("EHDD-v0", **options)
        assert "upper_bound=59.3" in repr(policy) and not hasattr(policy, "value")
        with pytest.raises(InputError, match=r"solvers\.evaluate"):
            _ = policy.value
    assert "the dual bound" in ehdd("solve", "--policy", "suboptimal").out
    assert {"value", "upper_bound"} & set(ehdd("solve", "--policy", "suboptimal", "--json").json) == {"upper_bound"}


def exact_bound(policy):
    return policy.upper_bound if hasattr(policy, "upper_bound") else policy.value


@pytest.mark.filterwarnings("ignore::solvers.NotConvergedWarning")
def test_a_policys_value_is_what_it_earns():
    uneven = SMALL.replace(power_budget_mw=1.5)
    priced = uneven.replace(constraint="price", multiplier=solvers.solve_suboptimal(uneven).multiplier)
    for policy in (
        solvers.solve_optimal(priced),
        solvers.solve_suboptimal(priced),
        solvers.solve_suboptimal(uneven.replace(constraint="mean"), mix=True),
        solvers.solve_optimal(uneven, method="subgradient", max_steps=3),
    ):
        assert policy.value == pytest.approx(solvers.evaluate(policy, policy.scenario).value, abs=1e-6)
