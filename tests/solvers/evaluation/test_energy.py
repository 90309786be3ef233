"""`energy_report`, against explicit matrices and against units counted in the simulator."""

import json
from math import comb

import gymnasium as gym
import numpy as np
import pytest
from plain_long_run import ExplicitMDP, awkward_scenario
from support import SMALL, WORKED, own_value, random_radio_scenario, spend_by_level, worked_policy

import baselines
import solvers
from ehdd_gym import InputError, Scenario, TooLargeError, sensor_rates
from ehdd_gym.envs.nesting import own_networks

FLOWS = ["harvested_units", "sent_units", "wake_units", "leaked_units", "overflow_units", "overflow_rate"]


def figures(report):
    return np.column_stack([*(getattr(report, name) for name in FLOWS), report.battery_distribution])


def imbalance(report):
    harvested, *outflows = figures(report).T[:5]
    return np.abs(harvested - sum(outflows)).max()


def plain_flows(mdp, sensor, battery, harvest, units):
    """Every outcome of the test, the leakage and the harvest in turn."""
    scenario, model, kind = mdp.scenario, mdp.model, mdp.model.kind[sensor]
    wake, leak = own_value(scenario, "wake_cost_units", sensor) * (units > 0), own_value(scenario, "leakage", sensor)
    total, fires = np.zeros(6), model.transmit_probability[kind]
    for sent, chance in ((units, fires), (0, 1 - fires)):
        left = battery - wake - sent
        for kept, level in np.ndindex(left + 1, scenario.sensor_shape[2]):
            keeps = comb(left, kept) * (1 - leak) ** kept * leak ** (left - kept)
            arrives = model.harvest_units[kind, level]
            lost = max(kept + arrives - scenario.battery_capacity, 0)
            flows = np.array([arrives, sent, wake, left - kept, lost, lost > 0])
            total += chance * keeps * model.harvest_matrix[kind, harvest, level] * flows
    return total


def plain_figures(scenario, mixture):
    mdp, total = ExplicitMDP(scenario), np.zeros((scenario.n_sensors, 7 + scenario.battery_capacity))
    for state, share in zip(mdp.states, mdp.long_run(mixture)[3], strict=True):
        for chance, request in mixture(state):
            (plan,) = mdp.model.applied_actions(np.array([state]), np.array([request]))
            for sensor, units in enumerate(plan):
                battery, _, harvest = state[3 * sensor : 3 * sensor + 3]
                total[sensor, :6] += share * chance * plain_flows(mdp, sensor, battery, harvest, units)
                total[sensor, 6 + battery] += share * chance
    return total


def test_reference_values():
    report = solvers.energy_report(worked_policy, WORKED)
    assert report.exact and report.battery_distribution.shape == (2, 5)
    for own in figures(report):
        assert own[[0, 1, 2, 3, 4, 6]] == pytest.approx([1, 0.342047, 0.592594, 0.044123, 0.021236, 0.194666], abs=1e-6)


@pytest.mark.parametrize("seed", range(24))
def test_it_agrees_with_an_explicit_matrix_and_the_balance_closes(seed):
    scenario = awkward_scenario(seed, objective="divergence", feedback_delay=seed % 2)
    report = solvers.energy_report(spend_by_level, scenario)
    truth = plain_figures(scenario, lambda state: [(1, spend_by_level(np.array([state]))[0])])
    assert report.exact and np.abs(figures(report) - truth).max() <= report.error_bound + 1e-10 < 1e-6
    assert imbalance(report) < 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_a_random_policy_that_ignores_the_levels(seed):
    scenario = awkward_scenario(seed + 50, most_states=100, objective="divergence")

    def uniform(state, mdp=ExplicitMDP(scenario)):  # noqa: B008
        allowed = [action for action in mdp.affordable(state) if sum(action) <= scenario.budget_units]
        return [(1 / len(allowed), action) for action in allowed]

    report = solvers.energy_report(baselines.random_policy(scenario), scenario)
    np.testing.assert_allclose(figures(report), plain_figures(scenario, uniform), atol=1e-6)


def test_the_optimum_under_a_limit_on_the_mean_sends_what_it_plans():
    scenario = SMALL.replace(constraint="mean", criterion="average", power_budget_mw=1.3, snr_db=5)
    report = solvers.energy_report(solvers.solve_optimal(scenario), scenario)
    planned_units = report.sent_units / sensor_rates(scenario).transmit_probability
    assert report.exact and planned_units.sum() == pytest.approx(1.3, abs=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_a_simulation_covers_the_exact_figures_and_closes_the_balance_too(seed):
    scenario = random_radio_scenario(seed, leakage=0.05)
    exact, simulated = (solvers.energy_report(spend_by_level, scenario, method=own) for own in ("exact", "simulate"))
    assert not simulated.exact and "is simulated: asked for" in simulated.note
    assert np.abs(figures(simulated) - figures(exact)).max() <= 2 * simulated.error_bound + 1e-6 < 0.05
    assert imbalance(simulated) < 1e-6


def test_the_units_that_the_env_really_spends():
    envs = gym.make_vec("EHDD-v0", 4000, scenario=WORKED, lifetime="continuing")
    observations, counted = envs.reset(seed=0)[0], np.zeros((2, 2))
    for slot in range(100):
        observations, *_, info = envs.step(worked_policy(observations))
        counted += (slot >= 50) * np.mean([info["action"] * info["transmitted"], info["action"] > 0], axis=1) / 50
    report = solvers.energy_report(worked_policy, WORKED)
    np.testing.assert_allclose(counted, [report.sent_units, report.wake_units], atol=0.005)


def test_a_hundred_sensors():
    scenario, policy = WORKED.replace(n_sensors=100, power_budget_mw=400), worked_policy
    report, alone = solvers.energy_report(policy, scenario), solvers.energy_report(policy, WORKED)
    assert np.abs(figures(report) - figures(alone)[0]).max() < 2.5 * report.error_bound < 0.04
    assert imbalance(report) < 1e-6 and len(report.plot().rows) == 100


@pytest.mark.parametrize("leakage", [0, 1])
def test_a_replayed_harvest_counts_what_no_battery_could_hold(leakage):
    fields = {"n_sensors": 1, "harvest_units": [0, 3], "trace_scale": 1, "trace_edges": [0, 1], "leakage": leakage}
    env = gym.make("EHDD-v0", replay=np.array([0, 0, 0, 12.0] * 10), **fields)
    report = solvers.energy_report(lambda observations: 0 * observations[:, ::3], env)
    expected = [3, 0, 0, 5 / 4, 7 / 4, 1 / 4] if leakage else [3, 0, 0, 0, 3, 1 / 4]
    assert figures(report)[0, :6] == pytest.approx(expected)


def test_batteries_that_still_fill_are_refused_and_not_forced_to_balance():
    scenario = Scenario(
        n_sensors=1, battery_capacity=100, harvest_units=[0, 1], harvest_matrix=[[0.999, 0.001], [1, 0]]
    )
    with pytest.raises(InputError, match="still drifting"):
        solvers.energy_report(lambda seen: 0 * seen[:, ::3], scenario, method="simulate", episodes=100)


def test_a_layer_that_changes_the_actions_is_followed():
    capped = gym.wrappers.TransformAction(
        gym.make("EHDD-v0", scenario=WORKED), lambda units: np.minimum(units, 1), None
    )
    with pytest.warns(UserWarning, match="may change the rewards, the actions"):
        report = solvers.energy_report(worked_policy, gym.Wrapper(capped), episodes=60)
    exact = solvers.energy_report(lambda observations: np.minimum(worked_policy(observations), 1), WORKED)
    assert np.abs(figures(report) - figures(exact)).max() < 2 * report.error_bound < 0.2 and imbalance(report) < 1e-6
    assert figures(solvers.energy_report(worked_policy, capped)) == pytest.approx(figures(exact))


class Refilled(gym.Wrapper):
    def step(self, action):
        result = super().step(action)
        own_networks(self.unwrapped).states[:, ::3] = 4
        return result


@pytest.mark.filterwarnings("ignore::ehdd_gym.ChangedProblemWarning")
def test_energy_that_a_layer_adds_is_refused():
    with pytest.raises(InputError, match="sets or copies its state"):
        solvers.energy_report(worked_policy, Refilled(gym.make("EHDD-v0", scenario=WORKED, discount=0.5)), episodes=2)


def test_a_job_too_large_is_refused():
    with pytest.raises(TooLargeError, match="fewer episodes"):
        solvers.energy_report(worked_policy, {"n_sensors": 100, "battery_capacity": 1000}, episodes=10_000)


def test_its_table_and_its_frame():
    report = solvers.energy_report(worked_policy, WORKED)
    assert str(report).splitlines()[2].split()[:6] == ["0", "1.0000", "0.3420", "0.5926", "0.0441", "0.0212"]
    assert "<td" in report._repr_html_()
    np.testing.assert_array_equal(report.to_frame().to_numpy()[:, 1:], figures(report))


@pytest.mark.usefixtures("quick_planner")
def test_the_command_shows_it_for_each_policy(ehdd):
    arguments = "compare", "--n-sensors", "2", "--no-fusion", "--energy"
    record = json.loads(ehdd(*arguments, "--json").out)
    overflow = solvers.energy_report(baselines.greedy_policy({"n_sensors": 2}), {"n_sensors": 2}).overflow_units
    assert list(record["energy"]) == [row["policy"] for row in record["rows"]]
    assert record["energy"]["greedy"]["overflow_units"] == pytest.approx(overflow, abs=1e-6)
    assert record["rows"][3]["overflow_units"] == pytest.approx(overflow.mean(), abs=1e-6)
    assert "harvest lost" in ehdd(*arguments).out and "overflow_units" in ehdd(*arguments, "--csv").out
    assert json.loads(ehdd(*arguments[:-1], "--json").out)["energy"] == {}
